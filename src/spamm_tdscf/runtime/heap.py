"""Keeps freed memory in the process while a calculation runs.

Nearly every operation makes a new matrix and frees an old one. The C library would hand such large blocks
back to the system, which clears every page again when it is next used.
"""

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager

TRIM_THRESHOLD, MMAP_THRESHOLD, MMAP_MAX = -1, -3, -4  # glibc's malloc.h
KEEPING = {TRIM_THRESHOLD: -1, MMAP_MAX: 0}
USUAL = {TRIM_THRESHOLD: 64 << 20, MMAP_THRESHOLD: 32 << 20, MMAP_MAX: 65536}  # once large blocks were freed

_calculations: list[None] = []


class _Usage(ctypes.Structure):
    """glibc's mallinfo2"""

    _fields_ = (("other", ctypes.c_size_t * 8), ("freed", ctypes.c_size_t), ("top", ctypes.c_size_t))


def freed() -> int:
    """The bytes that wait to be used again, or 0 where the C library does not say."""
    if not hasattr(libc := ctypes.CDLL(None), "mallinfo2"):
        return 0
    libc.mallinfo2.restype = _Usage
    return libc.mallinfo2().freed


def give_back() -> None:
    """Afterwards the process holds only the pages that it uses."""
    if hasattr(libc := ctypes.CDLL(None), "malloc_trim"):
        libc.malloc_trim(0)


def _is_tuned_by_user() -> bool:
    """glibc cannot be asked for its settings, so the environment is: mallopt(3) names the variables."""
    tunables = os.environ.get("GLIBC_TUNABLES", "")
    return any(
        f"MALLOC_{name.upper()}_" in os.environ or f"glibc.malloc.{name}=" in tunables
        for name in ("trim_threshold", "mmap_threshold", "mmap_max")
    )


@contextmanager
def recycling() -> Iterator[None]:
    """The last block to end gives the memory back. Only glibc has these settings; the user's stand."""
    if _is_tuned_by_user() or not hasattr(libc := ctypes.CDLL(None), "gnu_get_libc_version"):
        yield
        return
    _calculations.append(None)
    for setting in KEEPING.items():
        libc.mallopt(*setting)
    try:
        yield
    finally:
        _calculations.pop()
        if not _calculations:
            for setting in USUAL.items():
                libc.mallopt(*setting)
            give_back()
