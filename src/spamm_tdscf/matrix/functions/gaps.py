"""Multiplying and dividing by the orbital gaps e_a - e_i, without an eigenvector.

An amplitude x has a row for each localised occupied orbital and a column for each function, and its rows
lie in the virtual space. In canonical orbitals it would be x_ia.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spamm_tdscf.matrix.functions.exponential import exponential
from spamm_tdscf.matrix.functions.spectrum import Spectrum
from spamm_tdscf.matrix.spamm import CULLING, SpammMatrix, combine, products
from spamm_tdscf.matrix.triples import Triple, triple_products
from spamm_tdscf.runtime import ledger

ROUGH_TAU = 1e-3  # the threshold of rough work, on amplitudes whose largest leaf has norm 1
ROUGH_CULL = 0.3 * ROUGH_TAU  # for its sub-products, several of which add to one leaf
FACTOR_CULL = ROUGH_CULL / 3  # for the fixed factors, whose errors return in every product
STEP_SLACK = 5  # times the rough thresholds for steps: the next iteration makes up for what they miss
SHORT_STEP = 0.05  # 1 / hartree; a step below this share of its gradient is solved for at its own scale
SOLVE_TOLERANCE = 0.1  # a model is no better, so a finer solution saves no build
MOST_SOLVE_STEPS = 12  # bounds the cost where the operator is nearly singular
TIME_RATIO = 8  # between the Laplace sum's terms: good to 15%, but down to a third for the very widest gaps
LONGEST_TIME, SHORTEST_TIME = 2, 3  # over the narrowest and the widest gap: the sum covers all between
MOST_MAGNIFIED = 100  # the growth of errors in the squarings that is allowed for


class Levels(NamedTuple):
    """|F - mu| over the occupied orbitals and over all functions, for a mu inside the gap.

    The absolute value makes what truncation leaks out of the virtual space cost energy, as it should.
    """

    occupied: SpammMatrix
    functions: SpammMatrix

    @classmethod
    def of(
        cls,
        fock: SpammMatrix,
        orbitals: SpammMatrix,
        spectrum: Spectrum,
        tau: float,
        holes: SpammMatrix | None = None,
    ) -> "Levels":
        """In the precision of `orbitals`. Amplitudes have their rows, or else those of `holes` among them."""
        one, cull = SpammMatrix.identity(fock.shape[0], orbitals.dtype), CULLING * tau
        shifted = combine([1.0, -(spectrum.homo + spectrum.lumo) / 2], [fock, one], dtype=orbitals.dtype)
        half, columns = products([(-1.0, orbitals, shifted)], cull, cull), orbitals.T
        functions = products([(1.0, one, shifted), (2.0, columns, half)], cull, tau, symmetric=True)
        if holes is not None:
            half, columns = products([(-1.0, holes, shifted)], cull, cull), holes.T
        return cls(products([(1.0, half, columns)], cull, tau, symmetric=True), functions)

    def rough(self) -> "Levels":
        return Levels(*(combine([1.0], [part], FACTOR_CULL, np.float32) for part in self))

    def raised(self, depth: float) -> "Levels":
        """With the holes so much nearer to mu."""
        if not depth:
            return self
        one = SpammMatrix.identity(self.occupied.shape[0], self.occupied.dtype)
        return self._replace(occupied=self.occupied - depth * one)

    def times_gaps(self, x: SpammMatrix) -> list[tuple[float, SpammMatrix, SpammMatrix]]:
        """The terms of (e_a - e_i) x, for `products`."""
        return [(1.0, self.occupied, x), (1.0, x, self.functions)]


class InverseGaps:
    """1 / (e_a - e_i) as a sum of weight * exp(-t |e_i - mu|) * exp(-t |e_a - mu|), in float32.

    Core `holes` are raised by their `depth`: beside that, the differences between the gaps would be lost.
    """

    @ledger.activity("algebra")
    def __init__(
        self,
        levels: Levels,
        orbitals: SpammMatrix,
        spectrum: Spectrum,
        holes: SpammMatrix | None = None,
        depth: float = 0.0,
    ) -> None:
        times, span = [LONGEST_TIME / (spectrum.gap - depth)], spectrum.highest - spectrum.lowest
        self._span = span
        while times[0] > SHORTEST_TIME / span:
            times.insert(0, times[0] / TIME_RATIO)
        # Each squaring doubles the errors so far; the core levels that decay first can spare some of that.
        tau = ROUGH_CULL / min(times[-1] / times[0], MOST_MAGNIFIED)
        decay = exponential(levels.functions * -times[0], tau, -times[0] * span)
        orbitals = combine([1.0], [orbitals], FACTOR_CULL, np.float32)
        columns, cull = orbitals.T, FACTOR_CULL
        hole_columns = columns if holes is None else holes.T
        self.terms: list[tuple[float, SpammMatrix, SpammMatrix]] = []
        for time in times:
            for _ in range(TIME_RATIO.bit_length() - 1 if self.terms else 0):
                tau = min(2 * tau, ROUGH_CULL) if time > times[-1] / MOST_MAGNIFIED else tau
                decay = products([(1.0, decay, decay)], CULLING * tau, tau, symmetric=True)
            single = combine([1.0], [decay], ROUGH_CULL, np.float32)
            half = products([(1.0, orbitals, single)], cull, cull)
            inside = products([(1.0, columns, half)], cull, cull, symmetric=True)
            particles = combine([1.0, -1.0], [single, inside], ROUGH_CULL)
            if depth:
                rows = exponential(levels.raised(depth).occupied * -time, cull).astype(np.float32)
            else:
                half = half if holes is None else products([(1.0, holes, single)], cull, cull)
                rows = products([(1.0, half, hole_columns)], cull, ROUGH_CULL, symmetric=True)
            self.terms.append((time * math.log(TIME_RATIO), rows, particles))

    def __call__(self, x: SpammMatrix, slack: float) -> SpammMatrix:
        """x / (e_a - e_i), projected on the virtual space, at `slack` times the rough thresholds."""
        x, size = x.astype(np.float32), slack * x.peak
        cull, drop = size * ROUGH_CULL, size * ROUGH_TAU
        terms = [Triple(w, holes, particles, cull / w, drop / w) for w, holes, particles in self.terms]
        return triple_products(x, terms, cull, drop)

    def with_levels(self, x: SpammMatrix, levels: np.ndarray) -> SpammMatrix:
        """x / (|e_a - mu| + level), with a positive level for each row in place of the holes' own."""
        x, ratio = x.astype(np.float32), math.log(TIME_RATIO)
        terms = [(w, x.scaled(np.exp(-w / ratio * levels)), particles) for w, _, particles in self.terms]
        return products(terms, ROUGH_CULL * x.peak / max(levels.max(), 1))

    def solve(
        self, operator: Callable[[SpammMatrix], SpammMatrix], gradient: SpammMatrix, softest: float
    ) -> SpammMatrix:
        """operator^-1 gradient, roughly, by conjugate gradients. The gaps are the operator's main part.

        They end with the first direction that is softer than `softest`, and is taken to be that stiff.
        """
        size, drop = gradient.peak or 1.0, STEP_SLACK * ROUGH_CULL
        r = combine([1 / size], [gradient], drop, np.float32)
        direction = self(r, STEP_SLACK)
        if direction.peak < SHORT_STEP and r.peak:  # a deep core's, which the thresholds would drop
            size *= max(direction.peak, 1 / self._span)
            r = combine([1 / size], [gradient], drop, np.float32)
            direction = self(r, STEP_SLACK / r.peak)
        x, start = SpammMatrix.zeros(r.shape, np.float32), r.dot(direction)
        remaining = start
        for _ in range(MOST_SOLVE_STEPS):
            image = operator(direction)
            if (curvature := direction.dot(image)) <= (least := softest * direction.norm() ** 2):
                x = combine([1.0, remaining / (least or 1.0)], [x, direction])
                break
            length = remaining / curvature
            x, r = combine([1.0, length], [x, direction]), combine([1.0, -length], [r, image], drop)
            z = self(r, STEP_SLACK / (r.peak or 1.0))
            before, remaining = remaining, r.dot(z)
            if remaining < SOLVE_TOLERANCE**2 * start:
                x += z
                break
            direction = combine([1.0, remaining / before], [z, direction], STEP_SLACK * ROUGH_TAU)
        return x * size


def without_occupied(
    x: SpammMatrix, orbitals: SpammMatrix, columns: SpammMatrix, cull: float, drop: float
) -> SpammMatrix:
    """x (1 - C^T C), with `columns` = C^T. The nearer x is to the virtual space, the less this costs."""
    leak = products([(1.0, x, columns)], cull, cull)
    return combine([1.0, -1.0], [x, products([(1.0, leak, orbitals)], cull, cull)], drop)
