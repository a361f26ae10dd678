"""Kernel timings: `pytest benchmarks/test_kernels.py`. Each result is checked as well."""

import numpy as np
import pytest
from pyscf import scf

import spamm_tdscf as st
from benchmarks.measure.kernels import decaying_matrix, exchange_build, random_density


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
    density = random_density(mol)
    return mol, density, *scf.hf.get_jk(mol, density, hermi=0)


def test_exchange(benchmark, benzene):
    mol, density, _, exact = benzene
    build = exchange_build(mol, density, 5e-9)
    np.testing.assert_allclose(benchmark.pedantic(build, rounds=20, warmup_rounds=1), exact, atol=1e-6)


def test_coulomb(benchmark, benzene):
    mol, density, exact, _ = benzene
    build, options = st.JKBuilder(mol, st.Accuracy(tau_2e=5e-9)).get_jk, {"hermi": 0, "with_k": False}
    found, _ = benchmark.pedantic(build, (mol, density), options, rounds=20, warmup_rounds=1)
    np.testing.assert_allclose(found, exact, atol=1e-6)
