"""Many sums of, and dots between, the leaves in one place, while those are in the cache.

Both work in the leaves' own precision. A table has a row for each place and a column for each operand.
"""

import numpy as np

from spamm_tdscf.kernels.cache import fast_kernel
from spamm_tdscf.kernels.matrix.leafwise import AREA
from spamm_tdscf.kernels.matrix.packing import pointer_like, unpacked


@fast_kernel
def mix_leaves(
    pools: np.ndarray,
    out_norms: np.ndarray,
    slots: np.ndarray,
    table: tuple[np.ndarray, np.ndarray, np.ndarray],
    weights: np.ndarray,
    negligible: float,
) -> None:
    """Sum n at a place goes to leaf `slots[place, n]` of `pools[n]`, unless that is negative.

    `table` has the operands' addresses, scales and norms. A `negligible` term is left out.
    """
    addresses, scales, norms = table
    terms, factors = np.empty(weights.shape[1] + 3, np.int64), np.empty(weights.shape[1] + 3, weights.dtype)
    total, zero = np.empty(AREA, weights.dtype), weights.dtype.type(0)
    room, ready = np.empty((weights.shape[1], AREA), weights.dtype), np.empty(weights.shape[1], np.int64)
    for place in range(len(slots)):
        ready[:] = 0
        for n in range(len(weights)):
            if slots[place, n] < 0:
                continue
            count = 0
            for k in range(weights.shape[1]):
                if addresses[place, k] and not abs(weights[n, k]) * norms[place, k] <= negligible:
                    if not ready[k]:
                        ready[k] = unpacked(addresses[place, k], scales[place, k], room[k])
                    terms[count], factors[count] = ready[k], weights[n, k]
                    count += 1
            terms[count : count + 3], factors[count : count + 3], total[:] = terms[0], zero, zero
            for k in range(0, count, 4):
                a, b = pointer_like(total, terms[k]), pointer_like(total, terms[k + 1])
                c, d = pointer_like(total, terms[k + 2]), pointer_like(total, terms[k + 3])
                wa, wb, wc, wd = factors[k], factors[k + 1], factors[k + 2], factors[k + 3]
                for i in range(AREA):
                    total[i] += wa * a[i] + wb * b[i] + wc * c[i] + wd * d[i]
            leaf, square = pointer_like(total, (pools[n] & -2) + slots[place, n] * total.nbytes), zero
            for i in range(AREA):
                leaf[i] = total[i]
                square += total[i] * total[i]
            out_norms[place, n] = np.sqrt(square)


@fast_kernel
def add_dots(
    dots: np.ndarray, left: tuple[np.ndarray, ...], right: tuple[np.ndarray, ...], room: np.ndarray
) -> None:
    """Each side is tables of addresses and scales. `room` has a leaf for each left operand, and one more."""
    (xs, x_scales), (ys, y_scales), zero = left, right, room.dtype.type(0)
    present, ready = np.empty(xs.shape[1], np.int64), np.empty(xs.shape[1] + 1, np.int64)
    for place in range(len(xs)):
        count = 0
        for n in range(xs.shape[1]):
            if xs[place, n]:
                present[count], ready[count] = n, unpacked(xs[place, n], x_scales[place, n], room[n])
                count += 1
        ready[count] = ready[0]
        for m in range(ys.shape[1] if count else 0):
            y = pointer_like(room, unpacked(ys[place, m], y_scales[place, m], room[-1]))
            for n in range(0, count if ys[place, m] else 0, 2):
                a, b, first, second = (
                    pointer_like(room, ready[n]),
                    pointer_like(room, ready[n + 1]),
                    zero,
                    zero,
                )
                for i in range(AREA):
                    first += a[i] * y[i]
                    second += b[i] * y[i]
                dots[present[n], m] += first
                if n + 1 < count:
                    dots[present[n + 1], m] += second
