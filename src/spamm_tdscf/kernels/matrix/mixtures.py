"""Many sums of, and dots between, the leaves in one place, while those are in the cache.

Both work in the leaves' own precision. A table has a row for each place and a column for each operand.
"""

import numpy as np

from spamm_tdscf.kernels.cache import kernel
from spamm_tdscf.kernels.matrix.leafwise import leaf_at
from spamm_tdscf.kernels.matrix.mixture_simd import TILE
from spamm_tdscf.kernels.matrix.packing import unpacked
from spamm_tdscf.kernels.simd.native import call


@kernel
def mix_leaves(
    routine: int,
    pools: np.ndarray,
    out_norms: np.ndarray,
    slots: np.ndarray,
    table: tuple[np.ndarray, np.ndarray, np.ndarray],
    weights: np.ndarray,
    negligible: float,
    room: np.ndarray,
) -> None:
    """Sum n at a place goes to leaf `slots[place, n]` of `pools[n]`, unless that is negative.

    `table` has the operands' addresses, scales and norms. A `negligible` term is left out. `room` has a leaf
    for each operand, and one more.
    """
    (addresses, scales, norms), operands = table, weights.shape[1]
    ready, terms, factors = (
        np.empty(operands, np.int64),
        np.empty(operands, np.int64),
        np.empty((operands, TILE), weights.dtype),
    )
    wanted, outs, squares = np.empty(len(weights), np.int64), np.empty(TILE, np.int64), np.empty(TILE)
    for place in range(len(slots)):
        sums = 0
        for n in range(len(weights)):
            wanted[sums], sums = n, sums + (slots[place, n] >= 0)
        for k in range(operands):
            ready[k] = 0
        for first in range(0, sums, TILE):
            count, group = 0, wanted[first : min(first + TILE, sums)]
            for k in range(operands):
                counts = False
                for i in range(TILE):
                    kept = i < len(group) and not abs(weights[group[i], k]) * norms[place, k] <= negligible
                    factors[count, i], counts = weights[group[i], k] if kept else 0, counts or kept
                if counts and addresses[place, k]:
                    if not ready[k]:
                        ready[k] = unpacked(addresses[place, k], scales[place, k], room[k])
                    terms[count], count = ready[k] & -2, count + 1
            for i in range(TILE):
                outs[i] = room[-1].ctypes.data
                if i < len(group):
                    outs[i] = leaf_at(pools[group[i]], slots[place, group[i]]) & -2
            call(routine, (outs, terms, factors, count, squares))
            for i in range(len(group)):
                out_norms[place, group[i]] = np.sqrt(squares[i])


@kernel
def add_dots(
    routine: int,
    dots: np.ndarray,
    left: tuple[np.ndarray, ...],
    right: tuple[np.ndarray, ...],
    room: np.ndarray,
) -> None:
    """Each side is tables of addresses and scales. `room` has a leaf for each left operand, and TILE more."""
    (xs, x_scales), (ys, y_scales), tile = left, right, np.empty((TILE, TILE))
    rows, lefts = np.empty(xs.shape[1], np.int64), np.empty(xs.shape[1] + TILE, np.int64)
    columns, rights = np.empty(ys.shape[1], np.int64), np.empty(TILE, np.int64)
    for place in range(len(xs)):
        down = across = 0
        for n in range(xs.shape[1]):
            if xs[place, n]:
                rows[down], lefts[down] = n, unpacked(xs[place, n], x_scales[place, n], room[TILE + n]) & -2
                down += 1
        for i in range(TILE):
            lefts[down + i] = lefts[0]
        for m in range(ys.shape[1] if down else 0):
            columns[across], across = m, across + (ys[place, m] != 0)
        for first in range(0, across, TILE):
            group = columns[first : min(first + TILE, across)]
            for j in range(TILE):
                rights[j] = rights[0]
                if j < len(group):
                    rights[j] = unpacked(ys[place, group[j]], y_scales[place, group[j]], room[j]) & -2
            for top in range(0, down, TILE):
                call(routine, (tile, lefts[top:], rights))
                for i in range(min(TILE, down - top)):
                    for j in range(len(group)):
                        dots[rows[top + i], group[j]] += tile[i, j]
