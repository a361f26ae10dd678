"""The paper's solvers: QUIRQI (its Algorithm 1, corrected) and the Thouless Rayleigh quotient iteration.

With one channel, both are the Rayleigh quotient iteration for the Tamm-Dancoff approximation.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from spamm_tdscf.matrix import combine, gram
from spamm_tdscf.response.duals import (
    Dual,
    at_unit_peak,
    gradient,
    mix,
    norm,
    overlap,
    peak,
    times,
    truncate,
)
from spamm_tdscf.response.model.coulomb_model import Model
from spamm_tdscf.response.progress import SOLVER_SHARE, Iterate
from spamm_tdscf.response.solvers.square import SquareLiouvillian
from spamm_tdscf.response.solvers.stability import confirm_instability
from spamm_tdscf.response.subspace import ritz

REBUILD_INTERVAL = 25  # iterations after which truncation may have made L[v] drift from v
WINDOW = 5  # iterations over which the fall of omega is extrapolated
SAFETY = 15  # orbital gaps are about this much wider than the gaps between roots


class Point(NamedTuple):
    """A dual at unit peak, its image, and the value of Tsiper's functional."""

    dual: Dual
    image: Dual
    omega: float


class RayleighDescent:
    """Conjugate gradients on one root, orthogonal to the `lower` ones.

    With `independent` channels, each has its own conjugate direction and step: that is QUIRQI. Without, the
    transition density moves as one, which minimises Thouless's functional.
    """

    def __init__(self, square: SquareLiouvillian, model: Model, independent: bool, lower: list[Dual]) -> None:
        self.accuracy = square.operator.ground.accuracy
        self.square, self.model, self.independent, self.lower = square, model, independent, lower

    def run(self, guess: Dual) -> Iterator[Iterate]:
        square, tau = self.square, self.square.tau
        point, age, values = self._build(guess), 0, list[float]()
        h = g_old = None
        while True:
            g = self._deflate(gradient(point.omega, point.dual, point.image), dual_space=True)
            values.append(point.omega)
            error, met = self._remaining_error(values, point, g)
            yield self._report(point, g, error, met and not age)
            if met and not age:
                return
            if met or age >= REBUILD_INTERVAL:  # convergence is judged on a fresh build
                (point, values), age = self._rebuild(point, values), 0
                continue
            h = g if h is None or g_old is None else mix(self._polak_ribiere(g, g_old), [g, h])
            # Thresholds are absolute, so the direction is built at unit peak.
            direction = truncate(square.annihilate(at_unit_peak(self._deflate(h))), tau)
            (image,) = square([direction])  # merge, build, split, truncate
            moved = self._line_search(point, direction, image)
            del image
            if moved is not None and moved.omega < point.omega:
                point, age, g_old = moved, age + 1, g
            elif age:  # omega rose: keep the better iterate, and see whether drift was the cause
                (point, values), age, h = self._rebuild(point, values), 0, None
            else:  # the thresholds' noise floor
                error = self._residual_error(point, g)
                yield self._report(point, g, error, error < self._allowed(point))
                return

    def _build(self, dual: Dual) -> Point:
        dual = truncate(self.square.annihilate(at_unit_peak(self._deflate(dual))), self.square.tau)
        return self._point(dual, self.square([dual])[0])

    def _rebuild(self, point: Point, values: list[float]) -> tuple[Point, list[float]]:
        """The point from a fresh build, and the `values` before it, moved along: drift is no descent."""
        fresh = self._build(point.dual)
        drift = fresh.omega - point.omega
        return fresh, [value + drift for value in values[:-1]]

    def _point(self, dual: Dual, image: Dual) -> Point:
        energies = [x.dot(y) for x, y in zip(dual, image)]
        if len(dual) == 2 and min(energies) <= 0:
            confirm_instability(self.square, dual)
        return Point(dual, image, float(np.mean(energies) / overlap(dual)))

    def _deflate(self, dual: Dual, dual_space: bool = False) -> Dual:
        """Make p orthogonal to the lower roots' q, and q to their p; for a gradient, the other way round."""
        if not self.lower:
            return dual
        channels = list(zip(*self.lower))
        removed, tests = (channels[::-1], channels) if dual_space else (channels, channels[::-1])
        return tuple(combine([1.0, *-gram([x], t)[0]], [x, *r]) for x, r, t in zip(dual, removed, tests))

    def _polak_ribiere(self, g: Dual, old: Dual) -> list[list[float]]:
        gains = np.array([[x.dot(x) - x.dot(y), y.dot(y)] for x, y in zip(g, old)])
        if not self.independent:
            gains[:] = gains.sum(0)
        return [[1.0, max(0.0, gain / size) if size else 0.0] for gain, size in gains]

    def _line_search(self, point: Point, h: Dual, lh: Dual) -> Point | None:
        """The exact minimum over (p + a h_p, q + b h_q), a 2 x 2 singular value problem."""
        vectors, images = list(zip(point.dual, h)), list(zip(point.image, lh))
        metric = np.array([gram(x, x) for x in vectors])
        energy = np.array([gram(x, y) for x, y in zip(vectors, images)])
        energy[:, 0, 1] = energy[:, 1, 0]  # h . L[v], which agrees with the gradient
        cross = gram(vectors[0], vectors[-1])
        found = ritz(metric, energy, cross)
        if found.softest is not None and found.stiffness <= 0:
            confirm_instability(self.square, mix(found.softest, [point.dual, h]))
            return None
        weights = found.weights[0]
        if not self.independent and len(h) == 2:
            weights = np.tile(linalg.eigh(cross + cross.T, energy.sum(0))[1][:, -1], (2, 1))
        weights = weights * np.sign(weights[0, 0])
        weights /= peak(mix(weights, [point.dual, h]))
        tau = self.square.tau
        return self._point(mix(weights, [point.dual, h], tau), mix(weights, [point.image, lh], tau))

    def _allowed(self, point: Point) -> float:
        return SOLVER_SHARE * self.accuracy.epsilon * abs(point.omega)

    def _remaining_error(self, values: list[float], point: Point, g: Dual) -> tuple[float, bool]:
        """Extrapolated from the last steps and confirmed by the gradient: one small step proves nothing."""
        if len(values) <= 2 * WINDOW:
            return np.inf, False
        earlier, later = -np.diff(values[-2 * WINDOW - 1 :: WINDOW])
        error = later * max(1, later / (earlier - later)) if earlier > later else np.inf
        g_max = max(x.max_abs() for x in g) / np.sqrt(overlap(point.dual))
        if error > self._allowed(point) or g_max > self.accuracy.gamma:
            return error, False
        error = max(error, self._residual_error(point, g))
        return error, error < self._allowed(point)

    def _residual_error(self, point: Point, g: Dual) -> float:
        amplitudes = map(self.square.operator.orbitals.amplitude, g)
        falls = [x.dot(self.model.divide_by_gaps(x)) for x in amplitudes]
        return SAFETY * float(np.mean(falls)) / overlap(point.dual)

    def _report(self, point: Point, g: Dual, error: float, converged: bool) -> Iterate:
        scale = overlap(point.dual) ** -0.5
        values = (np.array([x]) for x in (point.omega, norm(g) * scale, error, converged))
        energies, residuals, errors, flags = values
        return Iterate(energies, residuals, errors, flags, lambda: [times(scale, point.dual)])
