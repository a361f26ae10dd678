"""SpammMatrix against dense NumPy."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from spamm_tdscf.errors import InputError
from spamm_tdscf.matrix import SpammMatrix, combine, gram, multiply, products
from spamm_tdscf.matrix.sites import Sites, column_dots
from spamm_tdscf.runtime import ledger, threads

quick = settings(max_examples=60, deadline=None, derandomize=True, database=None)
sizes = st.one_of(st.sampled_from([0, 1, 31, 32, 33, 64, 129]), st.integers(1, 300))
dtypes = st.sampled_from([np.float32, np.float64])
seeds = st.integers(0, 2**32)
thresholds = st.sampled_from([0, 1e-8, 1e-4, 1e-2, 1.0, 1e3])


def patchy(rng, rows, cols, dtype=np.float64):
    """Blocks whose sizes span many decades, some of them zero."""
    scales = 10 ** rng.uniform(-7, 0, (rows // 32 + 1, cols // 32 + 1))
    scales *= rng.random(scales.shape) < 0.7
    return (rng.normal(size=(rows, cols)) * np.kron(scales, np.ones((32, 32)))[:rows, :cols]).astype(dtype)


def filtered(a, tau):
    a = a.copy()
    for i, j in np.ndindex(a.shape[0] // 32 + 1, a.shape[1] // 32 + 1):
        block = a[32 * i : 32 * i + 32, 32 * j : 32 * j + 32]
        block *= np.linalg.norm(block.astype(float)) >= tau
    return a


def checked(m):
    """The dense form, once the invariants are seen to hold."""
    dense = m.to_dense()
    assert m.leaves.flags.c_contiguous
    assert not m.leaves.size or m.leaves.ctypes.data % 64 == 0
    assert len(set(zip(m.rows, m.cols))) == len(m.leaves)
    assert m.nnz == np.count_nonzero(dense)
    np.testing.assert_allclose(m.norms, np.linalg.norm(m.leaves.astype(float), axis=(1, 2)), rtol=1e-12)
    return dense


def decaying(size):
    """Leaves that lose a decade for each step from the diagonal."""
    count = size // 32
    rows, cols = np.arange(count).repeat(17), (np.arange(count)[:, None] + np.arange(-8, 9)).ravel()
    inside = (cols >= 0) & (cols < count)
    rows, cols = rows[inside], cols[inside]
    leaf = np.random.default_rng(0).normal(size=(32, 32)).astype(np.float32) / 32
    scales = (0.1 ** np.abs(rows - cols)).astype(np.float32)
    return SpammMatrix.from_leaves(rows, cols, scales[:, None, None] * leaf, (size, size))


@quick
@given(seeds, sizes, sizes, dtypes, thresholds)
def test_conversions_and_reductions(seed, rows, cols, dtype, tau):
    rng = np.random.default_rng(seed)
    a = patchy(rng, rows, cols, dtype)
    m, wide = SpammMatrix.from_dense(a), a.astype(float)
    assert (m.shape, m.dtype) == (a.shape, dtype)
    for same in (m, m.T.T, SpammMatrix.from_sparse(scipy.sparse.coo_array(a)), pickle.loads(pickle.dumps(m))):
        np.testing.assert_array_equal(checked(same), a, strict=True)
    np.testing.assert_array_equal(m.to_sparse().toarray(), a, strict=True)
    np.testing.assert_array_equal(checked(m.T), a.T)
    np.testing.assert_array_equal(checked(m.astype(np.float32)), a.astype(np.float32), strict=True)
    np.testing.assert_array_equal(checked(m.filter(tau)), filtered(a, tau))
    np.testing.assert_array_equal(checked(SpammMatrix.from_dense(a, tau)), filtered(a, tau))
    np.testing.assert_array_equal(checked(m.with_leaves(m.leaves**2)), a**2)
    np.testing.assert_array_equal(m.diagonal(), a.diagonal())
    assert m.trace() == pytest.approx(np.trace(wide), abs=1e-12)
    assert m.norm() == pytest.approx(np.linalg.norm(wide), rel=1e-12)
    assert m.max_abs() == np.abs(a).max(initial=0)
    left, right = rng.normal(size=rows), rng.normal(size=cols)
    np.testing.assert_allclose(m.apply(right), wide @ right, atol=1e-12)
    np.testing.assert_allclose(checked(m.scaled(left, right)), left[:, None] * a * right, rtol=1e-6)


@quick
@given(seeds, sizes, sizes, st.lists(dtypes, min_size=1, max_size=4), thresholds)
def test_sums_and_dots(seed, rows, cols, kinds, tau):
    rng = np.random.default_rng(seed)
    arrays, weights = [patchy(rng, rows, cols, kind) for kind in kinds], rng.normal(size=len(kinds))
    matrices = [SpammMatrix.from_dense(a) for a in arrays]
    total = combine(weights, matrices, tau)
    assert total.dtype == np.result_type(*kinds)
    exact = filtered(sum(w * a for w, a in zip(weights, arrays)), tau)
    np.testing.assert_allclose(
        checked(total), exact, rtol=1e-7 if total.dtype == np.float32 else 0, atol=1e-14
    )
    flat = np.array([a.ravel() for a in arrays], float)
    np.testing.assert_allclose(gram(matrices, matrices), flat @ flat.T, rtol=1e-11, atol=1e-13)
    np.testing.assert_allclose(gram(matrices[1:], matrices), flat[1:] @ flat.T, rtol=1e-11, atol=1e-13)
    x, y = matrices[0], matrices[-1]
    assert x.dot(y) == pytest.approx(flat[0] @ flat[-1])
    np.testing.assert_allclose(
        (np.float64(2) * x - y / 2 + -x).to_dense(), arrays[0] - arrays[-1] / 2, atol=2e-6
    )


@quick
@given(
    seeds,
    sizes,
    sizes,
    st.lists(st.tuples(sizes, dtypes, dtypes), min_size=1, max_size=3),
    thresholds,
    thresholds,
)
def test_products_keep_their_error_bound(seed, rows, cols, inner, tau, drop):
    rng = np.random.default_rng(seed)
    terms = [(rng.normal(), patchy(rng, rows, k, x), patchy(rng, k, cols, y)) for k, x, y in inner]
    result = products(
        [(w, SpammMatrix.from_dense(a), SpammMatrix.from_dense(b)) for w, a, b in terms], tau, drop
    )
    exact = sum(w * a.astype(float) @ b for w, a, b in terms)
    rounding = (
        8 * np.finfo(result.dtype).eps * sum(abs(w) * np.linalg.norm(abs(a) @ abs(b)) for w, a, b in terms)
    )
    assert np.linalg.norm(checked(result) - exact) <= result.error_bound * (1 + 1e-6) + rounding
    assert (result.norms >= drop).all()
    leaves = (rows // 32 + 1) * (cols // 32 + 1)
    assert result.error_bound <= leaves * (tau * sum(k // 32 + 1 for k, _, _ in inner) + 2 * drop)


@quick
@given(seeds, sizes, sizes, dtypes, thresholds, thresholds)
def test_symmetric_products(seed, rows, inner, dtype, tau, drop):
    a = patchy(np.random.default_rng(seed), rows, inner, dtype)
    m = SpammMatrix.from_dense(a)
    result = products([(1.0, m, m.T)], tau, drop, symmetric=True)
    dense, rounding = checked(result), 8 * np.finfo(dtype).eps * m.norm() ** 2
    np.testing.assert_array_equal(dense, dense.T)
    assert np.linalg.norm(dense - a.astype(float) @ a.T) <= result.error_bound * (1 + 1e-6) + rounding


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_leaf_product_skips_only_its_weakest_terms(dtype):
    terms = np.tile([1.0, 1e-2, 1e-7, 1e-9], 8)
    m = SpammMatrix.from_dense(np.diag(np.sqrt(terms)).astype(dtype))
    square = m.multiply(m, 1e-5)
    np.testing.assert_allclose(square.to_dense(), np.diag(terms * (terms > 1e-4)), rtol=1e-6)
    assert square.error_bound == pytest.approx(terms[terms < 1e-4].sum(), rel=1e-5)
    np.testing.assert_allclose((m @ m).to_dense(), np.diag(terms), rtol=1e-6)


def test_only_small_leaf_products_go_in_float32():
    far = np.abs(np.subtract.outer(*[np.arange(256) // 32] * 2)) > 0
    a = np.random.default_rng(0).uniform(1, 2, far.shape) * np.where(far, 1e-4, 1.0)
    m = SpammMatrix.from_dense(a)
    errors = [abs(m.multiply(m, tau).to_dense() - a @ a).max() for tau in (0, 2e-6)]
    assert errors[0] < 1e-12 and 1e-11 < errors[1] < 1e-8


def test_repeated_leaves_are_summed():
    leaves = np.random.default_rng(0).normal(size=(3, 32, 32))
    m = SpammMatrix.from_leaves([1, 0, 1], [0, 2, 0], leaves, (96, 96))
    np.testing.assert_array_equal(checked(m)[32:64, :32], leaves[0] + leaves[2])
    start, cols, places = m.by_rows()
    assert (start.tolist(), cols.tolist()) == ([0, 1, 2, 2], [2, 0])
    np.testing.assert_array_equal(m.leaves[places[0]], leaves[1])


@pytest.mark.parametrize("symmetric", [False, True])
def test_many_tasks_give_the_same_bits_on_any_number_of_threads(monkeypatch, symmetric):
    a = patchy(np.random.default_rng(1), 1300, 1300)
    m, results = SpammMatrix.from_dense(a + a.T), []
    for count in (1, 3):
        monkeypatch.setattr(threads, "_limit", count)
        square = products([(1.0, m, m)], 1e-3, 20.0, symmetric)
        total = combine([1.0, -1.0], [square, m], 5.0)
        results.append((square.leaves.tobytes(), total.leaves.tobytes(), square.error_bound, total.dot(m)))
    assert results[0] == results[1]
    assert 0 < len(square.leaves) < 41**2
    assert np.linalg.norm(checked(square) - (a + a.T) @ (a + a.T)) <= square.error_bound
    np.testing.assert_allclose(checked(total), filtered(square.to_dense() - a - a.T, 5.0), atol=1e-12)


def test_leaf_products_grow_linearly_for_exponential_decay():
    counts = []
    for size in (8192, 65536):
        m = decaying(size)
        with ledger.recording() as record:
            m.multiply(m, 3e-6)
        counts.append(record.work["leaf_products"])
    assert counts[0] <= 61 * 256  # pairs of steps from the diagonal that add up to five or fewer
    assert 8 * counts[0] <= counts[1] < 8.2 * counts[0]


@pytest.mark.parametrize(
    ("misuse", "cause"),
    [
        (lambda m: SpammMatrix.from_dense(np.ones(3)), "two dimensions"),
        (lambda m: SpammMatrix.from_dense(np.eye(2) * 1j), "real"),
        (lambda m: SpammMatrix.from_dense([[np.nan]]), "NaN"),
        (lambda m: SpammMatrix.from_sparse(np.eye(2)), "scipy.sparse"),
        (lambda m: SpammMatrix.from_leaves([1], [0], m.leaves, (3, 4)), "outside"),
        (lambda m: m @ m, "cannot multiply"),
        (lambda m: m + m.T, "one shape"),
        (lambda m: m.dot(m.T), "one shape"),
        (lambda m: m.filter(-1), "threshold"),
        (lambda m: m.multiply(m.T, np.nan), "threshold"),
    ],
)
def test_misuse_is_named(misuse, cause):
    with pytest.raises(InputError, match=cause):
        misuse(SpammMatrix.from_dense(np.ones((3, 4))))


def test_a_long_list_of_products_is_made_again_with_the_same_result(monkeypatch):
    m = decaying(2048).astype(np.float64)
    kept = m.multiply(m, 1e-12)
    monkeypatch.setattr(multiply, "MOST_KEPT", 0)
    again = m.multiply(m, 1e-12)
    np.testing.assert_array_equal(again.to_dense(), kept.to_dense())
    assert (
        np.linalg.norm(again.to_dense() - m.to_dense() @ m.to_dense()) < again.error_bound == kept.error_bound
    )


@quick
@given(seeds, st.integers(1, 200), st.integers(1, 200), dtypes, st.sampled_from([0, 1e-6, 1, 1e4]))
def test_column_dots_are_the_dense_ones_at_any_ratio_of_sizes(seed, rows, cols, dtype, ratio):
    rng = np.random.default_rng(seed)
    x, y = rng.normal(size=(rows, cols)).astype(dtype), ratio * rng.normal(size=(rows, cols)).astype(dtype)
    found = column_dots(SpammMatrix.from_dense(x), SpammMatrix.from_dense(y))
    np.testing.assert_allclose(found, (x * y).sum(0), rtol=0, atol=30 * rows * np.finfo(dtype).eps * ratio)


def test_the_short_range_law_is_the_dense_sum():
    rng, size, reach = np.random.default_rng(0), 700, 12.0
    positions = rng.normal(size=(size, 3)) + np.outer(np.arange(size), [0.1, 0, 0])
    widths, charges = rng.uniform(0.2, 2, size), rng.normal(size=size)
    u = np.minimum((cdist(positions, positions) ** 2 + np.add.outer(widths, widths)) / reach**2, 1)
    law = (u**-0.5 - (15 - 10 * u + 3 * u**2) / 8) / reach
    potentials = Sites(positions, widths, np.zeros(size)).short_range_law(reach)
    np.testing.assert_allclose(potentials(charges), law @ charges, rtol=0, atol=2e-5)
