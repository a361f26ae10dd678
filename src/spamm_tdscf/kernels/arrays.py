"""Array helpers shared by the kernels."""

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from spamm_tdscf.kernels.cache import kernel

LEAF = 32  # rows and columns of a matrix leaf
CACHE_LINE = 64


@kernel
def aligned_empty(count: int, dtype: Any) -> np.ndarray:
    """A flat array that starts on a cache line: a vector load that straddles two costs double."""
    raw = np.empty(count + CACHE_LINE, dtype)
    skip = np.int64((CACHE_LINE - raw.ctypes.data % CACHE_LINE) % CACHE_LINE) // raw.itemsize
    return raw[skip : skip + count]


def aligned_array(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """The same outside kernels, where a call into one would hand the GIL to another thread."""
    size = math.prod(shape)
    memory = np.empty(size + CACHE_LINE, dtype)
    return memory[-memory.ctypes.data % CACHE_LINE // memory.itemsize :][:size].reshape(shape)
