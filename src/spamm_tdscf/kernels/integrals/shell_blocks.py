"""Moving the block of a shell pair in and out of a matrix's leaves."""

from typing import Any, NamedTuple

import numpy as np

from spamm_tdscf.kernels.arrays import LEAF
from spamm_tdscf.kernels.cache import inner


class LeafPattern(NamedTuple):
    """The coordinates of some leaves, sorted; leaf row r has those in `start[r]:start[r + 1]`."""

    start: np.ndarray
    rows: np.ndarray
    cols: np.ndarray


def leaf_pattern(shell_start: np.ndarray, pairs: np.ndarray) -> LeafPattern:
    """The leaves that the blocks (a, b) and (b, a) of these shell pairs touch."""
    side = -(-shell_start[-1] // LEAF)
    first, last = shell_start[:-1] // LEAF, (shell_start[1:] - 1) // LEAF
    # A shell lies in one leaf or across two, so first + last says which.
    spans = np.unique((first + last)[pairs[:, 0]] * 2 * side + (first + last)[pairs[:, 1]])
    a, b = np.divmod(spans, 2 * side)
    corners = [((a + i) // 2, (b + j) // 2) for i in (0, 1) for j in (0, 1)]
    keys = np.unique([key for row, col in corners for key in (row * side + col, col * side + row)])
    rows, cols = np.divmod(keys, side)
    return LeafPattern(np.searchsorted(rows, np.arange(side + 1)), rows, cols)


@inner
def find_leaf(pattern: Any, row: int, col: int) -> int:
    """The place in the pattern of a leaf that is in it."""
    low, high = pattern.start[row], pattern.start[row + 1] - 1
    while low < high:
        middle = (low + high) >> 1
        if pattern.cols[middle] < col:
            low = middle + 1
        else:
            high = middle
    return low


@inner
def put_block(
    leaves: np.ndarray, pattern: Any, row: int, height: int, col: int, width: int, block: np.ndarray
) -> None:
    """Write `block[:height, :width]` with its corner at (row, col), and its transpose at (col, row)."""
    for top in range(row // LEAF, (row + height - 1) // LEAF + 1):
        for left in range(col // LEAF, (col + width - 1) // LEAF + 1):
            here, mirror = find_leaf(pattern, top, left), find_leaf(pattern, left, top)
            for i in range(max(row, top * LEAF), min(row + height, (top + 1) * LEAF)):
                for j in range(max(col, left * LEAF), min(col + width, (left + 1) * LEAF)):
                    leaves[here, i - top * LEAF, j - left * LEAF] = block[i - row, j - col]
                    leaves[mirror, j - left * LEAF, i - top * LEAF] = block[i - row, j - col]


@inner
def get_block(
    leaves: np.ndarray, pattern: Any, row: int, height: int, col: int, width: int, block: np.ndarray
) -> None:
    """The reverse of `put_block`: read the block at (row, col) plus the transpose of that at (col, row)."""
    for top in range(row // LEAF, (row + height - 1) // LEAF + 1):
        for left in range(col // LEAF, (col + width - 1) // LEAF + 1):
            here, mirror = find_leaf(pattern, top, left), find_leaf(pattern, left, top)
            for i in range(max(row, top * LEAF), min(row + height, (top + 1) * LEAF)):
                for j in range(max(col, left * LEAF), min(col + width, (left + 1) * LEAF)):
                    down, across = i - top * LEAF, j - left * LEAF
                    block[i - row, j - col] = leaves[here, down, across] + leaves[mirror, across, down]
