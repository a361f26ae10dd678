"""The aligned pool that holds a matrix's leaves, and how threads fill one."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from spamm_tdscf.kernels.arrays import CACHE_LINE, LEAF
from spamm_tdscf.kernels.matrix.keys import close_gaps, number_keys, sorting_order
from spamm_tdscf.kernels.matrix.leafwise import AREA, move_leaves
from spamm_tdscf.runtime import budget, heap, ledger
from spamm_tdscf.runtime.threads import cuts, for_each

LEAVES_PER_TASK = 512  # fewer would not pay for waking a thread
LONGEST_TASK = 20_000  # leaves; between two tasks, threads that have become free can join
MOST_TASKS = 64
SINGLE_RANGE = 2.5e5  # times a threshold; what is smaller goes in float32, and rounds by less than half of it
SMALLEST_SINGLE = 1e-20  # well within float32's range, like its inverse
NO_SINGLES = np.empty((0, LEAF, LEAF), np.float32)


class Stored(NamedTuple):
    """Leaves in any order. A key is the leaf's row shifted up by 32 bits, plus its column.

    The `leaves` have the matrix's precision, and the `singles` follow them. Those hold what is `faint`: so
    near the threshold at which it was made that float32 loses nothing. Most of a large matrix is.
    """

    keys: np.ndarray
    leaves: np.ndarray
    norms: np.ndarray
    singles: np.ndarray = NO_SINGLES
    faint: float = math.inf  # infinite where no threshold is known

    @classmethod
    def nothing(cls, dtype: DTypeLike) -> "Stored":
        return cls(np.empty(0, np.int64), room_for(0, dtype), np.empty(0))

    @property
    def pools(self) -> tuple[np.ndarray, ...]:
        return (self.leaves, self.singles) if len(self.singles) else (self.leaves,)

    def addresses(self) -> np.ndarray:
        if not len(self.singles):
            return addresses(self.leaves)
        return np.concatenate([addresses(self.leaves), addresses(self.singles)])


def fits_single(faint: float) -> bool:
    return SMALLEST_SINGLE < faint < 1 / SMALLEST_SINGLE


def leaf_count(size: int) -> int:
    return -(-size // LEAF)


def distinct_keys(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sorted, and the place of each of the `keys` among them."""
    return number_keys(keys, sorting_order(keys))


def address(leaves: np.ndarray) -> int:
    """Where the leaves start, with the lowest bit set for float32, as the kernels take them."""
    return leaves.ctypes.data | (leaves.itemsize == 4)


def addresses(leaves: np.ndarray) -> np.ndarray:
    """That of each leaf."""
    return _in_a_row(address(leaves), len(leaves))


def _in_a_row(first: int, count: int) -> np.ndarray:
    step = AREA * (4 if first & 1 else 8)
    return np.arange(first, first + count * step, step)


def spans(count: int, work: int | None = None) -> list[slice]:
    """Cut `count` items, which touch `work` leaves between them, for the threads that are free now."""
    if (work := count if work is None else work) < 2 * LEAVES_PER_TASK:
        return [slice(0, count)]
    ends = [end * count // work for end in cuts(work, LEAVES_PER_TASK, LONGEST_TASK)]
    return [slice(first, end) for first, end in pairwise(ends) if first < end]


def fixed_spans(count: int, work: int) -> list[slice]:
    """The same on any number of threads, for results that are summed over the tasks."""
    if (tasks := min(work // LEAVES_PER_TASK, MOST_TASKS, count)) < 2:
        return [slice(0, count)]
    return [slice(*ends) for ends in pairwise(count * n // tasks for n in range(tasks + 1))]


class Pool:
    """Room for leaves, with their `keys` and `norms`. Each has its place, whichever thread fills it."""

    def __init__(self, capacity: int, dtype: DTypeLike) -> None:
        self._memory, self._origin = _allocated(capacity, dtype)
        self.address = self._origin + -self._origin % CACHE_LINE | (self._memory.itemsize == 4)
        self.keys, self.norms, self.dropped = np.empty(capacity, np.int64), np.empty(capacity), 0.0

    def addresses(self) -> np.ndarray:
        return _in_a_row(self.address, len(self.keys))

    def close(self, tau: float, faint: float = math.inf) -> Stored:
        """The last leaves take the places of those below tau, whose squared norm is then `dropped`."""
        count, self.dropped, moves = close_gaps(self.keys, self.norms, tau)
        ledger.count("leaves", count)
        if count == len(self.keys):
            return Stored(self.keys, _leaves_in(self._memory, self._origin, count), self.norms, faint=faint)
        if len(moves):
            for_each(lambda span: move_leaves(self.address, moves[span]), spans(len(moves)))
        self._memory.resize(count * AREA + CACHE_LINE, refcheck=False)  # no view of it exists yet
        leaves = aligned(_leaves_in(self._memory, self._origin, count))
        return Stored(self.keys[:count], leaves, self.norms[:count], faint=faint)


class MixedPool:
    """The same in float64, but for the places that are marked as single."""

    def __init__(self, is_single: np.ndarray) -> None:
        self._places = np.flatnonzero(~is_single), np.flatnonzero(is_single)
        self._pools = [Pool(len(at), dtype) for at, dtype in zip(self._places, (np.float64, np.float32))]
        self.keys, self.norms, self.dropped = (
            np.empty(len(is_single), np.int64),
            np.empty(len(is_single)),
            0.0,
        )

    def addresses(self) -> np.ndarray:
        table = np.empty(len(self.keys), np.int64)
        for at, pool in zip(self._places, self._pools):
            table[at] = pool.addresses()
        return table

    def close(self, tau: float, faint: float) -> Stored:
        for at, pool in zip(self._places, self._pools):
            pool.keys[:], pool.norms[:] = self.keys[at], self.norms[at]
        doubles, singles = (pool.close(tau) for pool in self._pools)
        self.dropped = sum(pool.dropped for pool in self._pools)
        keys, norms = np.append(doubles.keys, singles.keys), np.append(doubles.norms, singles.norms)
        return Stored(keys, doubles.leaves, norms, singles.leaves, faint)


def pool_for(sizes: np.ndarray, faint: float, dtype: DTypeLike) -> Pool | MixedPool:
    """For leaves of about these sizes."""
    if np.dtype(dtype).itemsize == 8 and fits_single(faint) and (is_single := sizes < faint).any():
        return MixedPool(is_single)
    return Pool(len(sizes), dtype)


def _allocated(count: int, dtype: DTypeLike) -> tuple[np.ndarray, int]:
    """Memory in which so many leaves can start on a cache line, and its address."""
    budget.require(size := count * AREA * np.dtype(dtype).itemsize)
    if count >= LEAVES_PER_TASK:
        heap.shed(size)
    memory = np.empty(count * AREA + CACHE_LINE, dtype)
    return memory, memory.ctypes.data


def _leaves_in(memory: np.ndarray, origin: int, count: int) -> np.ndarray:
    skip = -origin % CACHE_LINE // memory.itemsize
    return memory[skip : skip + count * AREA].reshape(count, LEAF, LEAF)


def room_for(count: int, dtype: DTypeLike) -> np.ndarray:
    return _leaves_in(*_allocated(count, dtype), count)


def aligned(leaves: np.ndarray) -> np.ndarray:
    """The contiguous leaves themselves if they start on a cache line, or else a copy."""
    if not leaves.ctypes.data % CACHE_LINE:
        return leaves
    copy = room_for(len(leaves), leaves.dtype)
    copy[...] = leaves
    return copy
