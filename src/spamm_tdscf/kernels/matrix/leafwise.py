"""Work on whole leaves: sums, norms, dots, transposes.

Leaves are known by tagged address, the lowest bit set for float32. So operands of either precision, from
any number of matrices, go through one compiled kernel without being copied.
"""

from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from spamm_tdscf.kernels.arrays import CACHE_LINE, LEAF
from spamm_tdscf.kernels.cache import fast_kernel, kernel
from spamm_tdscf.kernels.simd.native import POINTER, call, prefetch

AREA = LEAF * LEAF


def _pointer_to(scalar: Any) -> Any:
    kind = numba.types.CPointer(scalar)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        untagged = builder.and_(values[0], values[0].type(-2))
        return builder.inttoptr(untagged, context.get_value_type(kind))

    return kind(numba.int64), emit


def _singles(context: Any, address: Any) -> Any:
    return _pointer_to(numba.float32)


def _doubles(context: Any, address: Any) -> Any:
    return _pointer_to(numba.float64)


def _fetch(context: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        prefetch(builder, builder.inttoptr(values[0], POINTER))
        return context.get_dummy_value()

    return numba.void(numba.int64), emit


singles: Any = intrinsic(_singles)
doubles: Any = intrinsic(_doubles)
fetch: Any = intrinsic(_fetch)


@kernel
def fetch_leaf(leaf: int) -> None:
    """Leaves are met out of order, and each is too short for the CPU to see that it is read in sequence."""
    for offset in range(0, 4 * AREA if leaf & 1 else 8 * AREA, CACHE_LINE):
        fetch(leaf + offset)


@kernel
def leaf_at(pool: int, place: int) -> int:
    return pool + place * (4 * AREA if pool & 1 else 8 * AREA)


@fast_kernel
def leaf_dot(x: int, y: int) -> float:
    total = 0.0
    if x & 1 and y & 1:
        for n in range(AREA):
            total += np.float64(singles(x)[n]) * np.float64(singles(y)[n])
    elif x & 1 or y & 1:
        narrow, wide = (x, y) if x & 1 else (y, x)
        for n in range(AREA):
            total += singles(narrow)[n] * doubles(wide)[n]
    else:
        for n in range(AREA):
            total += doubles(x)[n] * doubles(y)[n]
    return total


@kernel
def survives(norm: float, tau: float) -> bool:
    """Zero leaves never do; NaN always does, so that it cannot vanish unseen."""
    return not (norm < tau or norm == 0)


@fast_kernel
def leaf_norms(pool: int, norms: np.ndarray) -> None:
    for n in range(len(norms)):
        norms[n] = np.sqrt(leaf_dot(leaf_at(pool, n), leaf_at(pool, n)))


@kernel
def group_leaves(keys: np.ndarray, bounds: np.ndarray, tau: float) -> np.ndarray:
    """The (first, end) of each run of equal keys whose bounds add up to tau or more."""
    runs = np.empty((len(keys), 2), np.int64)
    count, first, total = 0, 0, 0.0
    for n in range(len(keys)):
        total += bounds[n]
        if n + 1 == len(keys) or keys[n + 1] != keys[n]:
            if survives(total, tau):
                runs[count, 0], runs[count, 1] = first, n + 1
                count += 1
            first, total = n + 1, 0.0
    return runs[:count]


@kernel
def sum_leaves(
    routine: int,
    pool: int,
    keys: np.ndarray,
    norms: np.ndarray,
    runs: np.ndarray,
    terms: tuple[np.ndarray, np.ndarray, np.ndarray],
    tau: float,
) -> int:
    """Add up each run of `terms` (keys, addresses, weights); returns how many leaves it kept."""
    term_keys, addresses, weights = terms
    lanes, kept = np.empty(CACHE_LINE // 8), 0
    for run in range(len(runs)):
        first, count = runs[run, 0], runs[run, 1] - runs[run, 0]
        ahead = min(runs[min(run + 1, len(runs) - 1), 0], len(addresses) - count)
        call(
            routine,
            (leaf_at(pool, kept), addresses[first:], weights[first:], count, addresses[ahead:], lanes),
        )
        square = lanes.sum()
        if survives(np.sqrt(square), tau):
            keys[kept], norms[kept] = term_keys[runs[run, 0]], np.sqrt(square)
            kept += 1
    return kept


@kernel
def dot_leaves(
    dots: np.ndarray, runs: np.ndarray, addresses: np.ndarray, owners: np.ndarray, one_set: bool
) -> None:
    """Add the dots within each run. Owners count the rows of `dots`, then its columns unless `one_set`."""
    skip, ahead = 0 if one_set else len(dots), 0
    for run in range(len(runs)):
        for x in range(runs[run, 0], runs[run, 1]):
            if owners[x] < len(dots):
                for y in range(x, runs[run, 1]):
                    if owners[y] >= skip:
                        ahead = max(ahead, y + 1)
                        if ahead < runs[min(run + 1, len(runs) - 1), 1]:
                            fetch_leaf(addresses[ahead])
                            ahead += 1
                        dots[owners[x], owners[y] - skip] += leaf_dot(addresses[x], addresses[y])


@kernel
def move_leaves(pool: int, sources: np.ndarray, targets: np.ndarray) -> None:
    for move in range(len(sources)):
        source, target = singles(leaf_at(pool, sources[move])), singles(leaf_at(pool, targets[move]))
        for n in range(AREA if pool & 1 else 2 * AREA):
            target[n] = source[n]


@kernel
def multiply_vector(
    routine: int, out: np.ndarray, pool: int, rows: tuple[np.ndarray, ...], vector: np.ndarray
) -> None:
    """`out` += some leaf rows (start, cols, places) times `vector`; both are padded to whole leaves."""
    start, cols, places = rows
    for row in range(len(start) - 1):
        for entry in range(start[row], start[row + 1]):
            fetch_leaf(leaf_at(pool, places[min(entry + 1, len(places) - 1)]))
            part = np.int64(vector.ctypes.data) + 8 * LEAF * cols[entry]
            call(
                routine, (np.int64(out.ctypes.data) + 8 * LEAF * row, leaf_at(pool, places[entry]) & -2, part)
            )


@kernel
def measure_lines(routine: int, out: np.ndarray, pool: int) -> None:
    call(routine, (out, pool & -2, len(out)))


@kernel
def transpose_leaves(routine: int, out: int, pool: int, count: int) -> None:
    for n in range(count):
        fetch_leaf(leaf_at(pool, n + 1))
        call(routine, (leaf_at(out, n) & -2, leaf_at(pool, n) & -2))
