"""Element-wise work on leaves that depends on where the two functions sit.

`sites` is (leaf, 5, LEAF): each function's x, y and z, half the squared width of its charge, and its lift.
"""

import numpy as np

from spamm_tdscf.kernels.arrays import LEAF
from spamm_tdscf.kernels.cache import fast_kernel


@fast_kernel
def times_coulomb_law(
    leaves: np.ndarray,
    rows: np.ndarray,
    cols: np.ndarray,
    sites: np.ndarray,
    shares: np.ndarray,
    out: np.ndarray,
) -> None:
    """out = leaves * (full / sqrt(s) + long_range / sqrt(s + blur)), s the squared distance plus widths.

    The lift is a fourth coordinate of that distance.
    """
    full, long_range, blur = shares[0], shares[1], shares[2]
    for n in range(len(leaves)):
        left, right, source, target = sites[rows[n]], sites[cols[n]], leaves[n], out[n]
        for i in range(LEAF):
            x, y, z, width, lift = left[0, i], left[1, i], left[2, i], left[3, i], left[4, i]
            for j in range(right.shape[1]):
                dx, dy, dz, dl = x - right[0, j], y - right[1, j], z - right[2, j], lift - right[4, j]
                s = dx * dx + dy * dy + dz * dz + dl * dl + width + right[3, j]
                target[i, j] = source[i, j] * (full / np.sqrt(s) + long_range / np.sqrt(s + blur))


@fast_kernel
def add_short_range_potentials(
    rows: np.ndarray,
    near: tuple[np.ndarray, np.ndarray],
    sites: np.ndarray,
    reach: float,
    charges: np.ndarray,
    out: np.ndarray,
) -> None:
    """By the law 1 / sqrt(s), less the even polynomial that makes it vanish smoothly at `reach`.

    `near` has the leaves that reach each of the `rows`, in compressed form.
    """
    (start, cols), scale, one = near, np.float32(reach**-2), np.float32(1)
    for row in rows:
        own, sums = sites[row], out[row]
        for col in cols[start[row] : start[row + 1]]:
            other = sites[col]
            for j in range(LEAF):
                x, y, z, width, charge = other[0, j], other[1, j], other[2, j], other[3, j], charges[col, j]
                for i in range(len(sums)):
                    dx, dy, dz = x - own[0, i], y - own[1, i], z - own[2, i]
                    u = min((dx * dx + dy * dy + dz * dz + width + own[3, i]) * scale, one)
                    smooth = np.float32(15 / 8) - u * (np.float32(10 / 8) - u * np.float32(3 / 8))
                    sums[i] += charge * (one / np.sqrt(u) - smooth)
        for i in range(LEAF):
            sums[i] /= np.float32(reach)


@fast_kernel
def add_squares(
    leaves: np.ndarray, rows: np.ndarray, cols: np.ndarray, sites: np.ndarray, sums: np.ndarray
) -> float:
    """Add the squared elements to sums[0] by row and sums[1] by column; return their sum times distance^2."""
    moment = 0.0
    for n in range(len(leaves)):
        left, right, source, by_column = sites[rows[n]], sites[cols[n]], leaves[n], sums[1, cols[n]]
        for i in range(LEAF):
            x, y, z, by_row = left[0, i], left[1, i], left[2, i], 0.0
            for j in range(len(by_column)):
                dx, dy, dz = x - right[0, j], y - right[1, j], z - right[2, j]
                square = np.float64(source[i, j]) ** 2
                by_row += square
                by_column[j] += square
                moment += square * (dx * dx + dy * dy + dz * dz)
            sums[0, rows[n], i] += by_row
    return moment
