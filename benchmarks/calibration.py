"""Measure what the solvers' constants rest on, and print it as Markdown. Nothing is timed or stored."""

import argparse
import math
import warnings
from collections.abc import Iterator
from fnmatch import fnmatch
from functools import cache
from itertools import product
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
from ase.build import molecule
from pyscf import ao2mo, gto
from scipy.linalg import sqrtm

from benchmarks import molecules, variation
from benchmarks.report import table
from spamm_tdscf import response, scf
from spamm_tdscf.errors import ConvergenceWarning, SpectrumWarning
from spamm_tdscf.fock import model_fields
from spamm_tdscf.matrix import SpammMatrix, purify
from spamm_tdscf.response.model import coulomb_model
from spamm_tdscf.response.operator import Liouvillian
from spamm_tdscf.response.orbitals import Orbitals
from spamm_tdscf.runtime import ledger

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


def _row(atoms: list[tuple[str, float]], basis: str) -> gto.Mole:
    return gto.M(atom=[(symbol, (0, 0, z)) for symbol, z in atoms], basis=basis, verbose=0)


class Case(NamedTuple):
    """Without `options` it is the ground state that is measured."""

    mol: gto.Mole
    options: dict | None = None
    tamm_dancoff: bool = False


CASES = {
    "polyyne": Case(molecules.build("polyyne", 8, "3-21g")),
    "HBr": Case(_row([("Br", 0), ("H", 1.41)], "3-21g")),  # a deep core
    "FeO": Case(_row([("Fe", 0), ("O", 1.62)], "3-21g")),  # stalls, and has several solutions
    "NH3": Case(_g2("NH3", "6-31+g", 1e-3), {"nstates": 2}),  # cuts a split pair
    "chain": Case(_row([("H", 1.2 * n - 0.4 * (n % 2)) for n in range(72)], "sto-3g"), {}),  # a band
    "rivals": Case(
        _row([("H", 5 * n + z) for n in range(6) for z in (0, 0.74 + 5e-4 * n)], "3-21g"),
        {"singlet": False},
        True,
    ),
    "soft": Case(_row([("H", 0), ("H", 1.185)], "6-31g"), {"singlet": False}),  # nearly unstable
    "QUIRQI": Case(_g2("H2O", "3-21g"), {"solver": "quirqi"}),
    "field": Case(_g2("H2O", "3-21g"), {"guess": "polarization"}),
}
# The first pattern that a module matches gives its cases. The other modules are not varied.
CASES_BY_MODULE = {
    "matrix.functions.exponential": ("HBr", "chain"),
    "matrix.functions.gaps": ("HBr", "chain"),
    "matrix.functions.*": ("polyyne",),
    "scf.hamiltonian": ("polyyne", "HBr"),
    "scf.iteration.*": ("polyyne", "HBr", "FeO"),
    "response.solvers.quirqi": ("QUIRQI",),
    "response.solvers.polarization": ("field",),
    "response.solvers.davidson": ("NH3", "chain", "rivals"),
    "response.solvers.stability": ("soft",),
    "response.model.*": ("NH3", "chain", "rivals"),
    "response.operator": ("NH3", "chain"),
    "response.progress": ("NH3", "chain"),
    "response.subspace": ("NH3", "chain"),
    "response.excitations": ("soft",),
    "response.orbitals": ("chain",),
}
# The value that switches a constant's mechanism off.
OFF = {
    "diis.RIDGE": 0.0,
    "hamiltonian.FINEST_INCREMENT": 1.0,
    "hamiltonian.THIRD_ORDER": 0.0,
    "mixture.SWING": math.inf,
    "occupation.LEVEL_DRIFT": 0,
    "occupation.NOISE_SHARE": 0.0,
    "occupation.SMALL_ANGLE": 0.0,
    "rotation.DEEPEST_STEP": math.inf,
    "roots.NOISIEST": math.inf,
    "roots.SAME_RESIDUAL": 1,
    "operator.SMALLEST_STEP": 0,
    "band.LONG": math.inf,
    "roots.FAINT_NOISE": 0.0,
    "quirqi.REBUILD_INTERVAL": math.inf,
}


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


def constants(options: argparse.Namespace) -> None:
    """Each constant halved, doubled and, where that has a meaning, switched off."""
    patterns = options.only or (["SOLVER_SHARE"] if options.quick else ["*"])
    chosen = [
        (constant, names[: 1 if options.quick else None])
        for constant in variation.constants()
        if any(fnmatch(str(constant), f"*{pattern}") for pattern in patterns)
        and (names := next((c for m, c in CASES_BY_MODULE.items() if fnmatch(constant.module, m)), ()))
    ]
    if not chosen:
        raise SystemExit(f"no steering constant is called {' or '.join(patterns)}")
    usual = {name: _outcome(name) for name in CASES if any(name in names for _, names in chosen)}
    table("case | builds | leaf products | error", ((name, *outcome) for name, outcome in usual.items()))
    print("The change in builds and leaf products, and the new error, of each case that changes at all:\n")
    print("| constant | value | new value | changes |\n| --- | --- | --- | --- |")
    for constant, names in chosen:
        off = [value for name, value in OFF.items() if str(constant).endswith(f".{name}")]
        for value in [variation.scaled(constant.value, factor) for factor in options.factors] + off:
            with variation.varied(constant, value):
                changes = "; ".join(filter(None, (_change(name, usual[name]) for name in names)))
            print(f"| {constant} | {constant.value} | {value} | {changes or 'none'} |", flush=True)


def _change(name: str, usual: Outcome) -> str:
    try:
        now = _outcome(name)
    except Exception as error:  # a value that breaks the solver is a result
        return f"{name}: {type(error).__name__}"
    builds, products = now.builds - usual.builds, now.leaf_products / usual.leaf_products - 1
    return "" if now == usual else f"{name}: {builds:+}, {products:+.0%}, {now.error:.0e}"


def _outcome(name: str) -> Outcome:
    mol, options, tamm_dancoff = CASES[name]
    if options is None:
        job = scf.RHF(mol, max_cycle=60)
    else:
        job = (response.TDA if tamm_dancoff else response.TDHF)(_ground(name, scf.RHF), **options)
    with ledger.recording() as record:
        found = job.kernel()
    if options is None:
        builds, error = job.n_iterations, abs(found - _exact(name)) / mol.natm
    else:
        builds, error = job.n_builds, abs(found / _exact(name) - 1).max()
    return Outcome(builds, record.work["leaf_products"], error if np.all(job.converged) else math.inf)


@cache
def _ground(name: str, method: type) -> scf.RHF:
    """Varying a constant of the ground state makes a new class, and so a new ground state."""
    return method(CASES[name].mol).run()


@cache
def _exact(name: str) -> float | np.ndarray:
    """PySCF's energy, from our density so that it is of the same solution, or the dense roots."""
    mol, options, tamm_dancoff = CASES[name]
    peer = _peer(mol, _ground(name, scf.RHF).make_rdm1())
    if options is None:
        return peer.e_tot
    a, b = _a_and_b(peer, options.get("singlet", True))
    if tamm_dancoff:
        return np.linalg.eigvalsh(a)[: options.get("nstates", 1)]
    factor = np.linalg.cholesky(a - b)
    return np.sqrt(np.linalg.eigvalsh(factor.T @ (a + b) @ factor)[: options.get("nstates", 1)])


def main() -> None:
    measures = {measure.__name__: measure for measure in (noise, model, constants)}
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.calibration",
        description=__doc__,
        epilog="\n".join(f"{name:10} {measure.__doc__}" for name, measure in measures.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("names", nargs="+", choices=measures, metavar="NAME", help="of those below")
    add("--quick", action="store_true", help="one tiny case")
    add("--only", nargs="+", metavar="PATTERN", help="these constants alone, such as CLUSTER or 'loop.*'")
    add("--factors", nargs="*", type=float, default=(0.5, 2), metavar="F", help="in place of 0.5 and 2")
    options = parser.parse_args()
    warnings.simplefilter("ignore", SpectrumWarning)  # the cases cut clusters on purpose
    warnings.simplefilter("ignore", ConvergenceWarning)  # the table shows an infinite error
    for name in options.names:
        print(f"## {name}\n", flush=True)
        measures[name](options)


if __name__ == "__main__":
    main()
