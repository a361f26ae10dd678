"""Which of the solver's roots the model had foreseen."""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from spamm_tdscf.matrix import SpammMatrix
from spamm_tdscf.matrix.functions.gaps import ROUGH_TAU
from spamm_tdscf.matrix.packed import PackedMatrix
from spamm_tdscf.matrix.stack import Stack
from spamm_tdscf.response.model.guess import BEYOND, Starts
from spamm_tdscf.response.subspace import Subspace

INSIDE = 0.6  # a root with less than this of its weight among some vectors descends from others


class Surprises(NamedTuple):
    strays: int = 0  # the model ranked them too high, or they came from the frontier orbitals
    intruders: int = 0  # they grew out of noise


class Foresight:
    """Keeps a rough copy of the starts. Those of a random guess foresee nothing."""

    def __init__(self, starts: Starts, dtype: DTypeLike) -> None:
        self._dtype, self._known = dtype, list[PackedMatrix]()
        for dual in starts.contenders + starts.spares if starts.contenders else []:
            self.add(dual[0])
        self._contenders = len(starts.contenders)
        self._expected = max(len(self._known) - BEYOND, self._contenders)

    def add(self, x: SpammMatrix) -> None:
        self._known.append(PackedMatrix(x.astype(self._dtype), ROUGH_TAU))

    def are_noisy(self, space: Subspace, weights: np.ndarray) -> np.ndarray:
        """For each combination, whether it descends from a start with much noise."""
        return _are_outside(space, weights, self._known[: self._contenders])

    def surprises(self, space: Subspace, weights: np.ndarray) -> Surprises:
        if not self._contenders:
            return Surprises()
        unexpected = weights[_are_outside(space, weights, self._known[: self._expected])]
        intruders = int(_are_outside(space, unexpected, self._known).sum())
        return Surprises(len(unexpected) - intruders, intruders)


def _are_outside(space: Subspace, weights: np.ndarray, known: list[PackedMatrix]) -> np.ndarray:
    """For each combination, whether much of its first channel lies outside the span of those `known`."""
    if not (known and len(weights)):
        return np.ones(len(weights), bool)
    stack, weights = Stack([*(dual[0] for dual in space.vectors), *known]), weights[:, 0]
    others, own = np.split(stack.dots(slice(-len(known), None), slice(None)), [-len(known)], axis=1)
    overlaps = weights @ others.T
    inside = (overlaps @ np.linalg.pinv(own, ROUGH_TAU) * overlaps).sum(1)
    return inside < INSIDE * (weights @ space.metric[0] * weights).sum(1)
