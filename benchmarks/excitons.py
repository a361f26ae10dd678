"""What docs/excitons.md states of cost and of other programs: `python -m benchmarks.excitons --help`."""

import argparse
import csv
import json
import time
from pathlib import Path

import numpy as np
from pyscf import gto
from pyscf.data.nist import HARTREE2EV, HARTREE2WAVENUMBER

import spamm_tdscf as st
from spamm_tdscf.runtime import ledger

ETHYLENE = [("C", 0, 0.667), ("C", 0, -0.667)] + [
    ("H", y, z) for y in (0.923, -0.923) for z in (1.238, -1.238)
]
SPACING = 4.0  # angstrom


def stacks(counts: list[int]) -> None:
    """The counted work for stacks of ethylenes in HF/3-21G."""
    works = []
    for count in counts:
        atoms = [(element, (SPACING * k, y, z)) for k in range(count) for element, y, z in ETHYLENE]
        with ledger.recording() as ground:
            mf = st.RHF(gto.M(atom=atoms, basis="3-21g", verbose=0)).run()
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
    """The lowest state of each site in the JSON of `excitons`, against another program's for each alone."""
    ours = np.array(
        [x["energy_ev"] for x in json.loads(result.read_text())["site_states"] if x["state"] == 1]
    )
    for number, pair in enumerate(zip(ours, energies_ev, strict=True), start=1):
        print(f"{number:3} {pair[0]:8.4f} {pair[1]:8.4f}")
    shifts = ours - energies_ev
    print(
        f"shift {shifts.mean():.3f} +- {shifts.std():.3f} eV, r = {np.corrcoef(ours, energies_ev)[0, 1]:.3f}"
    )


def couplings(result: Path, table: Path, count: int, fragments: list[int] | None) -> None:
    """The strongest in the JSON of `excitons`, against a CSV of Gaussian's EET, by their magnitudes.

    `fragments` has Gaussian's number for each site, if the sites are only some of them.
    """
    document, rows = json.loads(result.read_text()), []
    numbers = fragments or range(1, len(document["sites"]) + 1)
    place = {(numbers[x["site"] - 1], x["state"]): row for row, x in enumerate(document["site_states"])}
    with table.open() as file:
        for line in csv.DictReader(file):
            pair = [(int(line[f"fragment_{end}"]), int(line[f"state_{end}"])) for end in "ab"]
            if all(end in place for end in pair):
                ours = document["hamiltonian"][place[pair[0]]][place[pair[1]]]
                rows.append((abs(float(line["total_ev"])) / HARTREE2EV, abs(ours), pair))
    print("sites and states  Gaussian/cm^-1  ours  ratio")
    for theirs, ours, pair in sorted(rows, reverse=True)[:count]:
        print(
            *pair, f"{theirs * HARTREE2WAVENUMBER:8.1f} {ours * HARTREE2WAVENUMBER:8.1f} {ours / theirs:6.2f}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    for function, arguments in {
        stacks: {"--counts": {"type": int, "nargs": 2, "default": [16, 32]}},
        site_energies: {"result": {"type": Path}, "energies_ev": {"type": float, "nargs": "+"}},
        couplings: {
            "result": {"type": Path},
            "table": {"type": Path},
            "--count": {"type": int, "default": 12},
            "--fragments": {"type": int, "nargs": "+"},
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
