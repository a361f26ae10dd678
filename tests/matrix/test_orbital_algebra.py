"""Stacks, packed matrices, localised orbitals and orbital gaps against dense NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from test_matrix_functions import chain, levels, quick, seeds, with_eigenvalues

from spamm_tdscf.errors import ConvergenceError, InputError
from spamm_tdscf.matrix import SpammMatrix, Spectrum, purify
from spamm_tdscf.matrix.functions.gaps import InverseGaps, Levels
from spamm_tdscf.matrix.functions.localise import localised_rows
from spamm_tdscf.matrix.packed import PackedMatrix
from spamm_tdscf.matrix.stack import Stack, unpack
from spamm_tdscf.runtime import ledger

precisions, extents = st.sampled_from([np.float32, np.float64]), st.integers(1, 130)


def patchy(rng, shape, dtype):
    """Blocks from 1e-7 to 1 in size, and a third of them zero."""
    blocks = [-(-size // 32) for size in shape]
    sizes = 10 ** rng.uniform(-7, 0, blocks) * (rng.random(blocks) > 1 / 3)
    return (rng.normal(size=shape) * np.kron(sizes, np.ones((32, 32)))[: shape[0], : shape[1]]).astype(dtype)


@quick
@given(seeds, extents, extents, st.integers(1, 11), precisions)
def test_a_stack_combines_and_dots_packed_and_plain_matrices(seed, rows, cols, count, dtype):
    rng, tau = np.random.default_rng(seed), 1e-4
    matrices = [SpammMatrix.from_dense(patchy(rng, (rows, cols), dtype)) for _ in range(count)]
    stored = [PackedMatrix(m, tau) if rng.random() < 0.5 else m for m in matrices]
    dense = np.array([(m if isinstance(m, SpammMatrix) else unpack(m)).to_dense() for m in stored], float)
    for exact, kept in zip(matrices, dense):
        assert abs(exact.to_dense() - kept).max() <= 0.012 * tau  # half a step of 0.2 tau / sqrt(1024 / 12)
    stack, weights, rounding = Stack(stored), rng.normal(size=(10, count)), 100 * float(np.finfo(dtype).eps)
    for found, expected in zip(stack.combinations(weights, 0), np.tensordot(weights, dense, 1), strict=True):
        np.testing.assert_allclose(found.to_dense(), expected, atol=rounding)
        assert found.norm() == pytest.approx(np.linalg.norm(expected), abs=30 * rounding)
    for found, expected in zip(stack.combinations(weights, tau), np.tensordot(weights, dense, 1)):
        np.testing.assert_allclose(found.to_dense(), expected, atol=tau + rounding)
        assert found.filter(tau).n_leaves == found.n_leaves
    flat = dense.reshape(count, -1)
    dots = stack.dots(slice(count // 2, None), slice(None))
    np.testing.assert_allclose(
        dots, flat[count // 2 :] @ flat.T, atol=rounding * np.square(flat).sum(1).max()
    )


@pytest.mark.parametrize(("size", "share"), [(1e-5, 0.25), (1e-3, 0.5), (1.0, 1.0)])
def test_a_leaf_takes_the_bits_that_its_size_needs(size, share):
    matrix = SpammMatrix.from_dense(np.random.default_rng(0).normal(0, size, (64, 64)).astype(np.float32))
    assert PackedMatrix(matrix, 1e-4).nbytes == share * matrix.nbytes


def test_a_stack_refuses_two_shapes():
    with pytest.raises(InputError, match="one shape"):
        Stack([SpammMatrix.identity(3), SpammMatrix.identity(4)])


@quick
@given(seeds, extents, st.floats(0, 1))
def test_localised_rows_span_the_projector(seed, size, filling):
    rank = max(round(filling * size), 1)
    projector, _ = with_eigenvalues(np.random.default_rng(seed), 1.0 * (np.arange(size) < rank))
    rows = localised_rows(projector, rank, 1e-9).to_dense()
    np.testing.assert_allclose(rows @ rows.T, np.eye(rank), atol=1e-8)
    np.testing.assert_allclose(rows.T @ rows, projector.to_dense(), atol=1e-8)


def test_a_projector_of_too_low_a_rank_is_refused():
    with pytest.raises(ConvergenceError, match="holds 2 occupied orbitals where 3"):
        localised_rows(SpammMatrix.from_diagonal([1.0, 0, 1, 0]), 3, 1e-6)


def test_localising_is_linear_and_leaves_fewer_leaves():
    work = []
    for size in (2048, 8192):
        projector = purify(chain(size), size // 2, 1e-6).density
        with ledger.recording() as record:
            rows = localised_rows(projector, size // 2, 1e-6)
        assert rows.n_leaves < 0.7 * projector.n_leaves
        work.append(record.work["leaf_products"])
    assert work[1] < 4.3 * work[0]


@quick
@given(seeds, st.integers(2, 80), st.floats(0.05, 0.7), st.sampled_from([1, 20, 300]))
def test_gaps_multiply_exactly_and_divide_roughly(seed, size, gap, core):
    rng, occupied = np.random.default_rng(seed), size // 2
    values = levels(rng, size, occupied, gap, core)
    fock, vectors = with_eigenvalues(rng, values)
    spectrum = Spectrum(values[0], *values[occupied - 1 : occupied + 1], values[-1])
    holes, particles = np.split(vectors, [occupied], axis=1)
    gaps, canonical = (
        values[occupied:] - values[:occupied, None],
        rng.normal(size=(occupied, size - occupied)),
    )
    orbitals, x = SpammMatrix.from_dense(holes.T), SpammMatrix.from_dense(canonical @ particles.T)
    found = Levels.of(fock, orbitals, spectrum, 1e-10)
    image = sum((a @ b).to_dense() for _, a, b in found.times_gaps(x))
    np.testing.assert_allclose(image @ particles, gaps * canonical, atol=1e-6)
    place = rng.integers(occupied), rng.integers(size - occupied)
    one = SpammMatrix.from_dense(np.outer(np.arange(occupied) == place[0], particles[:, place[1]]))
    assert 0.25 < InverseGaps(found, orbitals, spectrum)(one, 1e-3).dot(one) * gaps[place] < 1.2
