"""Keeps freed memory in the process while a calculation runs.

Nearly every operation makes a new matrix and frees an old one. The C library would hand such large blocks
back to the system, which clears every page again when it is next used.

It is left alone if the user has set `MALLOC_TRIM_THRESHOLD_`, `MALLOC_MMAP_THRESHOLD_` or
`MALLOC_MMAP_MAX_`. The gaps are given back whenever they would raise the peak noticeably, and when a
command nears its limit.
"""

import ctypes
import mmap
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np
from numpy.typing import DTypeLike

TRIM_THRESHOLD, MMAP_THRESHOLD, MMAP_MAX = -1, -3, -4  # glibc's malloc.h
KEEPING = {TRIM_THRESHOLD: -1, MMAP_MAX: 0}
USUAL = {TRIM_THRESHOLD: 64 << 20, MMAP_THRESHOLD: 32 << 20, MMAP_MAX: 65536}  # once large blocks were freed

THREAD_SPARE = 8 << 20
HUGE_BYTES = 4 << 20  # from this size on NumPy too asks for huge pages
# The process may hold this much more than it has ever used: a share, within so many bytes.
SPARE_SHARE, LEAST_SPARE, MOST_SPARE = 0.12, 80e6, 200e6

_calculations: list[None] = []
_ceiling = 0.0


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


@contextmanager
def trimming() -> Iterator[None]:
    """Within the block, a thread that frees an array also gives back the end of its own heap.

    `give_back` cannot reach those ends, of up to 64 MB each.
    """
    if not _calculations:
        yield
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(TRIM_THRESHOLD, THREAD_SPARE)
    try:
        yield
    finally:
        libc.mallopt(TRIM_THRESHOLD, KEEPING[TRIM_THRESHOLD])


def shed(coming: int = 0) -> None:
    """Give back the gaps between the blocks in use, whenever they would raise the process's peak.

    So many bytes are `coming`. They may miss those gaps, and fall into others that were given back before.
    """
    global _ceiling
    if _calculations and _resident() + coming > _ceiling:
        give_back()
        used = _resident() + coming
        _ceiling = max(_ceiling, used + min(max(SPARE_SHARE * used, LEAST_SPARE), MOST_SPARE))


def mapped(count: int, dtype: DTypeLike) -> np.ndarray:
    """Zeros on a page boundary, outside the heap: only the pages that are touched take memory."""
    shed(size := max(count, 1) * np.dtype(dtype).itemsize)
    try:
        pages = mmap.mmap(-1, size, mmap.MAP_PRIVATE)
    except OSError as error:
        raise MemoryError(str(error)) from error
    if hasattr(mmap, "MADV_HUGEPAGE") and len(pages) > HUGE_BYTES:
        with suppress(OSError):  # only advice, which a kernel without huge pages refuses
            pages.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(pages, dtype, count)


def _resident() -> int:
    """Only with glibc, so on Linux. psutil would take several times as long, for every large matrix."""
    with open("/proc/self/statm", "rb", buffering=0) as statistics:
        return int(statistics.read(64).split()[1]) * mmap.PAGESIZE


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
    global _ceiling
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
            _ceiling = 0.0
