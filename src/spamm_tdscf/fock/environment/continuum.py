"""A solvent as a conductor-like polarisable continuum (C-PCM)."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from spamm_tdscf.accuracy import Accuracy
from spamm_tdscf.fock.coulomb import Coulomb
from spamm_tdscf.fock.coulomb.build import MAX_DENSITIES
from spamm_tdscf.fock.coulomb.outside import OutsideCharges
from spamm_tdscf.fock.densities import Densities, Gradient
from spamm_tdscf.fock.environment.cavity import Surface, surface_of
from spamm_tdscf.fock.environment.conductor import PRODUCT_SHARE, Conductor
from spamm_tdscf.fock.term import Change, Kernel, Potential, Setup, Term
from spamm_tdscf.matrix import SpammMatrix
from spamm_tdscf.molecule.environment.solvents import Solvent
from spamm_tdscf.runtime import ledger

# Of scf_tolerance, for the potential left over at the surface. That changes sign from point to point, and
# little of it reaches the electrons: a tenth of this share moves PPV-4's lowest root by under 1e-6 hartree.
TOLERANCE_SHARE = 5.0


class _Screening(NamedTuple):
    """The charges that mimic the molecule's potential at the surface, and what they miss of it."""

    charges: np.ndarray
    residual: np.ndarray


class Continuum(Term):
    """The surface carries 1 - 1 / eps of a conductor's charges. Only the optical eps follows a transition."""

    def __init__(self, setup: Setup, coulomb: Coulomb, solvent: Solvent) -> None:
        self.setup, self._coulomb, self._solvent = setup, coulomb, solvent
        self._static, self._optical = 1 - 1 / solvent.eps, 1 - 1 / solvent.eps_optical
        self._latest: np.ndarray | None = None  # the charges from which a fresh build starts

    @ledger.activity("solvent")
    def potential(self, density: SpammMatrix, slack: float) -> Potential:
        (outside, conductor), accuracy = self._surface, self.setup.accuracy
        tolerance = _tolerance(accuracy, slack)
        # The energy is of first order in this potential's error, but of second order in the charges'.
        given = outside.potentials_of([2.0 * density], slack * accuracy.tau_coulomb, nuclei=True)
        if self._latest is None:
            charges, residual = conductor.solve(given, tolerance)
        else:
            more, residual = conductor.solve(given - conductor.potentials(self._latest, tolerance), tolerance)
            charges = self._latest + more
        self._latest = charges
        (matrix,) = outside.matrices(-self._static * charges, slack * accuracy.tau_coulomb)
        energy = -self._static / 2 * float(np.sum(charges * (given + residual)))
        return Potential(matrix, energy, _Screening(charges, residual))

    def guess(self, density: SpammMatrix, slack: float) -> SpammMatrix:
        """Spherical, neutral atoms have no field outside."""
        return SpammMatrix.zeros(density.shape)

    @ledger.activity("solvent")
    def change(self, step: SpammMatrix, memory: _Screening, slack: float, step_slack: float) -> Change:
        """What one solution leaves over goes into the next, so those errors do not add up."""
        (outside, conductor), accuracy = self._surface, self.setup.accuracy
        tolerance = _tolerance(accuracy, slack)
        given = outside.potentials_of([2.0 * step], PRODUCT_SHARE * _tolerance(accuracy, step_slack))
        more, residual = conductor.solve(given + memory.residual, tolerance)
        self._latest = memory.charges + more
        (matrix,) = outside.matrices(-self._static * more, step_slack * accuracy.tau_coulomb)
        return Change(matrix, _Screening(self._latest, residual))

    def response(
        self, density: Callable[[], SpammMatrix], singlet: bool, accuracy: Accuracy
    ) -> Kernel | None:
        """A triplet's transition density has no charge."""
        return partial(self._respond, self._optical, accuracy) if singlet and self._optical else None

    def static_response(self, density: Callable[[], SpammMatrix], accuracy: Accuracy) -> Kernel:
        return partial(self._respond, self._static, accuracy)

    @ledger.activity("solvent")
    def gradient(self, densities: Densities) -> Gradient:
        from spamm_tdscf.fock.coulomb.gradient import moving_charges
        from spamm_tdscf.fock.environment.continuum_gradient import continuum_gradient

        accuracy, shares = self.setup.accuracy, (self._static, self._optical)
        moving, tolerance = moving_charges(self._coulomb, densities, accuracy), _tolerance(accuracy, 1.0)
        return Gradient(continuum_gradient(moving, self._cavity, *self._surface, shares, tolerance))

    def identity(self) -> list[np.ndarray]:
        solvent = self._solvent
        return [np.array([self._static, self._optical, solvent.points_per_sphere]), solvent.radii]

    @ledger.activity("solvent")
    def _respond(
        self, share: float, accuracy: Accuracy, densities: Sequence[SpammMatrix], slack: float
    ) -> list[SpammMatrix]:
        (outside, conductor), tolerance, fields = self._surface, _tolerance(accuracy, slack), []
        for first in range(0, len(densities), MAX_DENSITIES):
            given = 2 * outside.potentials_of(
                densities[first : first + MAX_DENSITIES], PRODUCT_SHARE * tolerance / 2
            )
            charges, _ = conductor.solve(given, tolerance)
            fields += outside.matrices(-share * charges, slack * accuracy.tau_coulomb)
        return fields

    @cached_property
    def _cavity(self) -> Surface:
        """A point's charge goes with its exposure, so those below the promised error are left out."""
        return surface_of(self.setup.basis.mol, self._solvent, self.setup.accuracy.epsilon)

    @cached_property
    def _surface(self) -> tuple[OutsideCharges, Conductor]:
        surface = self._cavity
        ledger.count("solvent_points", len(surface.points))
        outside = OutsideCharges(self._coulomb, surface.points, surface.widths, "solvent")
        return outside, Conductor(surface, outside.mutual_potentials)


def _tolerance(accuracy: Accuracy, slack: float) -> float:
    return TOLERANCE_SHARE * accuracy.scf_tolerance * slack
