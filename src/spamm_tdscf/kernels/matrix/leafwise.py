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


def _integers(context: Any, address: Any) -> Any:
    return _pointer_to(numba.int64)


def _fetch(context: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        prefetch(builder, builder.inttoptr(values[0], POINTER))
        return context.get_dummy_value()

    return numba.void(numba.int64), emit


singles: Any = intrinsic(_singles)
doubles: Any = intrinsic(_doubles)
integers: Any = intrinsic(_integers)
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
def leaf_norms(pool: int, norms: np.ndarray, first: int, end: int) -> None:
    for n in range(first, end):
        norms[n] = np.sqrt(leaf_dot(leaf_at(pool, n), leaf_at(pool, n)))


@kernel
def sum_leaves(
    routine: int,
    targets: np.ndarray,
    norms: np.ndarray,
    runs: np.ndarray,
    addresses: np.ndarray,
    owners: np.ndarray,
    weights: np.ndarray,
    first: int,
    end: int,
) -> None:
    """From `first` to `end`, make a leaf and its norm from each run of terms. Each owner has a weight."""
    lanes, offset = np.empty(CACHE_LINE // 8), runs[first, 0] if first < end else 0
    factors = np.empty(runs[end - 1, 1] - offset if first < end else 0)
    for n in range(len(factors)):
        factors[n] = weights[owners[offset + n]]
    for run in range(first, end):
        at, count = runs[run, 0], runs[run, 1] - runs[run, 0]
        ahead = min(runs[min(run + 1, len(runs) - 1), 0], len(addresses) - count)
        call(
            routine,
            (targets[run], addresses[at:], factors[at - offset :], count, addresses[ahead:], lanes),
        )
        norms[run] = np.sqrt(lanes.sum())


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
def move_leaves(pool: int, moves: np.ndarray) -> None:
    for move in range(len(moves)):
        source, target = singles(leaf_at(pool, moves[move, 0])), singles(leaf_at(pool, moves[move, 1]))
        for n in range(AREA if pool & 1 else 2 * AREA):
            target[n] = source[n]


@kernel
def multiply_vector(
    routines: tuple[int, int], out: np.ndarray, rows: tuple[np.ndarray, ...], vector: np.ndarray
) -> None:
    """`out` += some leaf rows (start, cols, leaves) times `vector`; both are padded to whole leaves."""
    start, cols, leaves = rows
    for row in range(len(start) - 1):
        for entry in range(start[row], start[row + 1]):
            fetch_leaf(leaves[min(entry + 1, len(leaves) - 1)])
            leaf, part = leaves[entry], np.int64(vector.ctypes.data) + 8 * LEAF * cols[entry]
            call(routines[leaf & 1], (np.int64(out.ctypes.data) + 8 * LEAF * row, leaf & -2, part))


@kernel
def measure_lines(routine: int, out: np.ndarray, pool: int, first: int, end: int) -> None:
    call(routine, (out[first:], leaf_at(pool, first) & -2, end - first))


@kernel
def transpose_leaves(routine: int, out: int, pool: int, first: int, end: int) -> None:
    for n in range(first, end):
        fetch_leaf(leaf_at(pool, n + 1))
        call(routine, (leaf_at(out, n) & -2, leaf_at(pool, n) & -2))
