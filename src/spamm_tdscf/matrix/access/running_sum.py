"""A sum whose terms arrive one by one."""

from numpy.typing import DTypeLike

from spamm_tdscf.matrix.spamm import Shape, SpammMatrix, combine
from spamm_tdscf.runtime import ranks

SMALLEST_MERGE = (
    512  # leaves; fewer would not pay for a sum, and more hold memory for every density of a block
)


class RunningSum:
    """Adds up this rank's overlapping terms in order, holding no more of their leaves than the sum has."""

    def __init__(self, shape: Shape, dtype: DTypeLike) -> None:
        self._total, self._waiting = SpammMatrix.zeros(shape, dtype), list[SpammMatrix]()
        self._held = 0
        self.leaves_added = 0

    def add(self, term: SpammMatrix) -> None:
        self._waiting.append(term)
        self._held += len(term.norms)
        self.leaves_added += len(term.norms)
        if self._held > max(SMALLEST_MERGE, len(self._total.norms) / 2):
            self.total()

    def total(self) -> SpammMatrix:
        if self._waiting:
            terms, self._waiting, self._held = [self._total, *self._waiting], [], 0
            with ranks.sharing(None):  # each rank has terms of its own
                self._total = combine([1.0] * len(terms), terms, dtype=self._total.dtype)
        return self._total
