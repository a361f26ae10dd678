"""Between boxes of points and the plain rows that libxc takes. Compiled, so that threads do not queue."""

import numpy as np

from spamm_tdscf.kernels.cache import kernel


@kernel
def live_points(
    values: np.ndarray, weights: np.ndarray, cutoff: float, live: np.ndarray, out: np.ndarray
) -> int:
    """Mark the points whose weighted density exceeds `cutoff`, and return their number n.

    The flat `out` then starts with `values` (box, row, point) at those points, as (row, n).
    """
    count, at = 0, 0
    for box in range(len(values)):
        for p in range(values.shape[2]):
            live[box, p] = values[box, 0, p] * abs(weights[box, p]) > cutoff
            count += live[box, p]
    for row in range(values.shape[1]):
        for box in range(len(values)):
            for p in range(values.shape[2]):
                if live[box, p]:
                    out[at] = values[box, row, p]
                    at += 1
    return count


@kernel
def spread(rows: np.ndarray, live: np.ndarray, out: np.ndarray) -> None:
    """`out` (box, row, point) becomes `rows` at the live points, and zero at the others."""
    for row in range(len(rows)):
        at = 0
        for box in range(len(out)):
            for p in range(out.shape[2]):
                out[box, row, p] = rows[row, at] if live[box, p] else 0.0
                at += live[box, p]
