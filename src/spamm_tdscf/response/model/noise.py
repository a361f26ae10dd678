"""Seeded noise that has some weight on every low state, at a cost linear in size."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from spamm_tdscf.matrix import SpammMatrix, combine
from spamm_tdscf.matrix.noise import noise_like, outer_product_beyond
from spamm_tdscf.matrix.sites import column_squares
from spamm_tdscf.response.duals import at_unit_peak
from spamm_tdscf.response.model.coulomb_model import Model
from spamm_tdscf.response.model.frontier import TRANSFER_WIDTH

SMOOTHING = 4  # divisions by the orbital gaps, which leave noise mostly on the low states
SMOOTHINGS = (SMOOTHING, 1, *[0] * 30)  # tried in turn: smooth noise does not reach the highest states
FAINT_NOISE = 0.03  # breaks a root's symmetry, and is below the model's own error
GUARD_NOISE = 0.25  # as much as a root can carry and still settle in four or five iterations
NEAR = 0.02  # local noise covers the part of its pattern above this share of the peak
FILTERS = (4, 10, 30)  # steps that leave several frontier orbitals, a few, or only the HOMO and the LUMO
TRANSFER_ERROR = 0.015  # hartree; `Frontier` makes up for a transfer that lies higher in the model
TRANSFER_SHARE = 0.5  # of the local noise's length


def near_part(pattern: SpammMatrix) -> SpammMatrix:
    return pattern.filter(NEAR * pattern.peak)


def nearness(model: Model) -> np.ndarray:
    """For each function, 1 where the holes reach its atom, and falling with them beyond.

    A leaf can hold atoms that are far apart, and noise on those would make a region's every build dearer.
    """
    atoms = model.basis.function_atom
    weights = np.bincount(atoms, column_squares(model.holes))
    return np.minimum(np.sqrt(weights) / NEAR, 1)[atoms]


class _Draw(NamedTuple):
    local: SpammMatrix
    far: np.ndarray  # a weight for each far transfer


class Noise:
    def __init__(self, model: Model, rng: np.random.Generator) -> None:
        self.model, self.rng = model, rng
        self._transfers: list[SpammMatrix] = []
        self._near = nearness(model) if model.has_region else None

    def __call__(self, smoothing: int = SMOOTHING) -> SpammMatrix:
        """Around every orbital, of every symmetry, at unit peak."""
        return self._shaped(self._draw(), smoothing)

    def several(self, count: int, smoothing: int) -> Iterator[SpammMatrix]:
        shaped = partial(self._shaped, smoothing=smoothing)
        return self.model.side_by_side(shaped, (self._draw() for _ in range(count)))

    def added(self, x: SpammMatrix, amount: float) -> SpammMatrix:
        """Roots of the model have pure symmetry, and a solver from them alone misses the other symmetries."""
        return next(self.added_to_each([x], [amount]))

    def added_to_each(self, xs: Iterable[SpammMatrix], amounts: Iterable[float]) -> Iterator[SpammMatrix]:
        def add(task: tuple[SpammMatrix, float, _Draw | None]) -> SpammMatrix:
            x, amount, draw = task
            if draw is None:
                return x
            noise = self._shaped(draw, SMOOTHING)
            return at_unit_peak((combine([1.0, amount * x.norm() / noise.norm()], [x, noise]),))[0]

        tasks = ((x, amount, self._draw() if amount else None) for x, amount in zip(xs, amounts))
        return self.model.side_by_side(add, tasks)

    def _draw(self) -> _Draw:
        """On the caller's thread, so that a seed gives the same noise on any number of them."""
        local = noise_like(near_part(self.model.holes), self.rng)
        return _Draw(local, self.rng.normal(size=len(self._transfers)))

    def _shaped(self, draw: _Draw, smoothing: int) -> SpammMatrix:
        x = draw.local
        if not smoothing:
            x = self.model.project(x)
        elif self._near is not None:
            x = x.scaled(cols=self._near)
        for _ in range(smoothing):
            x = self.model.divide_by_gaps(x)
        if far := self._transfers:
            weights = draw.far * TRANSFER_SHARE * x.norm() / np.sqrt(len(far))
            x = combine([1.0, *weights / [y.norm() for y in far]], [x, *far])
        return at_unit_peak((x,))[0]

    def reach_far(self, gap: float, level: float, count: int) -> list[SpammMatrix]:
        """Seeds for `count` roots, which join the noise, if far charge transfer may lie below `level`.

        No iteration crosses empty space, so local noise alone would miss it. Elsewhere its far leaves would
        only make every vector dearer.
        """
        model, sharpest = self.model, self._transfer(self._frontier_draw(FILTERS[-1]))
        if not sharpest.n_leaves:
            return []
        attraction = model.exchange.largest / max(np.sqrt(model.exciton(sharpest).size_squared), 1.0)
        if gap - attraction > level + TRANSFER_ERROR:
            return []
        seeds = [sharpest, *model.side_by_side(self._transfer, map(self._frontier_draw, FILTERS * count))]
        projected = model.side_by_side(lambda x: model.project(at_unit_peak((x,))[0]), seeds)
        self._transfers = [x for x in projected if x.n_leaves]
        return self._transfers

    def _frontier_draw(self, steps: int) -> tuple[int, list[np.ndarray]]:
        return steps, [self.rng.standard_normal(size) for size in self.model.holes.shape]

    def _transfer(self, draw: tuple[int, list[np.ndarray]]) -> SpammMatrix:
        """From high occupied to low empty orbitals, however far apart, where local noise does not reach."""
        (steps, orbitals), frontier = draw, []
        covered, beyond = near_part(self.model.holes), None
        if self._near is not None:
            covered, beyond = SpammMatrix.zeros(covered.shape), 1 - self._near
        for decay, orbital, allowed in zip(self.model.inverse_gaps.terms[-1][1:], orbitals, (None, beyond)):
            for _ in range(steps):
                orbital = decay.apply(orbital) if allowed is None else allowed * decay.apply(orbital)
                if not (length := np.sqrt(np.square(orbital).sum())):
                    return SpammMatrix.zeros(covered.shape, np.float32)
                orbital /= length
            frontier.append(orbital)
        return outer_product_beyond(frontier[0], frontier[1], covered, TRANSFER_WIDTH)
