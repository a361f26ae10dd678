"""Sums whose terms arrive one by one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from spamm_tdscf.kernels.matrix.accumulation import VACANT, claim_slots
from spamm_tdscf.matrix.pool import Stored, addresses, room_for
from spamm_tdscf.matrix.spamm import Shape, SpammMatrix
from spamm_tdscf.matrix.summed import summed
from spamm_tdscf.matrix.sums import copy_leaves


class Addends(NamedTuple):
    """Leaves at distinct places, for several sums. They lie in memory that whoever made them keeps alive."""

    keys: np.ndarray
    addresses: np.ndarray  # (place, sum); 0 where a sum gets nothing


class RunningSums:
    """Adds up overlapping terms in place, so it never holds more leaves than the sums have."""

    def __init__(self, shape: Shape, dtypes: Sequence[DTypeLike]) -> None:
        self._shape, self._dtypes = shape, dtypes
        self._keys, self._rows = np.full(1, VACANT), np.zeros(1, np.int64)  # a hash table
        self._addresses = np.zeros((1, len(dtypes)), np.int64)  # by those rows, which count from 1
        self._chunks = [[Stored.nothing(dtype)] for dtype in dtypes]
        self._places = self.leaves_added = 0

    def __len__(self) -> int:
        return len(self._dtypes)

    def add(self, terms: Addends, first: int = 0) -> None:
        """To the sums from the `first` on."""
        rows, sums = self._rows_of(terms.keys), slice(first, first + terms.addresses.shape[1])
        targets, present = self._addresses[rows, sums], terms.addresses != 0
        fresh = present & (targets == 0)
        for n in np.flatnonzero(fresh.any(0)).tolist():
            keys = terms.keys[fresh[:, n]]
            leaves = room_for(len(keys), self._dtypes[first + n])
            self._chunks[first + n].append(Stored(keys, leaves, np.full(len(keys), np.inf)))
            targets[fresh[:, n], n] = addresses(leaves)
        self._addresses[rows, sums] = targets
        copy_leaves(targets[present], terms.addresses[present], add=~fresh[present])
        self.leaves_added += int(np.count_nonzero(present))

    def finish(
        self, n: int, weight: float = 1.0, tau: float = 0.0, dtype: DTypeLike | None = None
    ) -> SpammMatrix:
        """The total of all ranks' sum n, times `weight`, without leaves below tau. That one is then spent."""
        chunks, self._chunks[n] = self._chunks[n], []
        return summed(chunks, self._shape, weight, tau, dtype)

    def _rows_of(self, keys: np.ndarray) -> np.ndarray:
        if (most := self._places + len(keys)) >= len(self._addresses):
            self._grow(most)
        slots = claim_slots(self._keys, keys)
        new = slots[self._rows[slots] == 0]
        self._rows[new] = self._places + 1 + np.arange(len(new))
        self._places += len(new)
        return self._rows[slots]

    def _grow(self, count: int) -> None:
        used, size = self._keys != VACANT, 1 << count.bit_length()
        keys, rows = self._keys[used], self._rows[used]
        self._keys, self._rows = np.full(2 * size, VACANT), np.zeros(2 * size, np.int64)
        self._rows[claim_slots(self._keys, keys)] = rows
        self._addresses = np.pad(self._addresses, ((0, size - len(self._addresses)), (0, 0)))
