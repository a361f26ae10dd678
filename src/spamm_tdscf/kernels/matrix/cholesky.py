"""The pivoted Cholesky factor of a sparse projector, whose columns are orthonormal and localised."""

from typing import NamedTuple

import numpy as np

from spamm_tdscf.kernels.arrays import LEAF
from spamm_tdscf.kernels.cache import fast_kernel


class Columns(NamedTuple):
    """Columns of the factor, with room for more. A segment is one column over one leaf of rows."""

    values: np.ndarray  # (segment, LEAF)
    links: np.ndarray  # (segment, 3): its column, its leaf, and the segment before it on that leaf, or -1
    newest: np.ndarray  # for each leaf, its last segment
    first: np.ndarray  # column c has the segments first[c]:first[c + 1]
    pivots: np.ndarray


@fast_kernel
def take_pivots(
    rows: tuple[np.ndarray, ...],
    leaves: np.ndarray,
    diagonal: np.ndarray,
    columns: Columns,
    progress: tuple[int, int, int, int],
    limits: tuple[float, float],
) -> tuple[int, int]:
    """Add a column for each pivot whose remaining `diagonal` reaches a level, with segments above a floor.

    `rows` are the projector's compressed leaf rows. `progress` has the next pivot and the end, and the
    columns so far and at most. Returns the first and the third anew, early if the room may run out.
    """
    (start, cols, places), (values, links, newest, first, pivots) = rows, columns
    (begin, end, found, most), (level, floor), size = progress, limits, len(start) - 1
    work, touched, is_touched = np.zeros((size, LEAF), np.float32), np.empty(size, np.int64), np.zeros(size)
    for pivot in range(begin, end):
        if diagonal[pivot] < level or found == most:
            continue
        if first[found] + size > len(values):
            return pivot, found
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
    return end, found


@fast_kernel
def link_segments(diagonal: np.ndarray, columns: Columns, begin: int, end: int) -> None:
    """Enter some segments that another rank has made, whose values, columns and leaves are in place."""
    values, links, newest, _, _ = columns
    for segment in range(begin, end):
        leaf = links[segment, 1]
        links[segment, 2], newest[leaf] = newest[leaf], segment
        for j in range(LEAF):
            diagonal[leaf * LEAF + j] -= values[segment, j] ** 2
