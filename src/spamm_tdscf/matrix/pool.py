"""The aligned pool that holds a matrix's leaves, and how threads fill one."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from spamm_tdscf.kernels.arrays import CACHE_LINE, LEAF
from spamm_tdscf.kernels.matrix.leafwise import AREA, move_leaves
from spamm_tdscf.runtime import budget, heap, ledger
from spamm_tdscf.runtime.threads import for_each

LEAVES_PER_TASK = 512  # fewer would not pay for waking a thread
MOST_TASKS = 64


class Stored(NamedTuple):
    """Leaves in any order. A key is the leaf's row shifted up by 32 bits, plus its column."""

    keys: np.ndarray
    leaves: np.ndarray
    norms: np.ndarray


def leaf_count(size: int) -> int:
    return -(-size // LEAF)


def address(leaves: np.ndarray) -> int:
    """Where the leaves start, with the lowest bit set for float32, as the kernels take them."""
    return leaves.ctypes.data | (leaves.itemsize == 4)


def addresses(leaves: np.ndarray) -> np.ndarray:
    """That of each leaf."""
    return address(leaves) + AREA * leaves.itemsize * np.arange(len(leaves))


def spans(count: int, work: int | None = None) -> list[slice]:
    """Cut `count` items, which touch `work` leaves between them, into tasks."""
    if (tasks := min((count if work is None else work) // LEAVES_PER_TASK, MOST_TASKS, count)) < 2:
        return [slice(0, count)]
    return [slice(*ends) for ends in pairwise(count * n // tasks for n in range(tasks + 1))]


class Pool:
    """Room for `capacity` leaves. Each task fills its own stretch from the front; `close` packs them."""

    def __init__(self, capacity: int, dtype: DTypeLike) -> None:
        budget.require(capacity * AREA * np.dtype(dtype).itemsize)
        if capacity >= LEAVES_PER_TASK:
            heap.shed()
        self._memory = np.empty(capacity * AREA + CACHE_LINE, dtype)
        self._origin = self._memory.ctypes.data
        self._address = self._origin + -self._origin % CACHE_LINE | (self._memory.itemsize == 4)
        self.keys, self.norms = np.empty(capacity, np.int64), np.empty(capacity)

    def stretch(self, first: int) -> tuple[int, np.ndarray, np.ndarray]:
        """The address, keys and norms from leaf `first` on."""
        return self._address + first * AREA * self._memory.itemsize, self.keys[first:], self.norms[first:]

    def leaves(self, count: int) -> np.ndarray:
        skip = -self._origin % CACHE_LINE // self._memory.itemsize
        return self._memory[skip : skip + count * AREA].reshape(count, LEAF, LEAF)

    def close(self, firsts: Sequence[int], counts: Sequence[int]) -> Stored:
        """Fill the gaps between the stretches with the last leaves, and give back the room left over."""
        count = sum(counts)
        ledger.count("leaves", count)
        if count == len(self.keys):
            return Stored(self.keys, self.leaves(count), self.norms)
        if len(counts) > 1:
            used = np.zeros(len(self.keys), bool)
            for first, length in zip(firsts, counts):
                used[first : first + length] = True
            self._move(count + np.flatnonzero(used[count:]), np.flatnonzero(~used[:count]))
        self._memory.resize(count * AREA + CACHE_LINE, refcheck=False)  # no view of it exists yet
        return Stored(self.keys[:count], aligned(self.leaves(count)), self.norms[:count])

    def _move(self, sources: np.ndarray, gaps: np.ndarray) -> None:
        self.keys[gaps], self.norms[gaps] = self.keys[sources], self.norms[sources]
        for_each(lambda span: move_leaves(self._address, sources[span], gaps[span]), spans(len(gaps)))


def aligned(leaves: np.ndarray) -> np.ndarray:
    """The contiguous leaves themselves if they start on a cache line, or else a copy."""
    if not leaves.ctypes.data % CACHE_LINE:
        return leaves
    copy = Pool(len(leaves), leaves.dtype).leaves(len(leaves))
    copy[...] = leaves
    return copy
