"""The late steps of the ground state, as small rotations of localised occupied orbitals.

A purification costs some twenty products however little the density changes, and its truncation, times the
depth of the core levels, leaves a floor under the residual. A rotation is computed relative to its own size,
and adds to the orbitals exactly the leaves that the residual asks for. It also allows for how the Fock
matrix will answer it, as far as the model foresees that.
"""

from collections.abc import Callable

import numpy as np

from spamm_tdscf.fock.model_fields import ModelFields
from spamm_tdscf.matrix import SpammMatrix, Spectrum, combine, products
from spamm_tdscf.matrix.functions.gaps import (
    ROUGH_CULL,
    ROUGH_TAU,
    STEP_SLACK,
    InverseGaps,
    Levels,
    without_occupied,
)
from spamm_tdscf.matrix.functions.localise import localised_rows, orthonormalised
from spamm_tdscf.matrix.spamm import CULLING

ROUGHNESS = 3  # times the rough thresholds; the next refinement makes up for what they miss
STUCK = 0.9  # a refinement that leaves this share of the largest element has dropped the step that it needs
DEEPEST_STEP = 0.1  # of a gradient over the spectrum's width: a threshold that keeps a core level's step
LEFT_OVER = 0.06  # of the gradient, by a step; less does not make DIIS converge sooner
MOST_REFINEMENTS = 6  # bounds the cost of a step; the next cycle makes up for the rest
LARGEST_ANSWER = 2  # times the residual; near an instability of its own the model would give any
LEVELS_TAU = ROUGH_CULL / 10  # finer, since the Laplace sum's exponentials magnify the levels' errors

Residual = Callable[[], SpammMatrix]  # made when it is needed, since it is as large as a density


class Rotation:
    """Occupied orbitals that follow a Fock matrix which changes little."""

    def __init__(
        self,
        fock: SpammMatrix,
        density: SpammMatrix,
        occupied: int,
        spectrum: Spectrum,
        tau: float,
        model: ModelFields,
    ) -> None:
        self._model = model
        self.orbitals = localised_rows(density.astype(np.float64), occupied, tau)
        levels = Levels.of(fock, self.orbitals.astype(np.float32), spectrum, LEVELS_TAU)
        self._levels, self._divide = levels.rough(), InverseGaps(levels, self.orbitals, spectrum)
        self._finest = min(ROUGHNESS, DEEPEST_STEP / (ROUGH_TAU * (spectrum.highest - spectrum.lowest)))
        self._softest = spectrum.gap / 10  # a softer mode of the model is an instability of its own
        self._known: tuple[SpammMatrix, SpammMatrix] | None = None  # a Fock matrix and its gradient

    def commutator(self, fock: SpammMatrix, tau: float) -> SpammMatrix:
        """[F, P] in float32."""
        gradient = self._gradient(fock, self.orbitals, tau)
        self._known, drop = (fock, gradient), max(CULLING * tau, ROUGH_CULL * gradient.peak)
        half = products([(1.0, self.orbitals.astype(np.float32).T, gradient)], drop, drop)
        return combine([1.0, -1.0], [half.T, half], drop)

    def follow(self, fock: SpammMatrix, tau: float, residual: Residual | None = None) -> SpammMatrix:
        """Turn the orbitals into those of `fock`, and return their density.

        Given the `residual` [F, P] of the density that `fock` belongs to, aim at self-consistency instead.
        """
        if self._known:
            (last, gradient), self._known = self._known, None
            change = combine([1.0, -1.0], [fock, last], CULLING * tau, np.float32)
            gradient += self._gradient(change, self.orbitals.astype(np.float32), tau)
            del change, last
        else:
            gradient = self._gradient(fock, self.orbitals, tau)
        if residual is not None:
            gradient += self._answer(residual())
        self.orbitals = orthonormalised(self.orbitals - self._over_gaps(gradient, tau), tau)
        del gradient
        return products([(1.0, self.orbitals.T, self.orbitals)], CULLING * tau, tau, symmetric=True)

    def _answer(self, residual: SpammMatrix) -> SpammMatrix:
        """What the model's Fock matrix adds to the gradient, for the step that removes a residual."""
        rows, cull = combine([1.0], [self.orbitals], ROUGH_CULL, np.float32), STEP_SLACK * ROUGH_CULL
        columns, size = rows.T, residual.peak or 1.0

        def coupling(step: SpammMatrix) -> list[tuple[float, SpammMatrix, SpammMatrix]]:
            half = products([(1.0, columns, step)], cull, cull)
            half += half.T
            return [(1.0, rows, field) for field in self._model(half)]

        force = products([(1 / size, rows, residual)], cull, cull)
        del residual
        step = self._divide.solve(
            lambda x: products([*self._levels.times_gaps(x), *coupling(x)], cull, cull), force, self._softest
        )
        answer = without_occupied(products(coupling(step), cull, cull), rows, columns, cull, cull)
        return answer * (size * min(1.0, LARGEST_ANSWER * force.norm() / (answer.norm() or 1.0)))

    def _gradient(self, fock: SpammMatrix, orbitals: SpammMatrix, tau: float) -> SpammMatrix:
        """C F Q. The second projection removes the orbitals' own error times the core levels."""
        cull, columns = CULLING * tau, orbitals.T
        gradient = products([(1.0, orbitals, fock)], cull, cull)
        for _ in range(2 if orbitals.dtype == np.float64 else 1):
            gradient = without_occupied(gradient, orbitals, columns, cull, cull)
        return gradient.astype(np.float32)

    def _over_gaps(self, gradient: SpammMatrix, tau: float) -> SpammMatrix:
        """gradient / (e_a - e_i), by steepest descent with the Laplace sum.

        A heavy atom's core divides by hundreds of hartree, so its step falls below the rough thresholds.
        """
        turn, rest = SpammMatrix.zeros(gradient.shape, np.float32), gradient
        enough = max(LEFT_OVER * gradient.max_abs(), CULLING * tau)
        slack, before = float(ROUGHNESS), np.inf
        for _ in range(MOST_REFINEMENTS):
            if (largest := rest.max_abs()) < enough:
                break
            slack, before = self._finest if largest > STUCK * before else slack, largest
            step = self._divide(rest, slack)
            cull = ROUGHNESS * ROUGH_CULL * rest.peak
            image = products(self._levels.times_gaps(step), cull, cull)
            if (curvature := step.dot(image)) > 0:
                length = step.dot(rest) / curvature
                turn, rest = combine([1.0, length], [turn, step]), combine([1.0, -length], [rest, image])
            elif slack == self._finest:
                break
        return turn
