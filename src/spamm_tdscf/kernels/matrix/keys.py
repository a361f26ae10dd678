"""Bookkeeping on the keys and norms of leaves: sorting, merging, and closing the gaps in a pool.

A key is a leaf's row shifted up by 32 bits, plus its column.
"""

import numpy as np

from spamm_tdscf.kernels.cache import brief_kernel
from spamm_tdscf.kernels.matrix.leafwise import leaf_at, survives

COLUMN = (1 << 32) - 1
DIGIT = 8  # bits of a key that one pass sorts by


@brief_kernel
def sorting_order(keys: np.ndarray) -> np.ndarray:
    """A stable radix sort, which skips the digits that all keys share."""
    order, other, varying = np.empty(len(keys), np.int64), np.empty(len(keys), np.int64), 0
    starts, last = np.empty(1 << DIGIT, np.int64), (1 << DIGIT) - 1
    for n in range(len(keys)):
        order[n], varying = n, varying | keys[n] ^ keys[0]
    for shift in range(0, 64, DIGIT):
        if varying >> shift & last:
            for digit in range(len(starts)):
                starts[digit] = 0
            for n in range(len(keys)):
                starts[keys[n] >> shift & last] += 1
            before = 0
            for digit in range(len(starts)):
                starts[digit], before = before, before + starts[digit]
            for n in range(len(keys)):
                digit = keys[order[n]] >> shift & last
                other[starts[digit]] = order[n]
                starts[digit] += 1
            order, other = other, order
    return order


@brief_kernel
def number_keys(keys: np.ndarray, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct keys in their sorting `order`, and each key's place among those."""
    distinct, places, count = np.empty(len(keys), np.int64), np.empty(len(keys), np.int64), 0
    for n in order:
        if not count or keys[n] != distinct[count - 1]:
            distinct[count], count = keys[n], count + 1
        places[n] = count - 1
    return distinct[:count], places


@brief_kernel
def merge_leaves(
    keys: np.ndarray,
    norms: np.ndarray,
    order: np.ndarray,
    operands: np.ndarray,
    weights: np.ndarray,
    tau: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Bring together the leaves that share a key, from operands whose keys and norms lie end to end.

    Each of the `operands` is a pool's address, its number of leaves and its owner. Returns the leaves'
    addresses and owners in the keys' sorting `order`; and the key, the (first, end) and the summed, weighted
    norms of each run where those reach tau.
    """
    pools, whose, at = np.empty(len(keys), np.int64), np.empty(len(keys), np.int64), 0
    for n in range(len(operands)):
        for place in range(operands[n, 1]):
            pools[at], whose[at], at = leaf_at(operands[n, 0], place), operands[n, 2], at + 1
    addresses, owners = np.empty(len(keys), np.int64), np.empty(len(keys), np.int64)
    kept, runs = np.empty(len(keys), np.int64), np.empty((len(keys), 2), np.int64)
    bounds, count, first, bound = np.empty(len(keys)), 0, 0, 0.0
    for n in range(len(keys)):
        at = order[n]
        addresses[n], owners[n] = pools[at], whose[at]
        bound += abs(weights[whose[at]]) * norms[at]
        if n + 1 == len(keys) or keys[order[n + 1]] != keys[at]:
            if survives(bound, tau):
                kept[count], runs[count, 0], runs[count, 1] = keys[at], first, n + 1
                bounds[count], count = bound, count + 1
            first, bound = n + 1, 0.0
    return addresses, owners, kept[:count], runs[:count], bounds[:count]


@brief_kernel
def close_gaps(keys: np.ndarray, norms: np.ndarray, tau: float) -> tuple[int, float, np.ndarray]:
    """Put the last keys and norms in the places of those below tau.

    Returns how many are left, the squared norm of the others, and the (source, target) of each move.
    """
    moves, count, end, at, dropped = np.empty((len(keys) // 2, 2), np.int64), 0, len(keys), 0, 0.0
    while at < end:
        if survives(norms[at], tau):
            at += 1
        elif not survives(norms[end - 1], tau):
            end, dropped = end - 1, dropped + norms[end - 1] ** 2
        else:
            end, dropped = end - 1, dropped + norms[at] ** 2
            keys[at], norms[at], moves[count, 0], moves[count, 1] = keys[end], norms[end], end, at
            count += 1
    return end, dropped, moves[:count]


@brief_kernel
def peak_and_squares(norms: np.ndarray) -> tuple[float, float]:
    """The largest norm and the sum of their squares. Both keep a NaN."""
    peak, squares = 0.0, 0.0
    for norm in norms:
        peak, squares = max(peak, norm), squares + norm * norm
    return peak if squares == squares else squares, squares
