"""The gradient of the exposure of a cavity's points."""

import math

import numpy as np

from spamm_tdscf.kernels.cache import kernel


@kernel
def exposure_slopes(
    centres: np.ndarray,
    spheres: np.ndarray,
    pairs: np.ndarray,
    points: np.ndarray,
    start: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    """`out` (atom, axis) gains the gradient of `weights` times the logarithms of the exposures.

    Sphere i has the points `start[i]:start[i + 1]`. The rest is as in `switch_off_buried`.
    """
    for pair in range(len(pairs)):
        i, j = pairs[pair, 0], pairs[pair, 1]
        for point in range(start[i], start[i + 1]):
            squared = 0.0
            for axis in range(3):
                squared += (points[point, axis] - centres[j, axis]) ** 2
            x = (math.sqrt(squared) - spheres[j, 1]) / spheres[j, 2]
            if 0 < x < 1:
                slope = 30 * (1 - x) ** 2 / (x * (10 - 15 * x + 6 * x * x) * spheres[j, 2])
                for axis in range(3):
                    along = (
                        weights[point] * slope * (points[point, axis] - centres[j, axis]) / math.sqrt(squared)
                    )
                    out[i, axis] += along
                    out[j, axis] -= along
