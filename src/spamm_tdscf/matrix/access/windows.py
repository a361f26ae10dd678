"""Small dense matrices over chosen blocks of indices, and where they lie in a pattern that holds them all."""

from collections.abc import Sequence

import numpy as np

from spamm_tdscf.kernels.arrays import LEAF
from spamm_tdscf.kernels.quadrature.boxes import Window
from spamm_tdscf.matrix.access.pattern import Pattern
from spamm_tdscf.matrix.layout import runs


def window_over(
    first: np.ndarray,
    sizes: np.ndarray,
    start: np.ndarray,
    members: np.ndarray,
    weights: np.ndarray,
    cutoff: float,
) -> Window:
    """Over the rising blocks `first[k]:first[k] + sizes[k]`. It is usable once `pattern_of` has seen it.

    Group g has the blocks `members[start[g]:start[g + 1]]`, each with a weight. The window covers every
    two blocks whose weights in some group multiply to more than `cutoff`.
    """
    leaf, within = np.divmod(runs(first, sizes), LEAF)
    leaves, leaf_start, place = np.unique(leaf, return_index=True, return_inverse=True)
    largest = np.zeros((len(start) - 1, len(leaves)), np.float32)
    group, ends = np.repeat(np.arange(len(largest)), np.diff(start)), np.cumsum(sizes)
    for end in (ends - sizes, ends - 1):  # a block lies in one leaf or two
        np.maximum.at(largest, (group, place[end][members]), weights)
    strengths = (largest[:, :, None] * largest[:, None]).max(0, initial=0)
    keys = np.where(strengths > cutoff, leaves[:, None] << 32 | leaves, -1)
    return Window(np.append(leaf_start, len(leaf)), within.astype(np.uint8), keys, strengths)


def narrowed(window: Window, kept: np.ndarray, cutoff: float) -> Window:
    """Over the indices that are marked as `kept`, and for a higher cutoff."""
    start, slots = (
        np.append(0, kept.cumsum())[window.start],
        np.where(window.strengths > np.float64(cutoff), window.slots, -1),
    )
    return Window(start, window.within[kept], slots, window.strengths)


def largest_within(windows: Sequence[Window], by_block: np.ndarray) -> np.ndarray:
    """For each, the largest of the numbers that the blocks of their pattern have."""
    by_slot = np.append(by_block, 0.0)  # for the slot -1
    return np.array([by_slot[window.slots].max() for window in windows])


def pattern_of(windows: Sequence[Window], size: int) -> Pattern:
    """All that these new windows cover. From now on they address values on it: slots replace their keys."""
    needed = [window.slots[window.slots >= 0] for window in windows]
    keys = np.unique(np.concatenate([np.empty(0, np.int64), *needed]))
    for window, own_keys in zip(windows, needed):
        window.slots[window.slots >= 0] = keys.searchsorted(own_keys)
    return Pattern(keys, size)
