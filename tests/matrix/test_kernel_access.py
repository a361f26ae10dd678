"""The ways in which kernels and files reach a matrix's values, against dense algebra."""

import tracemalloc
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as some

from spamm_tdscf.kernels.arrays import LEAF
from spamm_tdscf.matrix import SpammMatrix
from spamm_tdscf.matrix.access import arrays
from spamm_tdscf.matrix.access.panels import Coupling, Panels
from spamm_tdscf.matrix.access.pattern import Pattern
from spamm_tdscf.matrix.access.running_sum import Addends, RunningSums
from spamm_tdscf.matrix.packed import PackedMatrix
from spamm_tdscf.matrix.pool import addresses
from spamm_tdscf.matrix.stack import unpack

seeded = settings(max_examples=15, deadline=None, derandomize=True)


def blocks_and_matrix(seed):
    """The starts of 60 blocks, some pairs of them, and a matrix that lacks most leaves."""
    rng = np.random.default_rng(seed)
    starts = np.append(0, np.cumsum(rng.integers(1, 10, 60)))
    leaf = np.arange(starts[-1]) // LEAF
    scales = rng.choice([0, 0, 0, 1e-6, 1], (leaf[-1] + 1,) * 2)[np.ix_(leaf, leaf)]
    return starts, rng.integers(0, 60, (12, 2)), rng.normal(size=scales.shape) * scales


@seeded
@given(some.integers(0, 1000))
def test_a_pattern_holds_the_blocks_of_its_pairs(seed):
    starts, pairs, dense = blocks_and_matrix(seed)
    pattern = Pattern.of_blocks(starts, pairs)
    found = pattern.matrix(pattern.add_transpose(pattern.values(SpammMatrix.from_dense(dense), 0.5)))
    for a, b in (*pairs, *pairs[:, ::-1]):
        block = slice(*starts[a : a + 2]), slice(*starts[b : b + 2])
        assert np.array_equal(found.to_dense()[block], ((dense + dense.T) / 2)[block])


@seeded
@given(some.integers(0, 1000))
def test_a_panel_spans_what_its_rows_reach_and_what_is_coupled_to_that(seed):
    starts, pairs, dense = blocks_and_matrix(seed)
    pairs = np.vstack([pairs, np.arange(60).repeat(2).reshape(-1, 2)])
    leaves = [set(range(low // LEAF, (high - 1) // LEAF + 1)) for low, high in pairwise(starts)]
    panels = Panels([SpammMatrix.from_dense(dense)], Coupling(starts, pairs), np.empty)
    for block in (0, 59, 30, 31):  # one after another, as a thread does
        rows = np.isin(np.arange(len(dense)) // LEAF, list(leaves[block]))
        strong = set(np.flatnonzero(abs(dense[rows]).max(0) > 1e-3) // LEAF)
        reached = set().union(*(both for a, b in pairs if (both := leaves[a] | leaves[b]) & strong))
        panel = panels.cut(np.array([block]), np.ones(1), 1e-3, 0.0)
        if not strong:
            assert panel is None
            continue
        assert list(panel.columns) == list(np.flatnonzero(panel.view.column_leaf >= 0)) == sorted(reached)
        assert list(panel.view.column_shells) == [k for k in range(60) if leaves[k] <= reached]


def bytes_to_cut_a_panel(leaves):
    """From the start of a chain of blocks. NumPy allocates for every scan, so this counts those too."""
    starts, chain = np.arange(0, leaves * LEAF + 1, 8), np.arange(leaves * LEAF // 8 - 1)
    matrix = SpammMatrix.from_leaves([0, 0], [0, 1], np.ones((2, LEAF, LEAF)), (starts[-1],) * 2)
    room = np.empty(10 * LEAF**2)
    panels = Panels([matrix], Coupling(starts, np.column_stack([chain, chain + 1])), lambda n: room[:n])
    panels.cut(np.arange(4), np.ones(4), 0.1, 0.1)  # loads the kernel
    tracemalloc.start()
    try:
        assert panels.cut(np.arange(4), np.ones(4), 0.1, 0.1).width == 3 * LEAF
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_the_work_for_a_panel_does_not_grow_with_the_matrix():
    assert bytes_to_cut_a_panel(20_000) < 1.2 * bytes_to_cut_a_panel(20)


@seeded
@given(some.integers(0, 1000), some.sampled_from([np.float32, np.float64]))
def test_running_sums_are_the_sums(seed, dtype):
    rng = np.random.default_rng(seed)
    masks = (rng.random((6, 12, 9)) < 0.3).repeat(LEAF, 1).repeat(LEAF, 2)
    terms = (rng.normal(size=masks.shape) * masks).astype(dtype)
    running = RunningSums(terms.shape[1:], [np.float64] * 3)
    for term in map(SpammMatrix.from_dense, terms):
        both = np.column_stack([addresses(term.leaves), addresses(term.leaves) * (term.rows == 1)])
        running.add(Addends(term.rows << 32 | term.cols, both), first=1)
    expected = terms.sum(0, float)
    assert not running.finish(0).n_leaves
    np.testing.assert_allclose(running.finish(1, -2).to_dense(), -2 * expected, atol=1e-14)
    second_row = (np.arange(len(expected)) // LEAF == 1)[:, None]
    np.testing.assert_allclose(running.finish(2).to_dense(), expected * second_row, atol=1e-14)
    assert running.leaves_added == (masks.sum() + (masks * second_row).sum()) // LEAF**2


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("packed", [False, True])
def test_arrays_give_the_matrix_back_piece_by_piece(monkeypatch, dtype, packed):
    monkeypatch.setattr(arrays, "PIECE_LEAVES", 3)
    dense = blocks_and_matrix(0)[2][:200].astype(dtype)
    dense[:LEAF] *= 1e4  # so that packed leaves come in all three widths
    matrix, stored = SpammMatrix.from_dense(dense), {}
    for name, shape, where, values in arrays.pieces_of(PackedMatrix(matrix, 1e-2) if packed else matrix):
        stored.setdefault(name, np.zeros(shape, values.dtype))[where] = values
    back = arrays.from_arrays(stored)
    assert back.dtype == dtype
    np.testing.assert_allclose(
        (unpack(back) if packed else back).to_dense(), dense, rtol=1e-6, atol=2e-4 * packed
    )
