"""What follows from the way that leaves are stored: where to cut, and what a band weighs."""

import math

import numpy as np

from spamm_tdscf.kernels.arrays import LEAF


def runs(first: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The concatenated ranges."""
    return (first - counts.cumsum() + counts).repeat(counts) + np.arange(counts.sum())


def halving_points(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Where to halve each range of indices: between two leaves, unless the range is hardly more than one."""
    middle = (low + high) / 2
    return np.where(high - low > 1.5 * LEAF, np.round(middle / LEAF) * LEAF, middle)


def band_bytes(size: float, width: float) -> float:
    """The memory of a float64 matrix with `size` rows, each with `width` neighbouring elements."""
    return 8.0 * LEAF**2 * math.ceil(size / LEAF) * math.ceil(width / LEAF)
