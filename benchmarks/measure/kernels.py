"""Single exchange builds and matrix products. Each is timed at its fastest, after a first pass."""

import timeit
from collections.abc import Callable
from itertools import combinations_with_replacement

import numpy as np
from pyscf import gto, scf

import spamm_tdscf as st
from benchmarks.molecules import build
from spamm_tdscf import ledger
from spamm_tdscf.basis.pairs import PairClass, shell_pairs
from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.kernels.arrays import LEAF
from spamm_tdscf.kernels.shapes import expansion, hermites

AMPLITUDE = 0.01  # of the densities' elements
PYSCF_SCREENING = 1e-9
SEED_FLOPS = 20  # the distance, the exponents and the Boys function's asymptote, for one primitive quartet


def random_density(mol: gto.Mole) -> np.ndarray:
    """Dense and not symmetric."""
    return np.random.default_rng(0).normal(size=(mol.nao, mol.nao)) * AMPLITUDE


def exchange_build(mol: gto.Mole, density: np.ndarray, tau_2e: float) -> Callable[[], np.ndarray]:
    builder = st.JKBuilder(mol, st.Accuracy(tau_2e=tau_2e))
    return lambda: builder.get_jk(mol, density, hermi=0, with_j=False)[1]


def decaying_matrix(rows: int) -> st.SpammMatrix:
    """Random elements that lose a decade in every 64 places from the diagonal, down to 1e-8."""
    count, reach = rows // LEAF, 8 * 64 // LEAF
    down, offset = np.mgrid[:count, -reach : reach + 1].reshape(2, -1)
    inside = (down + offset >= 0) & (down + offset < count)
    down, offset, places = down[inside], offset[inside], np.arange(LEAF)
    distance = abs(LEAF * offset[:, None, None] + places - places[:, None])
    leaves = np.random.default_rng(0).normal(size=distance.shape) * 10 ** (-distance / 64)
    return st.SpammMatrix.from_leaves(down, down + offset, leaves, (rows, rows))


def exchange(tau_2e: float, **molecule: object) -> dict:
    """Against PySCF's direct build, which is also the reference for the error."""
    mol = build(**molecule)
    density, mf = random_density(mol), scf.RHF(mol).set(direct_scf_tol=PYSCF_SCREENING, max_memory=0)
    ours, start = exchange_build(mol, density, tau_2e), timeit.default_timer()
    exact = mf.get_k(mol, density, hermi=0)
    theirs = timeit.default_timer() - start
    error = float(abs(ours() - exact).max())
    return {"n_ao": int(mol.nao), "pyscf_seconds": theirs, "error": error} | _fastest(ours)


def exchange_work(tau_2e: float, **molecule: object) -> dict:
    """For a density that loses a decade in every 10 angstrom, as PPV's does."""
    mol = build(**molecule)
    atoms, functions = mol.atom_coords("angstrom"), np.diff(mol.aoslice_by_atom()[:, 2:]).ravel()
    decay = 10 ** (-np.linalg.norm(atoms[:, None] - atoms, axis=-1) / 10)
    decay[decay * AMPLITUDE < tau_2e] = 0
    ours = exchange_build(mol, random_density(mol) * decay.repeat(functions, 0).repeat(functions, 1), tau_2e)
    with ledger.recording() as record:
        ours()
    return {"n_ao": int(mol.nao), "work": dict(record.work), "compiled": False}  # nothing is timed


def exchange_rate(tau_2e: float, **molecule: object) -> dict:
    """The density's elements are all of one size, so that the Schwarz factors alone say what survives."""
    mol = build(**molecule)
    classes = shell_pairs(Basis(mol), st.Accuracy(tau_2e=tau_2e).tau_pair)
    flops = sum(
        _exchange_flops(bra, ket, tau_2e / AMPLITUDE)
        for ket, bra in combinations_with_replacement(classes, 2)
    )
    return {"flops": flops} | _fastest(exchange_build(mol, AMPLITUDE * np.sign(random_density(mol)), tau_2e))


def _exchange_flops(bra: PairClass, ket: PairClass, floor: float) -> float:
    """What the surviving quartets need; idle lanes and the Boys function's near branch are not counted."""

    def surviving(left: np.ndarray, right: np.ndarray) -> int:
        return int((len(right) - np.sort(right).searchsorted(floor / left)).sum())

    outer, inner = expansion(*bra.shapes), expansion(*ket.shapes)
    na, nb, nc, nd = (shape.size for shape in bra.shapes + ket.shapes)
    recursion = 2 * sum(len(hermites(order)) for order in range(outer.order + inner.order + 1))
    per_primitive = SEED_FLOPS + recursion + 2 * len(inner.terms) * len(hermites(outer.order))
    flops = (
        surviving(bra.records[:, 0], ket.records[:, 0]) * per_primitive
        + surviving(bra.records[:, 0], ket.bound) * 2 * len(outer.terms) * nc * nd
        + surviving(bra.bound, ket.bound) * 16 * na * nb * nc * nd  # eight multiply-adds into K
    )
    return flops / (2 if bra is ket else 1)


def product(size: int, dtype: str) -> dict:
    """Two full matrices, against BLAS."""
    a, b = np.random.default_rng(0).random((2, size, size)).astype(dtype)
    left, right = map(st.SpammMatrix.from_dense, (a, b))
    ours = _fastest(lambda: left @ right, 7)  # first, since BLAS's threads go on spinning after a call
    return {"flops": 2 * size**3, "blas_seconds": _fastest(lambda: a @ b, 7)["seconds"]} | ours


def decaying_product(size: int, tau: float) -> dict:
    a = decaying_matrix(size)
    return _fastest(lambda: a.multiply(a, tau))


def _fastest(work: Callable[[], object], repeats: int = 3) -> dict:
    with ledger.recording() as record:
        work()
    seconds = min(timeit.repeat(work, number=1, repeat=repeats))
    return {"seconds": seconds, "work": dict(record.work), "compiled": False}  # the first pass has done that
