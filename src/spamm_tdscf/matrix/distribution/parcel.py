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
        widths = np.concatenate([np.full(len(pool), pool.itemsize) for pool in stored.pools])
        rows = [pool.view(np.uint8).reshape(-1, AREA) for pool in stored.pools]
        data = rows[0] if len(rows) == 1 else np.concatenate(rows)
        return cls(stored.keys, stored.norms, np.zeros(len(widths)), widths, data)

    @classmethod
    def joined(cls, parcels: Sequence["Parcel"]) -> "Parcel":
        return parcels[0] if len(parcels) == 1 else cls(*map(np.concatenate, zip(*parcels)))

    def stored(self, dtype: DTypeLike) -> Stored:
        """Of leaves that are all floats."""
        width = np.dtype(dtype).itemsize
        count = int(np.count_nonzero(is_full := self.widths == width))
        keys, norms, _, _, data = (
            self if is_full[:count].all() else self._of(np.argsort(~is_full, kind="stable"))
        )
        leaves, singles = (
            aligned(part.reshape(-1).view(kind).reshape(-1, LEAF, LEAF))
            for part, kind in zip(np.split(data, [count * width]), (dtype, np.float32))
        )
        return Stored(keys, leaves, norms, singles, float(norms[count:].max()) if len(singles) else np.inf)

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
        owners = holders(team, height, self.keys >> 32)
        return [self._of(owners == rank) for rank in ranks]

    def _of(self, chosen: np.ndarray) -> "Parcel":
        data = self.data[runs((self.widths.cumsum() - self.widths)[chosen], self.widths[chosen])]
        return Parcel(*(part[chosen] for part in self[:-1]), data)  # type: ignore[call-arg]
