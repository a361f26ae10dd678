"""Seeded noise that has a known least share of every low state, at a cost linear in size."""

import math
from functools import cached_property

import numpy as np

from spamm_tdscf.matrix import SpammMatrix, combine
from spamm_tdscf.matrix.functions.gaps import ROUGH_CULL
from spamm_tdscf.matrix.noise import noise_like, white_noise
from spamm_tdscf.matrix.sites import column_squares
from spamm_tdscf.response.duals import Dual, at_unit_peak, excitation_parts
from spamm_tdscf.response.model.coulomb_model import Model
from spamm_tdscf.response.model.frontier import Frontier
from spamm_tdscf.response.subspace import Subspace

NEAR = 0.05  # of the holes' peak; the noise is white wherever they reach this
BINDING = 0.6  # hartree; the most by which exchange puts a root below the mean gap of its orbitals
SMOOTHING = 4  # divisions of a start by the gaps, which leave it mostly on the low states


def near_part(pattern: SpammMatrix) -> SpammMatrix:
    return pattern.filter(NEAR * pattern.peak)


class Noise:
    def __init__(self, model: Model, rng: np.random.Generator, wanted: int) -> None:
        self.model, self.rng, self._wanted, self._pattern = model, rng, wanted, near_part(model.holes)
        # A leaf can hold atoms that are far apart, and noise on those would make a region's builds dearer.
        atoms = model.basis.function_atom
        reach = np.sqrt(np.bincount(atoms, column_squares(model.holes)))[atoms] / NEAR
        self._near = np.minimum(reach, 1) if model.has_region else None

    @cached_property
    def frontier(self) -> Frontier:
        return Frontier(self.model, self._wanted)

    def __call__(self, smoothing: int = SMOOTHING) -> SpammMatrix:
        """A start around every orbital, of every symmetry, at unit peak."""
        x = self._smoothed(noise_like(self._pattern, self.rng), smoothing)
        return at_unit_peak((x if smoothing else self.model.project(x),))[0]

    def completed(self, vectors: list[SpammMatrix], count: int) -> list[SpammMatrix]:
        """`count` orthogonal starts. Smooth noise comes first, but does not reach a small molecule's top."""
        space, found = Subspace(1, ROUGH_CULL, new_part=0.1), list[SpammMatrix]()
        for smoothing in (SMOOTHING, 1, *[0] * 30):
            vectors += [self(smoothing) for _ in range(count - len(space) - len(vectors))]
            fresh = [
                at_unit_peak((self.model.project(x),)) for (x,) in space.independent([(x,) for x in vectors])
            ]
            space.extend(fresh, fresh)
            found, vectors = found + [x for (x,) in fresh], []
        return found

    def added(self, x: SpammMatrix, amount: float) -> SpammMatrix:
        """Roots of the model have pure symmetry, and an iteration never leaves the one that it starts in."""
        noise = self()
        return at_unit_peak((combine([1.0, amount * x.norm() / noise.norm()], [x, noise]),))[0]

    def sample(self, level: float) -> Dual:
        """White noise over the gaps, which divide a root's share by at most its mean gap (Jensen).

        No iteration crosses empty space, so charge transfer that may lie below `level` gets noise of its own.
        """
        local = self._smoothed(white_noise(self._pattern, self.rng), 1)
        far = self.frontier.transfers_below(level)
        weights = self.rng.standard_normal(len(far)) / [x.norm() for x in far]
        return (combine([self._widest_gap(level), *weights], [local, *far]),) * self.model.channels

    def largest_share(self, residual: Dual, level: float) -> float:
        """By Cauchy and Schwarz, with the gaps as the metric, in which high states count little."""
        parts = excitation_parts(residual)[: len(residual)]
        square = sum(abs(x.dot(self.model.divide_by_gaps(x))) for x in parts)
        return math.sqrt(self._widest_gap(level) * square)

    def _widest_gap(self, level: float) -> float:
        model = self.model
        return max(level + BINDING * (1 + 3 * model.exchange.largest) / 4, model.gap) - model.depth

    def _smoothed(self, x: SpammMatrix, smoothing: int) -> SpammMatrix:
        x = x.scaled(cols=self._near) if smoothing and self._near is not None else x
        for _ in range(smoothing):
            x = self.model.divide_by_gaps(x)
        return x
