"""The leaf products of one task of a multiply: without their weakest terms, and the small ones in float32."""

from typing import Any, NamedTuple

import numpy as np

from spamm_tdscf.kernels.arrays import CACHE_LINE, LEAF, aligned_empty
from spamm_tdscf.kernels.cache import inner, kernel
from spamm_tdscf.kernels.matrix.leafwise import AREA, doubles, leaf_at, leaf_dot, singles, survives
from spamm_tdscf.kernels.matrix.quadtree import COLUMN
from spamm_tdscf.kernels.simd.native import call

SINGLE_ROUNDING = 2e-6  # bounds float32's error in a leaf product, over the summed norms of its terms


class Rules(NamedTuple):
    weak: float  # for the summed norms of the terms that one leaf product skips
    single: float  # a product of float64 leaves goes in float32 if its terms sum to less
    drop: float
    symmetric: bool


class Routines(NamedTuple):
    products: int
    single_products: int
    transpose: int
    sum: int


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
    front: Any, operands: Any, rules: Any, listed: np.ndarray, factors: np.ndarray, ends: np.ndarray
) -> float:
    """Fill in the `pairs` and `weights` for `sum_of_products`; return a squared bound on the loss.

    The first index of each array is 1 for the products of copies in float32, and 0 for the others.
    """
    keys, start, pairs = front
    children, pools, lines, weights = operands
    squares = 0.0
    for node in range(len(keys)):
        lost, own, single = 0.0, ends[0, node], ends[1, node]
        for pair in range(start[node], start[node + 1]):
            a, b, term = children[pairs[pair, 0], 0], children[pairs[pair, 1], 0], pairs[pair, 2]
            columns, rows = lines[2 * term] + 8 * LEAF * a, lines[2 * term + 1] + 8 * LEAF * b + 4 * LEAF
            size = abs(weights[term])
            mask, strong, weak = _strong_terms(columns, rows, rules.weak / size)
            kind = np.int64(size * strong < rules.single)
            at = single if kind else own
            listed[kind, at, 0] = leaf_at(pools[kind, 2 * term], a) & -2
            listed[kind, at, 1] = leaf_at(pools[kind, 2 * term + 1], b) & -2
            listed[kind, at, 2], factors[kind, at] = mask, weights[term]
            own, single = own + (mask != 0) * (1 - kind), single + (mask != 0) * kind
            lost += size * (weak + SINGLE_ROUNDING * strong if kind else weak)
        ends[0, node + 1], ends[1, node + 1], squares = own, single, squares + lost * lost
    return squares


@kernel
def multiply_leaves(
    out: tuple[int, np.ndarray, np.ndarray],
    front: tuple[np.ndarray, ...],
    operands: tuple[np.ndarray, ...],
    routines: Any,
    rules: Any,
) -> tuple[int, float, float]:
    """Fill `out` (pool, keys, norms) from a front at level 0.

    Returns the leaves kept, the squared norm of the rest, and a squared bound on the error of the products.
    """
    (pool, out_keys, out_norms), (keys, start, _) = out, front
    shape = len(operands[1]), start[len(keys)] - start[0] + 1
    listed, factors = np.empty((*shape, 3), np.int64), np.empty(shape)
    ends, terms = np.zeros((2, len(keys) + 1), np.int64), np.empty(2, np.int64)
    single, ones, squares = aligned_empty(AREA, np.float32), np.ones(2), np.empty(CACHE_LINE // 8)
    skipped, kept, dropped = _list_products(front, operands, rules, listed, factors, ends), 0, 0.0
    for node in range(len(keys)):
        leaf, at, first, end = leaf_at(pool, kept), ends[0, node], ends[1, node], ends[1, node + 1]
        call(routines.products, (leaf & -2, listed[0, at:], factors[0, at:], ends[0, node + 1] - at))
        if first < end:
            call(routines.single_products, (single, listed[1, first:], factors[1, first:], end - first))
            terms[0], terms[1] = leaf, np.int64(single.ctypes.data) | 1
            call(routines.sum, (leaf, terms, ones, 2, terms, squares))
        row, col = keys[node] >> 32, keys[node] & COLUMN
        mirrored = rules.symmetric and row != col
        if rules.symmetric and row == col:
            _symmetrize(leaf)
        norm = np.sqrt(leaf_dot(leaf, leaf))
        if not survives(norm, rules.drop):
            dropped += norm * norm * (2 if mirrored else 1)
            continue
        out_keys[kept], out_norms[kept] = keys[node], norm
        kept += 1
        if mirrored:
            call(routines.transpose, (leaf_at(pool, kept) & -2, leaf & -2))
            out_keys[kept], out_norms[kept] = col << 32 | row, norm
            kept += 1
    single[0] = 0  # keeps it alive while only its address is used
    return kept, dropped, skipped * (2 if rules.symmetric else 1)
