"""The Fock matrix in the Loewdin basis: the sum of the terms, built afresh or from a step of the density."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from spamm_tdscf.accuracy import WELL_CONDITIONED, Accuracy
from spamm_tdscf.basis.sensitivity import sensitivity
from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.errors import InputError
from spamm_tdscf.fock.term import Setup, Term
from spamm_tdscf.matrix import SpammMatrix, combine, products
from spamm_tdscf.matrix.functions.inverse_root import TYPICAL_GROWTH, InverseRoot
from spamm_tdscf.matrix.spamm import CULLING

WORKING_SHARE = 5  # the cycles drop leaves this much more finely than the result, since their errors add up
TOLERANCE_MARGIN = 2.5  # a threshold leaves about half as much noise in [F, P], a fifth of the tolerance
SMALL_STEP, FINEST_INCREMENT = 1000, 0.1  # below this many thresholds, steps are screened more finely
PRESET_RATIO = 0.025  # tau_2e over the tolerance in the presets; at a higher ratio, increments make up for it
# About the most noise in [F, P] for a unit threshold; see `python -m benchmarks.calibration noise`. Dropped
# leaves leave 0.3 in a hydrocarbon, but 5 beside a core as deep as bromine's. Skipped integrals leave more as
# the overlap's smallest eigenvalue falls, until the weakest directions are empty.
LEAF_NOISE, SCREENING_NOISE, MAGNIFIED_NOISE, FULLY_MAGNIFIED = 5, 10, 0.09, 1e-4
ROUNDING = 1e-17  # float64's error in the energy, per unit of density over the overlap's smallest eigenvalue
SINGLE_ROUNDING = 2e-8  # the same for float32 in a leaf of Z M Z, per unit of the largest leaf of M
THIRD_ORDER = 0.1  # of the cube of the density's travel: about the error that it leaves in the energy
HARMLESS_ROUNDING = 1e-8  # hartree; so little is no reason to refuse a basis, at any accuracy


def working_threshold(accuracy: Accuracy) -> float:
    """The threshold for leaves during the last cycles."""
    return min(accuracy.tau_mtx / WORKING_SHARE, accuracy.scf_tolerance / TOLERANCE_MARGIN)


def congruence(root: SpammMatrix, matrix: SpammMatrix, tau: float, growth: float = 1.0) -> SpammMatrix:
    """Z M Z for symmetric Z and M. The second product magnifies errors of the first by `growth`."""
    half = products([(1.0, matrix, root)], CULLING * tau / growth, tau / growth)
    return products([(1.0, root, half)], CULLING * tau, tau, symmetric=True)


class Build(NamedTuple):
    """A density with its Fock matrix and energy, and what each term keeps for the next increment."""

    density: SpammMatrix
    fock: SpammMatrix
    energy: float
    memories: tuple[Any, ...]
    travel: float = 0.0  # the sum of the steps' largest leaves since the last fresh build


class Hamiltonian:
    """`slack` multiplies every threshold of a build."""

    def __init__(
        self, basis: Basis, accuracy: Accuracy, root: InverseRoot, terms: Callable[[Setup], list[Term]]
    ) -> None:
        self.basis, self.accuracy, self.root = basis, accuracy, root
        self.occupied, self.tau = basis.mol.nelectron // 2, working_threshold(accuracy)
        by_shell = sensitivity(basis, root.matrix, accuracy)
        self.terms = tuple(terms(Setup(basis, accuracy, self.tau, root.smallest, by_shell)))
        # With those sensitivities, the noise is that of the loosest threshold in a better conditioned basis.
        self._smallest = root.smallest * accuracy.conditioning_slack
        self.conditioning = min(1.0, self._smallest / WELL_CONDITIONED)
        # The integrals' thresholds follow the conditioning, but their noise in [F, P] only its root.
        self._finest = FINEST_INCREMENT / math.sqrt(self.conditioning)
        self._step_share = min(
            1.0, PRESET_RATIO * accuracy.scf_tolerance * self.conditioning / accuracy.loosest_tau_2e
        )

    def guess(self, ao_density: SpammMatrix, slack: float) -> SpammMatrix:
        """A rough Fock matrix, from a density over the AOs."""
        fock = _Sum(ao_density.shape)
        for term in self.terms:
            fock.add(term.guess(ao_density, slack))
        return self._to_loewdin(fock.total, slack)

    def build(self, density: SpammMatrix, slack: float) -> Build:
        """The energy is known only at the final thresholds, where `slack` is at most 1."""
        ao_density = self.to_ao(density, slack)
        self._check_rounding(ao_density)
        fock, energy, memories = _Sum(density.shape), 0.0 if slack <= 1 else math.nan, []
        for term in self.terms:
            potential = term.potential(ao_density, slack)
            fock.add(potential.matrix)
            energy += potential.energy
            memories.append(potential.memory)
            del potential
        del ao_density
        return Build(density, self._to_loewdin(fock.total, slack), energy, tuple(memories))

    def update(self, last: Build, density: SpammMatrix, slack: float) -> Build:
        """A small change of the density keeps few integrals, and seldom needs a fine grid."""
        step = combine([1.0, -1.0], [density, last.density], dtype=float)
        ao_step, jump = self.to_ao(step, slack), step.peak
        # Each increment brings new noise, which the last ones must keep well below the tolerance.
        finer = min(max(jump / (SMALL_STEP * self.tau * slack), self._finest) * self._step_share, 1.0)
        ao_change, memories = _Sum(step.shape), list(last.memories)
        for n, term in enumerate(self.terms):
            if part := term.change(ao_step, memories[n], slack, slack * finer):
                ao_change.add(part.matrix)
                memories[n] = part.memory
            del part
        del ao_step
        change = self._to_loewdin(ao_change.total, slack)
        del ao_change
        energy = last.energy + 2 * step.dot(last.fock) + step.dot(change)  # exact to second order
        return Build(density, last.fock + change, energy, tuple(memories), last.travel + jump)

    def has_drifted(self, build: Build) -> bool:
        """Whether increments have gone too far for its energy and Fock matrix to be those of its density.

        A functional's energy has a third order, and the increments' grid is coarse.
        """
        return THIRD_ORDER * build.travel**3 > self.accuracy.tau_mtx

    def release(self) -> None:
        """Let go of what only the cycles need."""
        vars(self).pop("_single_root", None)
        for term in self.terms:
            term.release()

    def noise(self, slack: float) -> float:
        """The residual below which a cycle at these thresholds only converges their errors."""
        magnified = SCREENING_NOISE + MAGNIFIED_NOISE / max(self._smallest, FULLY_MAGNIFIED)
        return slack * max(LEAF_NOISE * self.tau, magnified * self.accuracy.loosest_tau_2e)

    def to_ao(self, density: SpammMatrix, slack: float = 1.0) -> SpammMatrix:
        return self._transformed(density, slack, 1.0)

    def _to_loewdin(self, matrix: SpammMatrix, slack: float) -> SpammMatrix:
        growth = max(1.0, TYPICAL_GROWTH / math.sqrt(self.root.smallest))
        return self._transformed(matrix, slack, growth)

    def _transformed(self, matrix: SpammMatrix, slack: float, growth: float) -> SpammMatrix:
        """The way to the AOs and back each get half of the threshold. Float32 does for small steps."""
        tau = self.tau * slack / 2
        if SINGLE_ROUNDING * matrix.peak < tau * min(self.root.smallest, TYPICAL_GROWTH**2):
            return congruence(self._single_root, matrix.astype(np.float32), tau, growth)
        return congruence(self.root.matrix, matrix, tau, growth)

    @cached_property
    def _single_root(self) -> SpammMatrix:
        return self.root.matrix.astype(np.float32)

    def _check_rounding(self, ao_density: SpammMatrix) -> None:
        """A density that uses nearly dependent functions has huge elements, whose effects must cancel."""
        noise = ROUNDING * ao_density.max_abs() / self.root.smallest
        if noise > max(self.accuracy.epsilon, HARMLESS_ROUNDING):
            raise InputError(
                "the basis is too nearly linearly dependent for this accuracy: the overlap matrix has an "
                f"eigenvalue of {self.root.smallest:.1e}, and rounding errors reach {noise:.0e} hartree; "
                "remove the most diffuse functions, or ask for less accuracy"
            )


class _Sum:
    """A running sum, which does not copy its first term."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.total, self._empty = SpammMatrix.zeros(shape), True

    def add(self, matrix: SpammMatrix) -> None:
        self.total, self._empty = matrix if self._empty else self.total + matrix, False
