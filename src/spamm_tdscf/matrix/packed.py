"""A matrix that is only kept for later sums, in as few bits as its threshold needs."""

from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import DTypeLike

from spamm_tdscf.kernels.matrix.leafwise import AREA
from spamm_tdscf.kernels.matrix.packing import choose_widths, pack_leaves
from spamm_tdscf.matrix.distribution.parcel import Parcel
from spamm_tdscf.matrix.pool import spans
from spamm_tdscf.matrix.spamm import Shape, SpammMatrix
from spamm_tdscf.runtime import ledger, ranks
from spamm_tdscf.runtime.ranks import Team
from spamm_tdscf.runtime.threads import for_each

ROUNDING_SHARE = 0.2  # of the threshold: rounding touches every leaf, and dropping only the small ones


class PackedMatrix:
    """Each leaf as 8-bit or 16-bit multiples of its own `scales` entry, or as it was where that is zero.

    Most leaves of a decaying matrix are not far above the threshold. Only a `Stack` reads this form.
    """

    @ledger.activity("algebra")
    def __init__(self, matrix: SpammMatrix, tau: float) -> None:
        matrix = matrix.here()
        leaves, tasks = matrix.leaves.reshape(-1, AREA), spans(count := len(matrix.norms))
        widths, scales = np.empty(count, np.int64), np.empty(count)
        error = ROUNDING_SHARE * tau
        for_each(lambda part: choose_widths(leaves[part], error, widths[part], scales[part]), tasks)
        parcel = Parcel(
            matrix._stored.keys, matrix.norms, scales, widths, np.empty((widths.sum(), AREA), np.uint8)
        )
        self._hold(parcel, matrix.shape, matrix.dtype, matrix.team)
        for_each(lambda part: pack_leaves(leaves[part], self.addresses[part], scales[part]), tasks)

    @classmethod
    def from_parcel(cls, parcel: Parcel, shape: Shape, dtype: DTypeLike, team: Team = ranks.ALONE) -> Self:
        matrix = cls.__new__(cls)
        matrix._hold(parcel, shape, dtype, team)
        return matrix

    def parcel(self) -> Parcel:
        return self._parcel

    def here(self) -> Self:
        """As the current team holds matrices."""
        if self.team.is_like(team := ranks.current()):
            return self
        return self.from_parcel(
            self._parcel.moved(self.team, team, self.shape[0]), self.shape, self.dtype, team
        )

    @cached_property
    def nbytes(self) -> int:
        """On all ranks together."""
        return int(self.team.collect(self._parcel.data.nbytes).sum())

    def __reduce__(self) -> tuple:
        return PackedMatrix.from_parcel, (self._parcel, self.shape, self.dtype)

    def _hold(self, parcel: Parcel, shape: Shape, dtype: DTypeLike, team: Team) -> None:
        self._parcel, self.shape, self.dtype, self.team = parcel, shape, np.dtype(dtype), team
        self.keys, self.norms, self.scales, widths, data = parcel
        self.addresses = data.ctypes.data + AREA * (widths.cumsum() - widths) + (widths == 1)
