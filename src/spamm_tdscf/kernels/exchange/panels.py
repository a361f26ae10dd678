"""Entering the densities in a task's panel."""

from typing import Any

import numpy as np

from spamm_tdscf.kernels.arrays import LEAF
from spamm_tdscf.kernels.cache import bare_kernel, inner
from spamm_tdscf.kernels.matrix.leafwise import doubles, integers, singles


@inner
def _raise_to_row(largest: np.ndarray, leaf: int, row: int) -> None:
    if leaf & 1:
        for j in range(len(largest)):
            value = abs(singles(leaf)[row * LEAF + j])
            largest[j] = value if value > largest[j] else largest[j]
    else:
        for j in range(len(largest)):
            value = np.float32(abs(doubles(leaf)[row * LEAF + j]))
            largest[j] = value if value > largest[j] else largest[j]


@bare_kernel
def load_densities(parts: np.ndarray, shell_start: np.ndarray, floors: np.ndarray, panel: Any) -> None:
    """Enter all leaves in the panel, and raise `largest` to those above their row's floor.

    Each of the `parts` is a side, and the addresses of a matrix's compressed rows, norms and table of leaves.
    """
    for part in parts:
        start, cols, places = integers(part[1]), integers(part[2]), integers(part[3])
        first_shell = 0
        for place, row in enumerate(panel.row_leaves):
            while shell_start[panel.row_shells[first_shell] + 1] <= row * LEAF:
                first_shell += 1
            for k in range(start[row], start[row + 1]):
                column = panel.column_leaf[cols[k]]
                if column < 0:
                    continue
                leaf, counts = integers(part[5])[places[k]], doubles(part[4])[places[k]] > floors[place]
                panel.densities[part[0], column, place] = leaf & -2
                for s in range(first_shell, len(panel.row_shells) if counts else 0):
                    low, high = shell_start[panel.row_shells[s]], shell_start[panel.row_shells[s] + 1]
                    if low >= (row + 1) * LEAF:
                        break
                    for i in range(max(low - row * LEAF, 0), min(high - row * LEAF, LEAF)):
                        _raise_to_row(panel.largest[s, column * LEAF : (column + 1) * LEAF], leaf, i)
