"""K p - z q = d and T q - z p = 0 in one real subspace, for every complex frequency z and field d."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from spamm_tdscf.matrix import SpammMatrix
from spamm_tdscf.matrix.packed import PackedMatrix
from spamm_tdscf.matrix.spamm import CULLING
from spamm_tdscf.matrix.stack import Stack
from spamm_tdscf.response.duals import Dual, PackedDual
from spamm_tdscf.response.subspace import Ritz, Subspace

SPINS_AND_SIDES = 4  # alpha = 4 d . p: two spins, and X and Y


class Poles(NamedTuple):
    """A polarizability as a function of z. Only the poles that shape the curve are close to true roots."""

    static: np.ndarray  # (field, field)
    omega: np.ndarray
    moments: np.ndarray  # (pole, field): d . p

    def dispersion(self, z: np.ndarray) -> np.ndarray:
        """(frequency, pole): what each adds to its static share."""
        squares = z[:, None] ** 2
        return squares / (self.omega * (self.omega**2 - squares))

    def __call__(self, z: np.ndarray) -> np.ndarray:
        strengths = self.moments[:, :, None] * self.moments[:, None]
        return self.static + SPINS_AND_SIDES * np.tensordot(self.dispersion(z), strengths, 1)


class FieldSpace(Subspace):
    """It also keeps the dots of all that a residual is made of, so a residual's length needs no amplitude.

    Weights are (frequency, field, channel, vector), and complex.
    """

    def __init__(self, fields: Sequence[SpammMatrix], tau: float) -> None:
        super().__init__(2, tau, fields[0].dtype)
        self.fields = list(fields)
        self._measure_afresh()

    def extend(self, duals: Sequence[Dual | PackedDual], images: Iterable[Dual | PackedDual]) -> None:
        super().extend(duals, images)
        self._measure()

    def collapse(self, wanted: Sequence[np.ndarray]) -> None:
        super().collapse(wanted)
        self._measure_afresh()

    def solve(self, found: Ritz, z: np.ndarray) -> tuple[Poles, np.ndarray]:
        """The reduced problem's polarizability, and its solutions' weights at `z`."""
        scale = self.inverse_lengths()[0]
        stiffness = self.energy[0] * np.outer(scale, scale)
        static = (self._sources * scale) @ np.linalg.pinv(stiffness, 1e-10, hermitian=True) * scale
        moments = found.weights[:, 0] @ self._sources.T
        poles = Poles(SPINS_AND_SIDES * static @ self._sources.T, found.omega, moments)
        p = static + (poles.dispersion(z)[:, None] * moments.T) @ found.weights[:, 0]
        q = ((z[:, None] / (found.omega**2 - z[:, None] ** 2))[:, None] * moments.T) @ found.weights[:, 1]
        return poles, np.stack([p, q], axis=2)

    def solution_squares(self, weights: np.ndarray) -> np.ndarray:
        """(frequency, field): p* . p + q* . q"""
        parts = (weights[:, :, c] @ metric * weights[:, :, c].conj() for c, metric in enumerate(self.metric))
        return np.sum([part.real.sum(2) for part in parts], axis=0)

    def residual_factors(self, z: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(frequency, field, channel, term) of d - K p + z q and z p - T q."""
        count = len(self.fields)
        factors = np.zeros((*weights.shape[:3], count + 2 * len(self)), complex)
        factors[:, :, 0, :count] = np.eye(count)
        factors[..., count::2] = -weights
        factors[..., count + 1 :: 2] = z[:, None, None, None] * weights[:, :, ::-1]
        return factors

    def residual_squares(self, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """r* . r of each residual, and r . r, whose phase tells where its largest real part lies."""
        times_dots = np.stack([factors[:, :, c] @ dots for c, dots in enumerate(self._dots)], axis=2)
        return abs((times_dots * factors.conj()).sum((2, 3))), (times_dots * factors).sum((2, 3))

    def residuals(self, factors: np.ndarray) -> Iterator[Dual]:
        """One for each real (channel, term) array of factors."""
        stacks = (Stack(self._terms(c)) for c in range(2))
        return zip(*(stack.combinations(factors[:, c], CULLING * self.tau) for c, stack in enumerate(stacks)))

    def _terms(self, channel: int) -> list[SpammMatrix | PackedMatrix]:
        pairs = ((image[channel], dual[1 - channel]) for image, dual in zip(self.images, self.vectors))
        return [*self.fields, *(x for pair in pairs for x in pair)]

    def _measure_afresh(self) -> None:
        self._dots, self._sources = np.zeros((2, 0, 0)), np.zeros((len(self.fields), 0))
        self._measure()

    def _measure(self) -> None:
        old, count = self._dots.shape[1], len(self.fields)
        if not (more := count + 2 * len(self) - old):
            return
        self._dots = np.pad(self._dots, ((0, 0), (0, more), (0, more)))
        for channel, dots in enumerate(self._dots):
            rows = Stack(self._terms(channel)).dots(slice(old, None), slice(None))
            dots[old:], dots[:, old:] = rows, rows.T
        self._sources = self._dots[1, :count, count + 1 :: 2]  # d . p of each vector
