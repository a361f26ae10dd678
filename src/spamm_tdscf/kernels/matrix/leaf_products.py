"""The leaf products of one task of a multiply: without their weakest terms, and the small ones in float32."""

from typing import Any

import numpy as np

from spamm_tdscf.kernels.arrays import CACHE_LINE, LEAF, aligned_empty
from spamm_tdscf.kernels.cache import inner, kernel
from spamm_tdscf.kernels.matrix.keys import COLUMN
from spamm_tdscf.kernels.matrix.leafwise import AREA, doubles, integers, leaf_dot, singles, survives
from spamm_tdscf.kernels.matrix.quadtree import FIRST_LEAF, LEAVES, LINES, SINGLES
from spamm_tdscf.kernels.simd.native import call


@inner
def _symmetrize(leaf: int) -> None:
    for i in range(LEAF):
        for j in range(i):
            upper, lower = j * LEAF + i, i * LEAF + j
            if leaf & 1:
                singles(leaf)[upper] = singles(leaf)[lower] = (
                    singles(leaf)[upper] + singles(leaf)[lower]
                ) / 2
            else:
                doubles(leaf)[upper] = doubles(leaf)[lower] = (
                    doubles(leaf)[upper] + doubles(leaf)[lower]
                ) / 2


@inner
def _strong_terms(columns: int, rows: int, budget: float) -> tuple[int, float, float]:
    """A mask of the terms a[:, k] b[k] of a leaf product to keep, their summed norms, and the others'.

    The last sum is below `budget`. The arguments are the addresses of the norms of a's columns and b's rows.
    """
    limit = np.float32(budget / 3)
    while True:
        mask, total, lost = np.uint32(0), np.float32(0), np.float32(0)
        for k in range(LEAF):
            size = singles(columns)[k] * singles(rows)[k]
            weak = size < limit
            mask = np.uint32(mask | (np.uint32(0) if weak else np.uint32(np.uint32(1) << np.uint32(k))))
            total += size
            lost += size if weak else np.float32(0)
        if not lost > budget:
            return int(mask), float(total - lost), float(lost)
        limit *= np.float32(0.5)


@inner
def _list_products(
    front: Any,
    targets: np.ndarray,
    forest: np.ndarray,
    weights: np.ndarray,
    rules: Any,
    listed: np.ndarray,
    factors: np.ndarray,
    ends: np.ndarray,
    losses: np.ndarray,
) -> int:
    """Fill in the `pairs` and `weights` for `sum_of_products`, and each node's squared bound on its loss.

    The first index of each array is 1 for the products in float32, and 0 for the others. Returns how many of
    the others' factors one node must widen, at most.
    """
    (keys, start, pairs, _), (budget, single_range, rounding, _, _), most = front, rules, 0
    for node in range(len(keys)):
        lost, own, single, narrow = 0.0, ends[0, node], ends[1, node], 0
        for pair in range(start[node], start[node + 1]):
            a, b, term = pairs[pair, 0] - FIRST_LEAF, pairs[pair, 1] - FIRST_LEAF, pairs[pair, 2]
            columns = forest[2 * term, LINES] + 8 * LEAF * a
            rows, size = forest[2 * term + 1, LINES] + 8 * LEAF * b + 4 * LEAF, abs(weights[term])
            mask, strong, weak = _strong_terms(columns, rows, budget / size)
            kind = np.int64(size * strong < single_range) | targets[node] & 1
            at = single if kind else own
            left = integers(forest[2 * term, SINGLES if kind else LEAVES])[a] - kind
            right = integers(forest[2 * term + 1, SINGLES if kind else LEAVES])[b] - kind
            listed[kind, at, 0], listed[kind, at, 1], narrow = left, right, narrow + (left & 1) + (right & 1)
            listed[kind, at, 2], factors[kind, at] = mask, weights[term]
            own, single = own + (mask != 0) * (1 - kind), single + (mask != 0) * kind
            lost += size * (weak + rounding * strong if kind else weak)
        ends[0, node + 1], ends[1, node + 1], losses[node] = own, single, lost * lost
        most = max(most, narrow)
    return most


@inner
def _widen(pairs: np.ndarray, room: np.ndarray, add: int, ones: np.ndarray, squares: np.ndarray) -> None:
    """Put copies in float64 in place of the factors that are in float32."""
    free = np.int64(room.ctypes.data)
    for n in range(len(pairs)):
        for side in range(2):
            if pairs[n, side] & 1:
                call(add, (free, pairs[n, side:], ones, 1, pairs[n, side:], squares))
                pairs[n, side], free = free, free + 8 * AREA


@kernel
def multiply_leaves(
    out: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    places: tuple[int, int],
    front: tuple[np.ndarray, ...],
    forest: np.ndarray,
    weights: np.ndarray,
    routines: tuple[int, int, int, int, int],
    rules: tuple[float, float, float, float, bool],
) -> None:
    """Fill `out` from a front at level 0: the leaves' addresses, keys, norms and squared errors.

    The nodes go from the first of the `places` on, and the mirror images of a symmetric result from the
    second. The `rules` bound the terms that one leaf product skips, the products that go in float32, their
    rounding, and the leaves that will be dropped, and say whether the result is symmetric.
    """
    (targets, out_keys, out_norms, losses), (keys, start, _, _), (drop, symmetric) = out, front, rules[3:]
    products, single_products, transpose, single_transpose, add = routines
    shape = 2, start[len(keys)] - start[0] + 1
    listed, factors = np.empty((*shape, 3), np.int64), np.empty(shape)
    ends, terms = np.zeros((2, len(keys) + 1), np.int64), np.empty(2, np.int64)
    single, ones, squares = aligned_empty(AREA, np.float32), np.ones(2), np.empty(CACHE_LINE // 8)
    own = slice(places[0], places[0] + len(keys))
    most = _list_products(front, targets[own], forest, weights, rules, listed, factors, ends, losses[own])
    widened = aligned_empty(AREA * most + 1, np.float64)
    for node in range(len(keys)):
        place, mirror = places[0] + node, places[1] + node
        leaf, at, first, end = targets[place], ends[0, node], ends[1, node], ends[1, node + 1]
        terms[0], terms[1] = leaf, leaf if leaf & 1 else np.int64(single.ctypes.data) | 1
        if leaf & 1 or first < end:
            call(single_products, (terms[1] & -2, listed[1, first:], factors[1, first:], end - first))
        if not leaf & 1:
            _widen(listed[0, at : ends[0, node + 1]], widened, add, ones, squares)
            call(products, (leaf, listed[0, at:], factors[0, at:], ends[0, node + 1] - at))
            if first < end:
                call(add, (leaf, terms, ones, 2, terms, squares))
        row, col = keys[node] >> 32, keys[node] & COLUMN
        if symmetric and row == col:
            _symmetrize(leaf)
        out_keys[place], out_norms[place] = keys[node], np.sqrt(leaf_dot(leaf, leaf))
        if symmetric:
            out_keys[mirror], losses[mirror] = col << 32 | row, losses[place]
            out_norms[mirror] = out_norms[place] if row != col else 0.0
            if survives(out_norms[mirror], drop):
                call(single_transpose if leaf & 1 else transpose, (targets[mirror] & -2, leaf & -2))
    single[0] = widened[0] = 0  # keeps them alive while only their addresses are used
