"""The frequencies at which the solver watches its error. They do not depend on how many were asked for."""

import numpy as np

SPACING = 0.5  # of the damping; nothing in the curve is narrower
WINDOW_GAP = 10  # times the damping; frequencies further apart than this belong to different windows


def watched_frequencies(frequencies: np.ndarray, damping: float) -> np.ndarray:
    """An even grid over each window, rising. Without damping, each frequency is a window."""
    asked = np.unique(abs(frequencies))
    if not damping:
        return asked
    windows = np.split(asked, np.flatnonzero(np.diff(asked) > WINDOW_GAP * damping) + 1)
    steps = (int(np.ceil(np.round(np.ptp(w) / (SPACING * damping), 6))) for w in windows)
    return np.concatenate([np.linspace(w[0], w[-1], n + 1) for w, n in zip(windows, steps)])


def nearest(grid: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """For each frequency, the closest point of a rising grid."""
    return np.searchsorted((grid[1:] + grid[:-1]) / 2, abs(frequencies))


def maxima(curve: np.ndarray) -> np.ndarray:
    """The points that lie above both neighbours, the highest first."""
    found = 1 + np.flatnonzero((curve[1:-1] > curve[:-2]) & (curve[1:-1] >= curve[2:]))
    return found[np.argsort(-curve[found], kind="stable")]
