"""Many sums of, and dots between, the leaves in one place, while those are in the cache.

Both work in the leaves' own precision, which `like` shows.
"""

from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from spamm_tdscf.kernels.cache import fast_kernel
from spamm_tdscf.kernels.matrix.leafwise import AREA, survives


def _pointer_like(context: Any, like: Any, address: Any) -> Any:
    kind = numba.types.CPointer(like.dtype)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(builder.and_(values[1], values[1].type(-2)), context.get_value_type(kind))

    return kind(like, numba.int64), emit


pointer_like: Any = intrinsic(_pointer_like)


@fast_kernel
def mix_leaves(
    out: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    table: tuple[np.ndarray, np.ndarray, np.ndarray],
    needed: np.ndarray,
    weights: np.ndarray,
    tau: float,
    negligible: float,
) -> None:
    """Fill `out`: for each sum the address of its room, the keys and norms of its leaves, and their count.

    `table` has each place's key, and its operands' addresses and norms. A `negligible` term is left out.
    """
    (rooms, out_keys, out_norms, kept), (keys, addresses, norms) = out, table
    terms, factors = np.empty(weights.shape[1] + 3, np.int64), np.empty(weights.shape[1] + 3, weights.dtype)
    total, zero = np.empty(AREA, weights.dtype), weights.dtype.type(0)
    for place in range(len(keys)):
        for n in range(len(weights)):
            if not needed[place, n]:
                continue
            count = 0
            for k in range(weights.shape[1]):
                if addresses[place, k] and not abs(weights[n, k]) * norms[place, k] <= negligible:
                    terms[count], factors[count] = addresses[place, k], weights[n, k]
                    count += 1
            terms[count : count + 3], factors[count : count + 3], total[:] = terms[0], zero, zero
            for k in range(0, count, 4):
                a, b = pointer_like(total, terms[k]), pointer_like(total, terms[k + 1])
                c, d = pointer_like(total, terms[k + 2]), pointer_like(total, terms[k + 3])
                wa, wb, wc, wd = factors[k], factors[k + 1], factors[k + 2], factors[k + 3]
                for i in range(AREA):
                    total[i] += wa * a[i] + wb * b[i] + wc * c[i] + wd * d[i]
            leaf, square = pointer_like(total, rooms[n] + kept[n] * total.nbytes), zero
            for i in range(AREA):
                leaf[i] = total[i]
                square += total[i] * total[i]
            if survives(np.sqrt(square), tau):
                out_keys[n, kept[n]], out_norms[n, kept[n]] = keys[place], np.sqrt(square)
                kept[n] += 1


@fast_kernel
def add_dots(dots: np.ndarray, xs: np.ndarray, ys: np.ndarray, like: np.ndarray) -> None:
    """`xs` and `ys` are (place, operand) addresses, or zero. Few xs are best: they stay in the cache."""
    present, zero = np.empty(xs.shape[1] + 1, np.int64), like.dtype.type(0)
    for place in range(len(xs)):
        count = 0
        for n in range(xs.shape[1]):
            present[count] = n
            count += xs[place, n] != 0
        present[count] = present[0]
        for m in range(ys.shape[1]):
            y = pointer_like(like, ys[place, m])
            for n in range(0, count if ys[place, m] else 0, 2):
                a, b = (
                    pointer_like(like, xs[place, present[n]]),
                    pointer_like(like, xs[place, present[n + 1]]),
                )
                first = second = zero
                for i in range(AREA):
                    first += a[i] * y[i]
                    second += b[i] * y[i]
                dots[present[n], m] += first
                if n + 1 < count:
                    dots[present[n + 1], m] += second
