"""What docs/excitons.md states of cost and of other programs: `python -m benchmarks.excitons --help`."""

import argparse
import csv
import json
import time
from functools import cache
from pathlib import Path

import numpy as np
from pyscf import gto
from pyscf.data.nist import HARTREE2EV, HARTREE2WAVENUMBER
from scipy.linalg import block_diag

import spamm_tdscf as st
from spamm_tdscf.runtime import ledger

SPACING = 4.0  # angstrom


def stacks(dye: Path, basis: str, counts: list[int]) -> None:
    """The counted work in Hartree-Fock, for copies of a flat molecule that lie face to face."""
    mol, works = st.read_molecule(dye, basis), []
    positions = mol.atom_coords("angstrom")
    step = SPACING * np.linalg.svd(positions - positions.mean(0))[2][-1]
    for count in counts:
        atoms = [atom for k in range(count) for atom in zip(mol.elements, positions + k * step)]
        with ledger.recording() as ground:
            mf = st.RHF(gto.M(atom=atoms, basis=basis, verbose=0)).run()
        start = time.process_time()
        with ledger.recording() as response:
            model = st.Excitons(mf, np.arange(len(atoms)).reshape(count, -1)).run()
        seconds = time.process_time() - start
        print(
            f"{count} sites: {model.n_builds} builds, {seconds:.1f} s of CPU, error {model.errors.max():.0e}"
        )
        works.append((ground.work, response.work, ground.work + response.work))
    print(f"{'growth of':20} ground  excitons   both")
    for kind in works[0][-1]:
        ratios = (
            f"{last[kind] / first[kind]:7.2f}" if first[kind] else " " * 7 for first, last in zip(*works)
        )
        print(f"{kind:19}", *ratios)


def site_energies(result: Path, energies_ev: list[float]) -> None:
    """Those in a stored point of `pigments`, against another program's for each pigment alone."""
    ours = np.array(json.loads(result.read_text())["site_energies_ev"])
    for number, pair in enumerate(zip(ours, energies_ev, strict=True), start=1):
        print(f"{number:3} {pair[0]:8.4f} {pair[1]:8.4f}")
    shifts = ours - energies_ev
    print(
        f"shift {shifts.mean():.3f} +- {shifts.std():.3f} eV, r = {np.corrcoef(ours, energies_ev)[0, 1]:.3f}"
    )


def couplings(result: Path, geometry: Path, table: Path, count: int) -> None:
    """The strongest between lowest states in a CSV of Gaussian's EET, against the JSON of `excitons`.

    Each pair is also computed alone, and as Gaussian does it: from each molecule's own transition density.
    """
    document = json.loads(result.read_text())
    whole = st.read_molecule(geometry, document["basis"], cart=True)

    def ground(*sites: int) -> st.RKS:
        atoms = [whole._atom[atom - 1] for site in sites for atom in document["sites"][site]["atoms"]]
        mol = gto.M(atom=atoms, unit="bohr", basis=whole.basis, cart=True, verbose=0)
        return st.RKS(mol, document["xc"], "loose")

    @cache
    def alone(site: int) -> st.TDDFT:
        return st.TDDFT(ground(site), frozen_core=True).run()

    with table.open() as file:
        lowest = [
            (
                abs(float(line["total_ev"])) / HARTREE2EV,
                int(line["fragment_a"]) - 1,
                int(line["fragment_b"]) - 1,
            )
            for line in csv.DictReader(file)
            if line["state_a"] == line["state_b"] == "1"
        ]
    print("sites  Gaussian  bare  pair alone  all, in cm^-1")
    for theirs, a, b in sorted(lowest, reverse=True)[:count]:
        mf, (first, second) = ground(a, b), (alone(site).transition_density().toarray() for site in (a, b))
        field = st.JKBuilder(mf.mol).get_jk(dm=block_diag(first, 0 * second), hermi=0, with_k=False)[0]
        pair = st.Excitons(
            mf, np.split(np.arange(mf.mol.natm), [alone(a).mf.mol.natm]), frozen_core=True
        ).run()
        ours = (
            np.vdot(field, block_diag(0 * first, second)),
            pair.hamiltonian[0, 1],
            document["hamiltonian"][a][b],
        )
        print(a + 1, b + 1, *(f"{abs(x) * HARTREE2WAVENUMBER:8.0f}" for x in (theirs, *ours)), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    for function, arguments in {
        stacks: {
            "dye": {"type": Path},
            "basis": {},
            "--counts": {"type": int, "nargs": 2, "default": [16, 32]},
        },
        site_energies: {"result": {"type": Path}, "energies_ev": {"type": float, "nargs": "+"}},
        couplings: {
            "result": {"type": Path},
            "geometry": {"type": Path},
            "table": {"type": Path},
            "--count": {"type": int, "default": 5},
        },
    }.items():
        command = commands.add_parser(function.__name__, help=function.__doc__)
        command.set_defaults(function=function)
        for name, options in arguments.items():
            command.add_argument(name, **options)
    options = vars(parser.parse_args())
    options.pop("function")(**options)


if __name__ == "__main__":
    main()
