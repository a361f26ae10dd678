"""Minimising the energy over projectors by L-BFGS, for when DIIS has stalled.

DIIS looks for a small commutator, and so is drawn to saddles and to points of inflection, between which it
may wander for ever. These steps only go down.
"""

from typing import NamedTuple

import numpy as np

from spamm_tdscf.matrix import NoGapError, SpammMatrix, Spectrum, combine, products, purify
from spamm_tdscf.matrix.spamm import CULLING
from spamm_tdscf.scf.hamiltonian import Hamiltonian
from spamm_tdscf.scf.iteration.progress import Progress

HISTORY = 20  # steps; a metal's soft modes are many, and each must be learnt
LEAST_SHIFT = 0.1  # hartree; keeps the first guess of the curvature positive where the gap closes
LONGEST_STEP = 0.5  # in one leaf; further, the energy is not near a parabola
LEAST_BEND = 0.2  # of a step's slope; where the energy bends less, the next step is five times as long
CORE_NOISE = 0.1  # of the residual, for a density's truncation times the deepest level


class _Point(NamedTuple):
    density: SpammMatrix
    fock: SpammMatrix
    gradient: SpammMatrix


class _Secant(NamedTuple):
    """Not packed: along a soft mode, a step's rounding times a core level would drown the change."""

    step: SpammMatrix
    change: SpammMatrix
    bend: float


class Descent:
    """Changes the density, the spectrum and the level shift of a `Progress`."""

    def __init__(self, hamiltonian: Hamiltonian) -> None:
        self._occupied, self._tau = hamiltonian.occupied, hamiltonian.tau
        self._secants: list[_Secant] = []
        self._lowest: _Point | None = None
        self._reach = LONGEST_STEP

    def advance(self, fock: SpammMatrix, commutator: SpammMatrix, now: Progress) -> None:
        """From the present density if it has lowered the energy, and else again from the one before."""
        width = now.spectrum.highest - now.spectrum.lowest if now.spectrum else 1.0
        tau = min(self._tau * now.slack, CORE_NOISE * max(now.residual, self._tau) / width)
        half = products([(1.0, commutator, now.density.astype(np.float32))], CULLING * tau)
        start = self._learn(_Point(now.density, fock, half + half.T), tau)
        while (step := self._step(start, now, tau)).dot(start.gradient) >= 0 and self._secants:
            self._secants.clear()
        length = min(1.0, self._reach / (step.peak or 1.0))
        target = combine([-1.0, -length], [start.density, step], dtype=float)
        now.density = purify(target, self._occupied, tau, Spectrum(-1, -1, 0, 0)).density

    def interrupt(self) -> None:
        """The next Fock matrix will not share the last one's error."""
        self._lowest, self._reach = None, LONGEST_STEP

    def _learn(self, point: _Point, tau: float) -> _Point:
        """The energy's change comes from the gradients, in which the core levels magnify no noise."""
        if last := self._lowest:
            step = combine([1.0, -1.0], [point.density, last.density], CULLING * tau, np.float32)
            change = point.gradient - last.gradient
            slope, bend = step.dot(last.gradient), step.dot(change)
            if slope < 0:
                least = -LEAST_BEND * slope
                if bend < least:
                    change += step * ((least - bend) / step.norm() ** 2)
                self._secants = [*self._secants[1 - HISTORY :], _Secant(step, change, max(bend, least))]
                if 2 * slope + bend > 0:
                    self._reach = step.peak / 2
                    return last
        self._lowest, self._reach = point, min(2 * self._reach, LONGEST_STEP)
        return point

    def _step(self, start: _Point, now: Progress, tau: float) -> SpammMatrix:
        """The two loops of L-BFGS. Between them, occupying a Fock matrix divides its gradient by the gaps."""
        rest, weights = start.gradient, list[float]()
        for secant in reversed(self._secants):
            weights.insert(0, secant.step.dot(rest) / secant.bend)
            rest = combine([1.0, -weights[0]], [rest, secant.change])
        fock = combine([1.0, -1.0, 1.0], [start.fock, start.gradient, rest], dtype=float)
        step = self._shifted_step(fock, start.density, now, tau)
        for secant, weight in zip(self._secants, weights):
            step = combine([1.0, -weight - secant.change.dot(step) / secant.bend], [step, secant.step])
        return step

    def _shifted_step(
        self, fock: SpammMatrix, density: SpammMatrix, now: Progress, tau: float
    ) -> SpammMatrix:
        """With the occupied levels lowered until the step is short, which a large enough shift ensures."""
        now.shift = max(now.shift / 2, LEAST_SHIFT)
        while True:
            near = now.spectrum and now.spectrum._replace(homo=now.spectrum.homo - now.shift)
            try:
                found = purify(combine([1.0, -now.shift], [fock, density]), self._occupied, tau, near)
            except NoGapError:
                if near and now.shift > near.highest - near.lowest:
                    raise
            else:
                now.spectrum = found.spectrum._replace(homo=found.spectrum.homo + now.shift)
                if (step := combine([1.0, -1.0], [found.density, density])).peak < LONGEST_STEP:
                    return step
            now.shift *= 2
