"""One root's relaxed density, and its share of the energy-weighted density.

With the transition density v and the unrelaxed difference T, omega = F . T + v . G[v]. Turning the orbitals
turns P, T and v alike, and the relaxation z makes omega + F . z stationary under that. What is left, the
derivative by the orbitals' overlaps, is the energy-weighted density.
"""

import warnings
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spamm_tdscf.errors import InputError, SpectrumWarning
from spamm_tdscf.fock.densities import Excitation, Gradient
from spamm_tdscf.fock.term import total_static_response
from spamm_tdscf.matrix import SpammMatrix, combine, products
from spamm_tdscf.matrix.access.results import publish
from spamm_tdscf.matrix.functions.inverse_root import TYPICAL_GROWTH
from spamm_tdscf.matrix.spamm import CULLING
from spamm_tdscf.matrix.triples import sandwich
from spamm_tdscf.response.analysis.properties import Properties
from spamm_tdscf.response.duals import Dual, excitation_parts
from spamm_tdscf.response.model.coulomb_model import Model
from spamm_tdscf.response.model.guess import Guess
from spamm_tdscf.response.operator import Liouvillian
from spamm_tdscf.response.progress import NEAR, Iterate
from spamm_tdscf.response.relaxation.sharpening import Sharpening
from spamm_tdscf.response.relaxation.static import StaticResponse, Stiffness
from spamm_tdscf.scf.gradient import over_aos, state_gradient, threshold
from spamm_tdscf.scf.hamiltonian import congruence
from spamm_tdscf.scf.observables import electronic_dipole

# A gradient is stationary in neither the vectors nor the fields, so the response's slack is at most:
STEP_SLACK, FIELD_SLACK = 5.0, 1.0  # in the iterations, and for the three fields that enter it directly
NEIGHBOURHOOD = 0.03  # hartree; the preconditioner hardly tells a root from others this near


class RelaxedDensity(NamedTuple):
    dipole: np.ndarray
    charge_changes: np.ndarray  # of PySCF's atoms
    difference: SpammMatrix  # over the AOs


class RelaxedState:
    """`difference` is in the Loewdin basis, and that of both spins together."""

    def __init__(self, properties: Properties, roots: Iterate, state: int) -> None:
        if properties.orbitals.restricted:
            raise InputError(
                "gradients and relaxed densities are not supported with a frozen core or an edge"
            )
        orbitals, ground = copy(properties.orbitals), properties.ground
        accuracy = replace(ground.accuracy, response_slack=min(ground.accuracy.response_slack, STEP_SLACK))
        self.ground = orbitals.ground = ground = replace(ground, accuracy=accuracy)
        self._singlet, self._tau = properties.singlet, threshold(ground)
        self._slack = min(accuracy.response_slack, FIELD_SLACK)
        self._holes, self._columns = orbitals.holes, orbitals.columns
        operator = Liouvillian(orbitals, self._singlet, len(properties.duals[state]) == 1)
        self._root = operator.inverse_root
        model, self._omega, dual = _sharpened(operator, properties, roots, state)
        self._parts = x, y = excitation_parts(dual)
        v = self._times((1.0, self._columns, x), (1.0, y.T, self._holes))
        self._transition = sandwich(self._root, v, self._root, self._tau)
        g = self._to_loewdin(operator._response([self._transition], self._slack)[0])
        inside = self._between_holes(g)
        self._coupling = self._times((1.0, inside, y), (1.0, inside.T, x))
        torque = self._times((1.0, x, g.T), (1.0, y, g))
        del v, g, inside

        density = over_aos(ground, ground.density)
        self._static = total_static_response(ground.terms, density, accuracy)
        stiffness, unrelaxed = Stiffness(operator, self._static), self._unrelaxed(dual)
        del operator
        (field,) = self._static([self._to_aos(unrelaxed)], self._slack)
        for term in ground.terms:
            if (second := term.second_response(density, self._transition, self._singlet)) is not None:
                field += second
        rows = self._times((1.0, self._holes, self._to_loewdin(field)))
        self._field = self._times((1.0, rows, self._columns))
        (force,) = stiffness.annihilate((combine([1.0, -1.0, -1.0], [self._coupling, torque, rows]),))
        del field, density, rows, torque

        self._z = StaticResponse(stiffness, force).solve(model if self._singlet else Model(stiffness))
        half = self._times((1.0, self._columns, self._z))
        self._relaxation = half + half.T
        self.difference = unrelaxed + self._relaxation
        self.ao_difference = self._to_aos(self.difference)

    def density(self) -> RelaxedDensity:
        ground, basis = self.ground, self.ground.basis
        total = combine([2.0, 1.0], [over_aos(ground, ground.density), self.ao_difference])
        dipole = electronic_dipole(basis, total, ground.accuracy.tau_pair) + basis.mol.charge * basis.origin
        changes = -np.bincount(
            basis.atom_order[basis.function_atom], self.difference.diagonal(), basis.mol.natm
        )
        publish([self.ao_difference])
        return RelaxedDensity(dipole, changes, self.ao_difference)

    def gradient(self) -> Gradient:
        excitation = Excitation(self.ao_difference, self._transition, self._singlet)
        return state_gradient(self.ground, excitation, self._energy_weighted())

    def _energy_weighted(self) -> SpammMatrix:
        """The equations for the root and for z take the place of every field's virtual rows.

        Those hold most of the noise and of the residuals, and the overlap's weak combinations magnify them.
        """
        fock, (x, y) = self.ground.fock.astype(self._root.dtype), self._parts
        (relaxed,) = self._static([self._to_aos(self._relaxation)], self._slack)
        levels, field = (
            self._between_holes(fock),
            self._field + self._between_holes(self._to_loewdin(relaxed)),
        )
        del relaxed
        holes, electrons = [], []
        for part, omega in (x, self._omega), (y, -self._omega):
            holes.append((1.0, omega * part - self._times((1.0, part, fock)), part.T))
            electrons.append((1.0, part.T, omega * part + self._times((1.0, levels, part))))
        rows = self._times((1.0, field + self._times(*holes), self._holes), (2.0, levels, self._z))
        weighted = self._times((1.0, self._columns, rows + 2.0 * self._coupling), *electrons)
        return combine([0.5, 0.5], [weighted, weighted.T])

    def _between_holes(self, matrix: SpammMatrix) -> SpammMatrix:
        return self._times((1.0, self._times((1.0, self._holes, matrix)), self._columns))

    def _unrelaxed(self, dual: Dual) -> SpammMatrix:
        """The electron's density less the hole's."""
        share = 1 / len(dual)
        hole = self._times((1.0, self._times(*((share, x, x.T) for x in dual)), self._holes))
        terms = [*((share, x.T, x) for x in dual), (-1.0, self._columns, hole)]
        return products(terms, CULLING * self._tau, self._tau, symmetric=True)

    def _times(self, *terms: tuple[float, SpammMatrix, SpammMatrix]) -> SpammMatrix:
        return products(terms, CULLING * self._tau, self._tau)

    def _to_aos(self, density: SpammMatrix) -> SpammMatrix:
        return congruence(self._root, density, self._tau)

    def _to_loewdin(self, field: SpammMatrix) -> SpammMatrix:
        """The second Z magnifies the errors of the product with the first."""
        finer = min(1.0, np.sqrt(self.ground.smallest_overlap) / TYPICAL_GROWTH)
        return sandwich(self._root, field.astype(self._root.dtype), self._root, self._tau, first=finer)


def _warn_of_partner(roots: Iterate, state: int, share: float) -> None:
    """Two roots mix by the noise over their distance, and that moves each atom by its share of them."""
    omega = roots.energies[state]
    distance = abs(np.append(np.delete(roots.energies, state), roots.following) - omega).min()
    if distance < NEAR * share:
        warnings.warn(
            f"another root lies only {distance:.0e} hartree from that at {omega:.5f}, so the gradient and "
            "the relaxed density may be those of any mixture of the two",
            SpectrumWarning,
            stacklevel=7,
        )


def _sharpened(
    operator: Liouvillian, properties: Properties, roots: Iterate, state: int
) -> tuple[Model, float, Dual]:
    guess = Guess(Model(operator), shift=roots.shift)
    if roots.shares is not None:
        guess.allow_for_surroundings()
    distances = abs(roots.energies - roots.energies[state])
    near = [dual for dual, distance in zip(properties.duals, distances) if distance < NEIGHBOURHOOD]
    beyond = roots.energies[-1] + max(roots.clearance, NEAR) - roots.energies[state]
    clearance = distances[distances >= NEIGHBOURHOOD].min(initial=beyond)
    hole, electron, _ = properties.exciton(state)
    _warn_of_partner(roots, state, share := float((hole + electron).max() / 2))
    sharpening = Sharpening(operator, properties.duals[state], share, guess.shift, clearance)
    dual = sharpening.solve(guess.model, near)
    return guess.model, sharpening.omega, dual
