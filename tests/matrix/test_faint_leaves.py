"""A matrix in float64 that keeps its faint leaves in float32, against dense NumPy."""

import pickle

import numpy as np
import pytest

from spamm_tdscf.matrix import SpammMatrix, products
from spamm_tdscf.matrix.access.arrays import from_arrays, pieces_of
from spamm_tdscf.matrix.stack import Stack

SIZE, TAU = 1000, 1e-8
ROUNDING = 0.02 * TAU  # of one leaf


def decaying(seed):
    """Symmetric, and smaller with each leaf from the diagonal."""
    a, place = np.random.default_rng(seed).normal(size=(SIZE, SIZE)) / 32, np.arange(SIZE) // 32
    return (a + a.T) * 0.4 ** abs(place[:, None] - place)


def square(seed, symmetric=False):
    m = SpammMatrix.from_dense(decaying(seed), 1e-14)
    return products([(1.0, m, m)], TAU, TAU, symmetric)


def weight(m):
    """Its bytes, over those that it would take in its own precision."""
    return m.parcel().data.nbytes / m.nbytes


@pytest.mark.parametrize("symmetric", [False, True])
def test_a_product_is_lighter_and_within_its_bound(symmetric):
    m, a = square(0, symmetric), decaying(0)
    assert m.dtype == np.float64
    assert 0.5 < weight(m) < 0.8
    assert np.linalg.norm(m.to_dense() - a @ a) < m.error_bound < SIZE * TAU
    assert not symmetric or (m.to_dense() == m.to_dense().T).all()


@pytest.mark.parametrize("seed", range(3))
def test_every_operation_reads_both_kinds_of_leaf(seed):
    m, other = square(seed), square(seed + 10)
    a, b, vector = m.to_dense(), other.to_dense(), np.random.default_rng(seed).normal(size=SIZE)
    np.testing.assert_array_equal(m.T.to_dense(), a.T)
    np.testing.assert_array_equal(m.diagonal(), a.diagonal())
    np.testing.assert_array_equal(m.astype(np.float32).to_dense(), a.astype(np.float32))
    np.testing.assert_array_equal(m.to_sparse().toarray(), a)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(m)).to_dense(), a)
    assert (m.max_abs(), m.nnz) == (abs(a).max(), np.count_nonzero(a))
    np.testing.assert_allclose(m.apply(vector), a @ vector, rtol=0, atol=1e-13)
    np.testing.assert_allclose(m.scaled(vector).to_dense(), vector[:, None] * a, rtol=1e-15)
    np.testing.assert_allclose((m @ other).to_dense(), a @ b, rtol=0, atol=1e-13)
    assert m.dot(other) == pytest.approx(np.vdot(a, b), rel=1e-13)
    assert Stack([m, other]).dots(slice(1), slice(1, 2)) == pytest.approx(np.vdot(a, b), rel=1e-13)
    np.testing.assert_allclose((total := m - 0.3 * other).to_dense(), a - 0.3 * b, rtol=0, atol=ROUNDING)
    assert weight(total) < 0.8
    product = m.multiply(other, TAU)
    assert np.linalg.norm(product.to_dense() - a @ b) < product.error_bound


def test_a_sum_is_as_precise_as_its_finest_term():
    """Or orbitals from rough cycles could never be refined."""
    fine = square(0)
    rough = square(1).known_to(1e-3) * 0.3
    assert weight(rough) == 0.5
    exact = rough.to_dense() + fine.to_dense()
    np.testing.assert_allclose((rough + fine).to_dense(), exact, rtol=0, atol=ROUNDING)


@pytest.mark.parametrize("factor", [1e-60, 1e60])
def test_it_has_the_range_of_float64(factor):
    m = square(0)
    np.testing.assert_allclose((m * factor).to_dense(), m.to_dense() * factor, rtol=1e-15)


def test_it_comes_back_from_a_file_as_light_as_it_was():
    m, arrays = square(0), {}
    for name, shape, where, values in pieces_of(m):
        arrays.setdefault(name, np.empty(shape, values.dtype))[where] = values
    read = from_arrays(arrays)
    np.testing.assert_array_equal(read.to_dense(), m.to_dense())
    assert (read.dtype, weight(read)) == (np.float64, weight(m))
