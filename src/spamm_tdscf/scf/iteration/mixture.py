"""The mixture of earlier densities with the lowest energy: ADIIS, by Hu and Yang."""

import numpy as np

from spamm_tdscf.matrix import SpammMatrix, combine
from spamm_tdscf.matrix.packed import PackedMatrix
from spamm_tdscf.matrix.stack import Stack
from spamm_tdscf.scf.iteration.diis import HISTORY, packed

SWING = 0.3  # a residual that rises above this is no mere overshoot, which DIIS mends as well
FAR = 0.1  # below this residual, DIIS is the better guide
MOST_TRANSFERS = 200  # of weight between two densities; each lowers the energy, so fewer only help less


class Mixture:
    """While electrons swing between orbitals, a small commutator says little, but a low energy does.

    It keeps the differences between successive cycles, from the first swing on.
    """

    def __init__(self) -> None:
        self._steps: list[PackedMatrix] = []
        self._changes: list[PackedMatrix] = []
        self._last: tuple[SpammMatrix, SpammMatrix, float] | None = None

    def lowest_fock(self, density: SpammMatrix, fock: SpammMatrix, residual: float) -> SpammMatrix | None:
        """That of the best mixture, by the energy's parabola about this density. None if DIIS will do."""
        last, self._last = self._last, (density, fock, residual)
        if last is None or not (self._steps or residual > max(last[2], SWING)):
            return None
        for history, new, old in zip((self._steps, self._changes), (density, fock), last[:2]):
            del history[: 1 - HISTORY]
            history.append(packed(combine([1.0, -1.0], [new, old], dtype=np.float32)))
        if residual < FAR:
            return None
        count = len(self._steps)
        dots = Stack([*self._steps, *self._changes, fock]).dots(slice(count), slice(count, None))
        back = -np.triu(np.ones((count + 1, count)))  # the steps from the present density to each
        curvature = back @ dots[:, :-1] @ back.T
        shares = lowest_shares(2 * back @ dots[:, -1], (curvature + curvature.T) / 2)
        return fock + next(Stack(self._changes).combinations((shares @ back)[None], 0))


def lowest_shares(slope: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """A minimum of c.slope + c.curvature.c for shares c that sum to 1, below that of any one share alone."""
    shares = np.eye(len(slope))[np.argmin(slope + curvature.diagonal())]
    for _ in range(MOST_TRANSFERS):
        gradient = slope + 2 * curvature @ shares
        giver, taker = np.where(shares > 0, gradient, -np.inf).argmax(), gradient.argmin()
        if (gain := gradient[giver] - gradient[taker]) <= 0:
            break
        bend = 2 * (curvature[giver, giver] + curvature[taker, taker] - 2 * curvature[giver, taker])
        moved = gain / bend if gain < bend * shares[giver] else shares[giver]
        shares[[giver, taker]] += -moved, moved
    return shares
