"""Spatial order by recursive bisection."""

import numpy as np

from spamm_tdscf.kernels.cache import kernel


@kernel
def project_on_long_axes(points: np.ndarray, starts: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Each point's coordinate along the long axis of its run `starts[k]:starts[k + 1]`.

    `axes` holds each run's parent's axis and receives its own. Starting from the parent's keeps the
    direction, so that a chain is ordered from one end to the other.
    """
    along, centre, moments = np.empty(len(points)), np.empty(3), np.empty((3, 3))
    for run in range(len(starts) - 1):
        first, last = starts[run], starts[run + 1]
        for i in range(3):
            centre[i] = 0.0
            for k in range(first, last):
                centre[i] += points[k, i] / (last - first)
        for i in range(3):
            for j in range(3):
                moments[i, j] = 1e-9 * (i == j)
                for k in range(first, last):
                    moments[i, j] += (points[k, i] - centre[i]) * (points[k, j] - centre[j])
        x, y, z = axes[run, 0] + 0.0131, axes[run, 1] + 0.0079, axes[run, 2] + 0.0047  # off any symmetry
        for _ in range(40):
            x, y, z = (
                moments[0, 0] * x + moments[0, 1] * y + moments[0, 2] * z,
                moments[1, 0] * x + moments[1, 1] * y + moments[1, 2] * z,
                moments[2, 0] * x + moments[2, 1] * y + moments[2, 2] * z,
            )
            length = np.sqrt(x * x + y * y + z * z)
            x, y, z = x / length, y / length, z / length
        axes[run, 0], axes[run, 1], axes[run, 2] = x, y, z
        for k in range(first, last):
            along[k] = x * points[k, 0] + y * points[k, 1] + z * points[k, 2]
    return along
