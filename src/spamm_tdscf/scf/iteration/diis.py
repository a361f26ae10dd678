"""Pulay's extrapolation of the Fock matrix."""

import numpy as np

from spamm_tdscf.matrix import SpammMatrix, combine, gram

HISTORY = 10
DETAIL = 1e-3  # of a difference's largest leaf


class Diis:
    """Keeps the differences between successive Fock matrices and between their commutators.

    Differences are small, so they are sparse and float32 holds them. They also stay valid when a fresh
    build removes the error that all earlier Fock matrices shared.
    """

    def __init__(self) -> None:
        self.focks: list[SpammMatrix] = []
        self.errors: list[SpammMatrix] = []
        self._last: tuple[SpammMatrix, SpammMatrix] | None = None

    def extrapolate(self, fock: SpammMatrix, error: SpammMatrix) -> SpammMatrix:
        """The combination of this and earlier Fock matrices whose commutator is smallest."""
        if self._last:
            for history, new, old in zip((self.focks, self.errors), (fock, error), self._last):
                del history[: 1 - HISTORY]
                change = combine([1.0, -1.0], [new, old], dtype=np.float32)
                history.append(change.filter(DETAIL * change.peak))
        self._last = fock, error
        if not self.errors:
            return fock
        everything = [*self.errors, error]
        dots = gram(everything, everything)
        lengths = np.sqrt(dots.diagonal()[:-1]) + 1e-3 * error.norm() + 1e-30  # bounds the weights
        normal = dots[:-1, :-1] / np.outer(lengths, lengths)
        np.fill_diagonal(normal, 1 + 1e-6)
        weights = np.linalg.solve(normal, dots[-1, :-1] / lengths) / lengths
        return combine([1.0, *-weights], [fock, *self.focks])

    def interrupt(self) -> None:
        """The next Fock matrix will not share the last one's error."""
        self._last = None
