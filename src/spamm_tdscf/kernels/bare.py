"""Decorators for kernels that allocate nothing, and so need no reference counts.

Numba otherwise counts, with an atomic instruction, every array in a tuple each time that the tuple is passed
or read. That can cost more than the work in a small function, and takes long to compile.
"""

from collections.abc import Callable
from typing import Any

from numba.extending import register_jitable

from spamm_tdscf.kernels.cache import FAST_MATH, _compiled

OPTIONS = {"_nrt": False, "no_cfunc_wrapper": True, "fastmath": FAST_MATH}


def bare_kernel(function: Callable) -> Any:
    """A `fast_kernel` that allocates nothing."""
    return _compiled(function, **OPTIONS)


def inner(function: Callable) -> Any:
    """A function that allocates nothing and is compiled into the kernels that call it."""
    return register_jitable(error_model="numpy", **OPTIONS)(function)
