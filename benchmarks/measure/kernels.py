"""Single exchange builds and matrix products. Each is timed at its fastest, after a first pass."""

import timeit
from collections.abc import Callable

import numpy as np
from pyscf import gto, scf

import spamm_tdscf as st
from benchmarks.molecules import build
from spamm_tdscf.kernels.arrays import LEAF
from spamm_tdscf.runtime import ledger

AMPLITUDE = 0.01  # of the densities' elements
PYSCF_SCREENING = 1e-9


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
    return {"n_ao": int(mol.nao), "pyscf_seconds": theirs, "error": error} | fastest(ours)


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


def product(size: int, dtype: str) -> dict:
    """Two full matrices, against BLAS."""
    a, b = np.random.default_rng(0).random((2, size, size)).astype(dtype)
    left, right = map(st.SpammMatrix.from_dense, (a, b))
    ours = fastest(lambda: left @ right, 7)  # first, since BLAS's threads go on spinning after a call
    return {"flops": 2 * size**3, "blas_seconds": fastest(lambda: a @ b, 7)["seconds"]} | ours


def decaying_product(size: int, tau: float) -> dict:
    a = decaying_matrix(size)
    return fastest(lambda: a.multiply(a, tau))


def fastest(work: Callable[[], object], repeats: int = 3) -> dict:
    with ledger.recording() as record:
        work()
    seconds = min(timeit.repeat(work, number=1, repeat=repeats))
    return {"seconds": seconds, "work": dict(record.work), "compiled": False}  # the first pass has done that
