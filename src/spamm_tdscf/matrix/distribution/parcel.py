"""Leaves of a plain or a packed matrix, in one form that can be cut, sent and joined."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from spamm_tdscf.kernels.arrays import LEAF
from spamm_tdscf.kernels.matrix.leafwise import AREA
from spamm_tdscf.matrix.distribution.rows import holders
from spamm_tdscf.matrix.layout import runs
from spamm_tdscf.matrix.pool import Stored, aligned
from spamm_tdscf.runtime.ranks import Team


class Parcel(NamedTuple):
    """Leaf n has `widths[n]` bytes for each element, and so takes as many rows of `data`."""

    keys: np.ndarray
    norms: np.ndarray
    scales: np.ndarray  # zero for a leaf of floats
    widths: np.ndarray
    data: np.ndarray

    @classmethod
    def of(cls, stored: Stored) -> "Parcel":
        count, data = len(stored.keys), stored.leaves.view(np.uint8).reshape(-1, AREA)
        return cls(stored.keys, stored.norms, np.zeros(count), np.full(count, stored.leaves.itemsize), data)

    @classmethod
    def joined(cls, parcels: Sequence["Parcel"]) -> "Parcel":
        return parcels[0] if len(parcels) == 1 else cls(*map(np.concatenate, zip(*parcels)))

    def stored(self, dtype: DTypeLike) -> Stored:
        """Of leaves that are all floats."""
        return Stored(
            self.keys, aligned(self.data.reshape(-1).view(dtype).reshape(-1, LEAF, LEAF)), self.norms
        )

    def run(self, first: int, end: int) -> "Parcel":
        """Without a copy."""
        data = self.data[self.widths[:first].sum() : self.widths[:end].sum()]
        return Parcel(*(part[first:end] for part in self[:-1]), data)  # type: ignore[call-arg]

    def moved(self, old: Team, new: Team, height: int) -> "Parcel":
        """This rank's rows in the `new` team. If there is no `old` one, each rank has the whole matrix."""
        if not old:
            return self._held_by(new, height, [new.rank])[0]
        return Parcel.joined(new.swap(self._held_by(new, height, range(new.size))))

    def _held_by(self, team: Team, height: int, ranks: Sequence[int]) -> list["Parcel"]:
        owners, starts, parcels = (
            holders(team, height, self.keys >> 32),
            self.widths.cumsum() - self.widths,
            [],
        )
        for own in (owners == rank for rank in ranks):
            data = self.data[runs(starts[own], self.widths[own])]
            parcels.append(Parcel(*(part[own] for part in self[:-1]), data))  # type: ignore[call-arg]
        return parcels
