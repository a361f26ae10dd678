"""Kernel timings: `pytest benchmarks/test_kernels.py`. Each result is checked as well."""

import numpy as np
import pytest
from pyscf import scf

import spamm_tdscf as st
from spamm_tdscf.kernels.arrays import LEAF


def decaying_matrix(rows):
    """Random elements that lose a decade in every 64 places from the diagonal, down to 1e-8."""
    count, reach = rows // LEAF, 8 * 64 // LEAF
    down, offset = np.mgrid[:count, -reach : reach + 1].reshape(2, -1)
    inside = (down + offset >= 0) & (down + offset < count)
    down, offset, places = down[inside], offset[inside], np.arange(LEAF)
    distance = abs(LEAF * offset[:, None, None] + places - places[:, None])
    leaves = np.random.default_rng(0).normal(size=distance.shape) * 10 ** (-distance / 64)
    return st.SpammMatrix.from_leaves(down, down + offset, leaves, (rows, rows))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_full_product(benchmark, dtype):
    a, b = np.random.default_rng(0).random((2, 1024, 1024)).astype(dtype)
    found = benchmark(st.SpammMatrix.from_dense(a).multiply, st.SpammMatrix.from_dense(b))
    np.testing.assert_allclose(found.to_dense(), a @ b, rtol=1000 * np.finfo(dtype).eps)


def test_decaying_product(benchmark):
    a, x = decaying_matrix(4096), np.ones(4096)
    found, sparse = benchmark(a.multiply, a, 1e-6), a.to_sparse()
    np.testing.assert_allclose(found.apply(x), sparse @ (sparse @ x), atol=1e-4)


@pytest.fixture(scope="module", params=["3-21g", pytest.param("6-31g**", marks=pytest.mark.slow)])
def benzene(request):
    """The molecule, a density, and PySCF's J and K."""
    mol = st.structures.ppv(1, request.param)
    density = np.random.default_rng(0).normal(0, 0.01, (mol.nao, mol.nao))
    return mol, density, *scf.hf.get_jk(mol, density, hermi=0)


def test_exchange(benchmark, benzene):
    mol, density, _, exact = benzene
    build, options = st.JKBuilder(mol, st.Accuracy(tau_2e=5e-9)).get_jk, {"hermi": 0, "with_j": False}
    _, found = benchmark.pedantic(build, (mol, density), options, rounds=20, warmup_rounds=1)
    np.testing.assert_allclose(found, exact, atol=1e-6)


def test_coulomb(benchmark, benzene):
    mol, density, exact, _ = benzene
    build, options = st.JKBuilder(mol, st.Accuracy(tau_2e=5e-9)).get_jk, {"hermi": 0, "with_k": False}
    found, _ = benchmark.pedantic(build, (mol, density), options, rounds=20, warmup_rounds=1)
    np.testing.assert_allclose(found, exact, atol=1e-6)
