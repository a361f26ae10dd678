"""Measure what the solvers' constants rest on, and print it as Markdown. Nothing is timed or stored."""

import argparse
from collections.abc import Iterator
from functools import cache
from itertools import product
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
from ase.build import molecule
from pyscf import ao2mo, gto
from scipy.linalg import sqrtm

from benchmarks import molecules
from benchmarks.report import table
from spamm_tdscf import scf
from spamm_tdscf.fock import model_fields
from spamm_tdscf.matrix import SpammMatrix, purify
from spamm_tdscf.response.model import coulomb_model
from spamm_tdscf.response.operator import Liouvillian
from spamm_tdscf.response.orbitals import Orbitals

NOISE_CASES = [
    ("water", 2, "3-21g", "hf"),
    ("water", 10, "6-31g*", "hf"),
    ("ppv", 8, "3-21g", "hf"),  # long enough to drop leaves
    ("polyyne", 10, "6-31g", "hf"),
    ("ppv", 1, "def2-svp", "pbe0"),
    ("ppv", 1, "6-31+g", "hf"),
]
SLACKS = (10, 100)  # the range of the SCF's first stage
MODEL_MOLECULES = ("H2O", "NH3", "CH4", "N2", "CO", "HCl", "H2CO", "C2H4", "HCN", "SH2")
MODEL_BASES = ("3-21g", "6-31+g*")
MODEL_FACTORS = ((1, 1), (0.9, 1), (1.1, 1), (1, 0), (1, 0.7), (1, 1.3))  # on the scale, and on the lift
MODEL_ROOTS = 4


def _g2(name: str, basis: str, shake: float = 0.0) -> gto.Mole:
    atoms = molecule(name)
    atoms.rattle(shake, seed=1)
    return gto.M(atom=list(zip(atoms.symbols, atoms.positions)), basis=basis, verbose=0)


def noise(options: argparse.Namespace) -> None:
    """The noise that loose thresholds leave in [F, P], against `Hamiltonian.noise`."""
    table(
        "molecule | overlap's least eigenvalue | slack | screening / tau_2e | leaves / tau | noise "
        "| estimate | noise / estimate",
        (row for case in NOISE_CASES[: 1 if options.quick else None] for row in _noise_rows(*case)),
    )


def _noise_rows(family: str, size: int, basis: str, xc: str) -> Iterator[tuple]:
    mol = molecules.build(family, size, basis)
    hamiltonian, solution = (scf.RHF(mol) if xc == "hf" else scf.RKS(mol, xc)).run()._finished()[:2]
    density, z = solution.density, hamiltonian.root.matrix.to_dense()
    ao_density = hamiltonian.to_ao(density)

    def fock(slack: float) -> np.ndarray:
        return z @ sum(term.potential(ao_density, slack).matrix.to_dense() for term in hamiltonian.terms) @ z

    def residual(f: np.ndarray, p: SpammMatrix) -> float:
        product = f @ p.to_dense()
        return float(abs(product - product.T).max())

    exact = fock(1.0)
    for slack in SLACKS:
        tau, tau_2e = slack * hamiltonian.tau, slack * hamiltonian.accuracy.tau_2e
        screening = residual(fock(slack) - exact, density)
        leaves = residual(solution.fock.to_dense(), purify(solution.fock, hamiltonian.occupied, tau).density)
        total, estimate = max(screening, leaves), hamiltonian.noise(slack)
        label = f"{family}-{size} {basis} {xc}"
        measured = screening / tau_2e, leaves / tau, total
        yield label, hamiltonian.root.smallest, slack, *measured, estimate, total / estimate


def model(options: argparse.Namespace) -> None:
    """HARDNESS_SCALE and LIFT against the dense Tamm-Dancoff roots of small molecules."""
    names, bases = (MODEL_MOLECULES[:1], MODEL_BASES[:1]) if options.quick else (MODEL_MOLECULES, MODEL_BASES)
    rows = []
    for basis in bases:
        grounds = [(scf.RHF(mol).run().state, _peer(mol)) for mol in (_g2(name, basis) for name in names)]
        for singlet, factors in product((True, False), MODEL_FACTORS):
            law = np.multiply(factors, (model_fields.HARDNESS_SCALE[singlet], model_fields.LIFT[singlet]))
            offsets, heights = np.stack([_misplacement(*ground, singlet, *law) for ground in grounds], 1)
            worst, label = heights.max(1), (basis, "singlet" if singlet else "triplet", *law)
            rows.append((*label, offsets.mean(), offsets.std(1).mean(), worst.mean(), worst.max()))
    print(
        f"In hartree, for the {MODEL_ROOTS} lowest roots. The offset is the model's level of a state less its"
        " true root. The height is that level less the model's level of the same rank. The first row of each"
        " kind is in use.\n"
    )
    table("basis | spin | scale | lift | offset | its spread | mean height | largest", rows)


def _misplacement(
    ground: scf.GroundState, peer: object, singlet: bool, scale: float, lift: float
) -> np.ndarray:
    """The offset and the height of each root. Its level is that below which half of its weight lies."""
    roots, vectors = (part[..., :MODEL_ROOTS] for part in np.linalg.eigh(_a_and_b(peer, singlet)[0]))
    with patch.multiple(model_fields, HARDNESS_SCALE={singlet: scale}, LIFT={singlet: lift}):
        ours = coulomb_model.Model(Liouvillian(Orbitals(ground), singlet, True))
    loewdin = (sqrtm(peer.get_ovlp()).real @ peer.mo_coeff)[ground.basis.order]
    occupied, virtual = np.hsplit(loewdin, [ground.occupied])
    holes = ours.holes.to_dense() @ occupied
    units = np.einsum("ki,ma->iakm", holes, virtual).reshape(len(vectors), *ours.holes.shape)
    images = [ours(SpammMatrix.from_dense(x).astype(np.float32), slack=0.0).to_dense() for x in units]
    levels, states = np.linalg.eigh(np.tensordot(units, images, ((1, 2), (1, 2))))
    placed = levels[(np.cumsum((states.T @ vectors) ** 2, 0) < 0.5).sum(0)]
    return np.array([placed - roots, placed - levels[:MODEL_ROOTS]])


def _peer(mol: gto.Mole, density: np.ndarray | None = None) -> object:
    peer = mol.RHF(verbose=0, conv_tol=1e-11, max_cycle=200)
    peer.kernel(density)
    return peer


@cache
def _a_and_b(peer: object, singlet: bool) -> tuple[np.ndarray, np.ndarray]:
    count, energies = peer.mol.nelectron // 2, peer.mo_energy
    o, v = np.hsplit(peer.mo_coeff, [count])
    gaps = energies[count:] - energies[:count, None]
    ovov = ao2mo.general(peer._eri, (o, v, o, v), compact=False).reshape(2 * gaps.shape)
    oovv = ao2mo.general(peer._eri, (o, o, v, v), compact=False).reshape(count, count, -1, v.shape[1])
    a, b = (2 * singlet * ovov - k for k in (oovv.transpose(0, 2, 1, 3), ovov.transpose(0, 3, 2, 1)))
    return a.reshape(gaps.size, -1) + np.diag(gaps.ravel()), b.reshape(gaps.size, -1)


class Outcome(NamedTuple):
    builds: int
    leaf_products: int
    error: float  # relative for roots, and in hartree per atom for a ground state; infinite if unconverged


def main() -> None:
    measures = {measure.__name__: measure for measure in (noise, model)}
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.calibration",
        description=__doc__,
        epilog="\n".join(f"{name:10} {measure.__doc__}" for name, measure in measures.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("names", nargs="+", choices=measures, metavar="NAME", help="of those below")
    add("--quick", action="store_true", help="one tiny case")
    options = parser.parse_args()
    for name in options.names:
        print(f"## {name}\n", flush=True)
        measures[name](options)


if __name__ == "__main__":
    main()
