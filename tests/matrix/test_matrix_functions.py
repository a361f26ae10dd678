"""Matrix functions against dense SciPy."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from pyscf import gto

from spamm_tdscf import structures
from spamm_tdscf.errors import ConvergenceError, InputError
from spamm_tdscf.matrix import (
    SpammMatrix,
    Spectrum,
    exponential,
    inverse_root,
    purify,
    spectral_bounds,
)
from spamm_tdscf.runtime import ledger

quick = settings(max_examples=40, deadline=None, derandomize=True, database=None)
seeds, sizes = st.integers(0, 2**32), st.one_of(st.integers(1, 4), st.integers(1, 100))


def with_eigenvalues(rng, values):
    vectors = np.linalg.qr(rng.normal(size=(len(values), len(values))))[0]
    dense = vectors * values @ vectors.T
    return SpammMatrix.from_dense((dense + dense.T) / 2), vectors


def levels(rng, size, occupied, gap, core):
    below = -0.3 - np.sort(core * rng.random(occupied) ** 4 * (np.arange(occupied) > 0))[::-1]
    above = -0.3 + gap + np.sort(4 * rng.random(size - occupied) * (np.arange(size - occupied) > 0))
    return np.concatenate([below, above])


def chain(size):
    """A chain with alternating bonds, whose gap lies around zero."""
    bonds = np.resize([-1.0, -0.5], size - 1)
    return SpammMatrix.from_sparse(scipy.sparse.diags_array([bonds, bonds], offsets=[-1, 1]))


@quick
@given(seeds, sizes)
def test_spectral_bounds_hold(seed, size):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=size) ** 3
    lowest, highest = spectral_bounds(with_eigenvalues(rng, values)[0])
    assert lowest < values.min() <= values.max() < highest
    assert highest - lowest < 1.1 * np.ptp(values) + 1e-3 * abs(values).max()


@quick
@given(seeds, sizes, st.sampled_from([1.0, 1e-2, 1e-6, 2e-8]))
def test_inverse_root(seed, size, smallest):
    overlap, _ = with_eigenvalues(np.random.default_rng(seed), np.geomspace(smallest, 8, size))
    root, found = inverse_root(overlap, 1e-9)
    z = root.to_dense()
    np.testing.assert_array_equal(z, z.T)
    assert abs(z @ overlap.to_dense() @ z - np.eye(size)).max() < 1e-9 + 1e-14 / smallest
    assert np.linalg.eigvalsh(z)[0] > 0
    assert found == pytest.approx(smallest, rel=0.05)


@pytest.mark.parametrize(("rings", "basis"), [(8, "3-21g"), (2, "6-31++g**")])
def test_inverse_root_of_real_overlaps_follows_its_threshold(rings, basis):
    overlap = structures.ppv(rings, basis=basis).intor("int1e_ovlp")
    for tau in (1e-4, 1e-7):
        z = inverse_root(SpammMatrix.from_dense(overlap), tau).matrix.to_dense()
        assert abs(z @ overlap @ z - np.eye(len(z))).max() < 2 * tau


def test_a_dependent_basis_is_refused():
    mol = gto.M(atom="He 0 0 0; ghost-He 0 0 0; He 0 0 2", basis="cc-pvdz")
    with pytest.raises(InputError, match=r"linearly dependent.*eigenvalue of"):
        inverse_root(SpammMatrix.from_dense(mol.intor("int1e_ovlp")), 1e-6)


@quick
@given(
    seeds,
    sizes,
    st.floats(0, 1),
    st.sampled_from([1e-3, 0.1, 1.0]),
    st.sampled_from([1.0, 20.0, 500.0]),
    st.sampled_from([None, 0.0, 0.1, -0.5, 2.0]),
)
def test_purification_is_right_whatever_it_is_told_of_the_gap(seed, size, filling, gap, core, offset):
    rng, occupied = np.random.default_rng(seed), round(filling * size)
    values = levels(rng, size, occupied, gap, core)
    fock, vectors = with_eigenvalues(rng, values)
    near = None if offset is None else Spectrum(-core, offset - 0.3, offset - 0.3 + gap, 5.0)
    density, spectrum = purify(fock, occupied, 1e-9, near)
    exact = vectors[:, :occupied] @ vectors[:, :occupied].T
    np.testing.assert_allclose(density.to_dense(), exact, atol=1e-8)
    assert spectrum.lowest <= spectrum.homo < spectrum.lumo <= spectrum.highest
    if 0 < occupied < size:
        outside = np.array([-0.3 - spectrum.homo, spectrum.lumo + 0.3 - gap])
        assert outside.min() > -1e-6
        assert offset or outside.max() < 0.5 * gap


def test_knowing_the_gap_saves_a_quarter_of_the_products():
    rng, counts = np.random.default_rng(0), []
    fock, _ = with_eigenvalues(rng, levels(rng, 100, 30, 0.3, 20))
    for near in (None, Spectrum(-21, -0.3, 0.0, 4)):
        with ledger.recording() as record:
            purify(fock, 30, 1e-6, near)
        counts.append(record.work["leaf_products"])
    assert counts[1] < 0.75 * counts[0]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_purification_stops_at_its_noise_floor_and_is_linear(dtype):
    counts = []
    for size in (1024, 4096):
        with ledger.recording() as record:
            density = purify(chain(size).astype(dtype), size // 2, 1e-4).density
        counts.append(record.work["leaf_products"])
        assert density.dtype == dtype
        assert (density @ density - density).max_abs() < 1e-4
        assert density.trace() == pytest.approx(size // 2, abs=1e-2)
    assert counts[1] < 4.8 * counts[0]


@pytest.mark.parametrize("values", [[0.0, 0.0], [-1, 0.5, 0.5, 2], [-9, -1, 0, 0, 0, 0, 1, 3]])
def test_no_gap_is_reported(values):
    fock, _ = with_eigenvalues(np.random.default_rng(0), np.array(values))
    with pytest.raises(ConvergenceError, match="no gap"):
        purify(fock, len(values) // 2, 1e-7)


@quick
@given(seeds, sizes, st.sampled_from([0, 0.1, 3, 2000]), st.sampled_from([1e-3, 1e-9]))
def test_exponential(seed, size, radius, tau):
    rng = np.random.default_rng(seed)
    exponent, _ = with_eigenvalues(rng, -radius * rng.random(size) ** 4)
    exact = scipy.linalg.expm(exponent.to_dense())
    np.testing.assert_allclose(exponential(exponent, tau).to_dense(), exact, atol=3 * tau)


def test_purification_counts_single_states_of_a_huge_matrix_at_a_loose_threshold():
    """A dimerised chain, whose bands are known. What culling takes from the trace grows with its length."""
    work = {}
    for cells in (1000, 30000):
        bonds = np.tile(np.float32([1, 0.9]), cells)[:-1]
        fock = SpammMatrix.from_sparse(scipy.sparse.diags_array([bonds, bonds], offsets=[1, -1]))
        with ledger.recording() as record:
            density = purify(fock, cells, 3e-3).density
        band = -abs(1 + 0.9 * np.exp(2j * np.pi * np.arange(cells) / cells))
        assert density.trace() == pytest.approx(cells, abs=0.1)
        assert density.dot(fock) == pytest.approx(band.sum(), rel=1e-3)
        work[cells] = record.work["leaf_products"] / cells
    assert work[30000] < 1.5 * work[1000]
