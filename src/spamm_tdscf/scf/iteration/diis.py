"""Pulay's extrapolation of the Fock matrix."""

import numpy as np

from spamm_tdscf.matrix import SpammMatrix, combine
from spamm_tdscf.matrix.packed import PackedMatrix
from spamm_tdscf.matrix.stack import Stack

HISTORY = 10  # differences; older ones date from outside the linear regime, and each costs memory
DETAIL = 1e-3  # of a difference's largest leaf; the weights need no more
RIDGE = 1e-6  # keeps the normal equations solvable when two differences are parallel


def packed(difference: SpammMatrix) -> PackedMatrix:
    tau = DETAIL * difference.peak
    return PackedMatrix(difference.filter(tau), tau)


class Diis:
    """Keeps the differences between successive Fock matrices and between their commutators.

    Differences are small, so they are sparse and a few bits hold them. They also stay valid when a fresh
    build removes the error that all earlier Fock matrices shared.
    """

    def __init__(self) -> None:
        self.focks: list[PackedMatrix] = []
        self.errors: list[PackedMatrix] = []
        self._weights = np.empty(0)
        self._last: tuple[SpammMatrix, SpammMatrix] | None = None

    def extrapolate(self, fock: SpammMatrix, error: SpammMatrix) -> SpammMatrix:
        """The combination of this and earlier Fock matrices whose commutator is smallest."""
        if self._last:
            for history, new, old in zip((self.focks, self.errors), (fock, error), self._last):
                del history[: 1 - HISTORY]
                history.append(packed(combine([1.0, -1.0], [new, old], dtype=np.float32)))
        self._last = fock, error
        if not self.errors:
            return fock
        dots = Stack([*self.errors, error]).dots(slice(None), slice(None))
        # The second term bounds the weights.
        lengths = np.sqrt(dots.diagonal()[:-1]) + DETAIL * error.norm() + np.finfo(np.float32).tiny
        normal = dots[:-1, :-1] / np.outer(lengths, lengths)
        np.fill_diagonal(normal, 1 + RIDGE)
        self._weights = np.linalg.solve(normal, dots[-1, :-1] / lengths) / lengths
        return fock - next(Stack(self.focks).combinations(self._weights[None], 0))

    def remainder(self) -> SpammMatrix:
        """The commutator that goes with the last extrapolation."""
        assert self._last
        error, weights = self._last[1], np.append(-self._weights, 1.0)
        return next(Stack([*self.errors, error]).combinations(weights[None], DETAIL * error.peak))

    def interrupt(self) -> None:
        """The next Fock matrix will not share the last one's error."""
        self._last = None
