"""The pivoted Cholesky factor of a sparse projector, whose columns are orthonormal and localised."""

import numpy as np

from spamm_tdscf.kernels.arrays import LEAF
from spamm_tdscf.kernels.cache import fast_kernel

PIVOT_SHARE = 0.85  # of the largest diagonal element; insisting on the largest would need a heap
SMALLEST_PIVOT = 1e-4  # below this the remainder is the noise of truncation


@fast_kernel
def cholesky_segments(
    rows: tuple[np.ndarray, ...], leaves: np.ndarray, diagonal: np.ndarray, pivots: np.ndarray, floor: float
) -> tuple[int, np.ndarray, np.ndarray]:
    """Fills `pivots`, and returns how many it found and the factor's segments that exceed `floor`.

    A segment is one column over one leaf of rows: its values, and its (column, leaf, next segment on that
    leaf). `rows` are the projector's compressed leaf rows, and `diagonal`, padded to leaves, is used up.
    """
    start, cols, places = rows
    size = len(start) - 1
    work, touched, is_touched = np.zeros((size, LEAF), np.float32), np.empty(size, np.int64), np.zeros(size)
    values, links = np.empty((8 * size, LEAF), np.float32), np.empty((8 * size, 3), np.int64)
    newest, first = np.full(size, -1), np.zeros(len(pivots) + 1, np.int64)
    found, level = 0, diagonal.max()
    while found < len(pivots) and level > SMALLEST_PIVOT:
        level *= PIVOT_SHARE
        for pivot in range(len(diagonal)):
            if diagonal[pivot] < level or found == len(pivots):
                continue
            leaf, line, count = pivot // LEAF, pivot % LEAF, 0
            for entry in range(start[leaf], start[leaf + 1]):
                touched[count], is_touched[cols[entry]] = cols[entry], 1
                count += 1
                for j in range(LEAF):
                    work[cols[entry], j] = leaves[places[entry], line, j]
            earlier = newest[leaf]
            while earlier >= 0:
                factor, column = values[earlier, line], links[earlier, 0]
                for segment in range(first[column], first[column + 1] if abs(factor) > floor / 8 else 0):
                    target = links[segment, 1]
                    if not is_touched[target]:
                        touched[count], is_touched[target] = target, 1
                        count += 1
                    for j in range(LEAF):
                        work[target, j] -= factor * values[segment, j]
                earlier = links[earlier, 2]
            used, scale = first[found], 1 / np.sqrt(diagonal[pivot])
            if used + count > len(values):
                values, links = np.concatenate((values, values)), np.concatenate((links, links))
            for target in touched[:count]:
                square = 0.0
                for j in range(LEAF):
                    values[used, j] = scale * work[target, j]
                    diagonal[target * LEAF + j] -= values[used, j] ** 2
                    square += values[used, j] ** 2
                    work[target, j] = 0
                is_touched[target] = 0
                if square > floor**2:
                    links[used, 0], links[used, 1], links[used, 2] = found, target, newest[target]
                    newest[target] = used
                    used += 1
            pivots[found], first[found + 1], diagonal[pivot] = pivot, used, 0
            found += 1
    return found, values[: first[found]], links[: first[found]]
