"""Leaves as whole multiples of a scale. The lowest bit of such a leaf's address is set for 8 bits, not 16."""

from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from spamm_tdscf.kernels.cache import fast_kernel
from spamm_tdscf.kernels.matrix.leafwise import AREA

ERROR_PER_STEP = np.sqrt(AREA / 12)  # the norm of a leaf of rounding errors
LARGEST_8, LARGEST_16 = 127, 32767


def _pointer_like(context: Any, like: Any, address: Any) -> Any:
    kind = numba.types.CPointer(getattr(like, "dtype", like))

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(builder.and_(values[1], values[1].type(-2)), context.get_value_type(kind))

    return kind(like, numba.int64), emit


pointer_like: Any = intrinsic(_pointer_like)


@fast_kernel
def choose_widths(leaves: np.ndarray, error: float, widths: np.ndarray, scales: np.ndarray) -> None:
    """The fewest bytes for each element that keep a leaf's error within `error`."""
    step = error / ERROR_PER_STEP
    for n in range(len(leaves)):
        over_8 = over_16 = 0
        for i in range(AREA):
            over_8 += not abs(leaves[n, i]) < LARGEST_8 * step
            over_16 += not abs(leaves[n, i]) < LARGEST_16 * step
        widths[n] = leaves.itemsize if over_16 else 2 if over_8 else 1
        scales[n] = 0 if over_16 else step


@fast_kernel
def pack_leaves(leaves: np.ndarray, addresses: np.ndarray, scales: np.ndarray) -> None:
    for n in range(len(leaves)):
        leaf, inverse = leaves[n], leaves.dtype.type(1 / scales[n] if scales[n] else 0)
        whole, narrow = pointer_like(leaves, addresses[n]), pointer_like(np.int8(0), addresses[n])
        wide = pointer_like(np.int16(0), addresses[n])
        if not scales[n]:
            for i in range(AREA):
                whole[i] = leaf[i]
        elif addresses[n] & 1:
            for i in range(AREA):
                narrow[i] = np.int32(np.rint(inverse * leaf[i]))
        else:
            for i in range(AREA):
                wide[i] = np.int32(np.rint(inverse * leaf[i]))


@fast_kernel
def unpacked(address: int, scale: float, room: np.ndarray) -> int:
    """The address of a leaf as floats: its own, or that of `room`."""
    if not scale:
        return address
    narrow, wide, step = (
        pointer_like(np.int8(0), address),
        pointer_like(np.int16(0), address),
        room.dtype.type(scale),
    )
    if address & 1:
        for i in range(AREA):
            room[i] = step * room.dtype.type(narrow[i])
    else:
        for i in range(AREA):
            room[i] = step * room.dtype.type(wide[i])
    return int(np.int64(room.ctypes.data))
