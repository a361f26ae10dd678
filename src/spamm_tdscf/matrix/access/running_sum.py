"""A sum whose terms arrive one by one."""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from spamm_tdscf.kernels.matrix.accumulation import VACANT, add_leaves, claim_slots
from spamm_tdscf.kernels.matrix.leaf_simd import sum_of_leaves
from spamm_tdscf.matrix.pool import Pool, Stored, addresses
from spamm_tdscf.matrix.spamm import Shape, SpammMatrix
from spamm_tdscf.matrix.summed import summed


class Addend(NamedTuple):
    """Leaves at distinct places. They lie in memory that whoever made them keeps alive."""

    keys: np.ndarray
    addresses: np.ndarray


class RunningSum:
    """Adds up overlapping terms in place, so it never holds more leaves than the sum has."""

    def __init__(self, shape: Shape, dtype: DTypeLike) -> None:
        self._shape, self._dtype = shape, dtype
        self._keys, self._addresses = np.full(1, VACANT), np.zeros(1, np.int64)  # a hash table
        self._chunks = [Pool(0, dtype).close([], [])]
        self._held = self.leaves_added = 0

    def add(self, *terms: Addend) -> None:
        for term in terms:
            self._add(term)

    def _add(self, term: Addend) -> None:
        self._grow(self._held + len(term.keys))
        slots = claim_slots(self._keys, term.keys)
        fresh = self._addresses[slots] == 0
        if count := int(fresh.sum()):
            leaves = Pool(count, self._dtype).leaves(count)
            self._chunks.append(Stored(term.keys[fresh], leaves, np.full(count, np.inf)))
            self._addresses[slots[fresh]] = addresses(leaves)
        add_leaves(sum_of_leaves(), self._addresses[slots], term.addresses, 1.0, fresh)
        self._held, self.leaves_added = self._held + count, self.leaves_added + len(term.keys)

    def finish(self, weight: float = 1.0, tau: float = 0.0, dtype: DTypeLike | None = None) -> SpammMatrix:
        """The total of all ranks' sums, times `weight`, without leaves below tau. This one is then spent."""
        chunks, self._chunks = self._chunks, []
        return summed(chunks, self._shape, weight, tau, dtype)

    def _grow(self, count: int) -> None:
        if 2 * count > len(self._keys):
            used = self._keys != VACANT
            keys, places = self._keys[used], self._addresses[used]
            self._keys = np.full(4 << count.bit_length(), VACANT)
            self._addresses = np.zeros_like(self._keys)
            self._addresses[claim_slots(self._keys, keys)] = places
