"""The Fock matrix in the Loewdin basis, built afresh or from a change of the density."""

import math
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

from spamm_tdscf.accuracy import WELL_CONDITIONED, Accuracy
from spamm_tdscf.basis import one_electron
from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.errors import InputError
from spamm_tdscf.fock.engine import Engine
from spamm_tdscf.fock.exact_exchange import ExactExchange
from spamm_tdscf.matrix import SpammMatrix, combine, products
from spamm_tdscf.matrix.inverse_root import InverseRoot
from spamm_tdscf.matrix.spamm import CULLING

if TYPE_CHECKING:
    from spamm_tdscf.fock.xc import Functional, Quadrature

COARSE_GRID, COARSE_GRID_ERROR = 1, 1e-5  # the level for early cycles and for increments
COARSE_INCREMENT_ERROR = 3e-7  # at tighter thresholds the increments need the full grid too
SMALL_STEP, FINEST_INCREMENT = 1000, 0.1  # below this many thresholds, steps are screened more finely
QUIET = 0.025  # tau_2e over the tolerance in the presets; at a higher ratio, increments make up for it


def working_threshold(accuracy: Accuracy) -> float:
    """The threshold for leaves during the last cycles; it leaves about half as much noise in [F, P]."""
    return min(accuracy.tau_mtx / 5, accuracy.scf_tolerance / 2.5)


def congruence(root: SpammMatrix, matrix: SpammMatrix, tau: float, growth: float = 1.0) -> SpammMatrix:
    """Z M Z for symmetric Z and M. The second product magnifies errors of the first by `growth`."""
    half = products([(1.0, matrix, root)], CULLING * tau / growth, tau / growth)
    return products([(1.0, root, half)], CULLING * tau, tau, symmetric=True)


class Build(NamedTuple):
    """A density with its Fock matrix and energy; for a functional, also the atomic density and its V_xc."""

    density: SpammMatrix
    fock: SpammMatrix
    energy: float
    semilocal: tuple[SpammMatrix, SpammMatrix] | None
    jump: float = 0.0  # the largest norm among the leaves of the density's last change


class Hamiltonian:
    """`slack` multiplies every threshold of a build."""

    def __init__(
        self, basis: Basis, accuracy: Accuracy, root: InverseRoot, functional: "Functional | None"
    ) -> None:
        self.basis, self.accuracy, self.root = basis, accuracy, root
        self.occupied, self.tau = basis.mol.nelectron // 2, working_threshold(accuracy)
        self.exchange = functional.exchange if functional else ExactExchange()
        self.engine = Engine(basis, accuracy, self.exchange)
        self.conditioning = min(1.0, root.smallest / WELL_CONDITIONED)
        self._quieter = min(1.0, QUIET * accuracy.scf_tolerance * self.conditioning / accuracy.tau_2e)
        self.quadrature: Quadrature | None = None
        if functional and functional.semilocal:
            from spamm_tdscf.fock import xc

            self.quadrature = xc.Quadrature(basis, functional, accuracy.grid_level, accuracy.tau_2e)

    def guess(self, atomic: SpammMatrix, slack: float) -> SpammMatrix:
        """The Fock matrix of a density in the atomic basis."""
        fock = self._core + self.engine([atomic], slack=slack, symmetric=True, nuclei=True)[0]
        if self.quadrature:
            fock += self._coarse.potential(atomic, slack)[1]
        return self._to_loewdin(fock, slack)

    def build(self, density: SpammMatrix, slack: float) -> Build:
        """The energy is known only at the final thresholds, where `slack` is at most 1."""
        atomic, semilocal = self.to_atomic(density, slack), None
        self._check_rounding(atomic)
        fock = self._core + self.engine([atomic], slack=slack, symmetric=True, nuclei=True)[0]
        energy = atomic.dot(self._core) + atomic.dot(fock) + self._nuclear(atomic) if slack <= 1 else math.nan
        if self.quadrature:
            grid = self._grid_for_increments(slack)
            xc_energy, potential = grid.potential(atomic, slack)
            semilocal = atomic, potential
            if self.quadrature is not grid and (slack <= 1 or slack * self.tau < COARSE_GRID_ERROR):
                xc_energy, potential = self.quadrature.potential(atomic, slack)
            fock, energy = fock + potential, energy + xc_energy
        return Build(density, self._to_loewdin(fock, slack), energy, semilocal)

    def update(self, last: Build, density: SpammMatrix, slack: float) -> Build:
        """A small change of the density keeps few integrals, and seldom needs a fine grid."""
        step = combine([1.0, -1.0], [density, last.density], dtype=float)
        atomic, jump = self.to_atomic(step, slack), step.norms.max(initial=0)
        # Each increment brings new noise, which the last ones must keep well below the tolerance.
        finer = min(max(jump / (SMALL_STEP * self.tau * slack), FINEST_INCREMENT) * self._quieter, 1.0)
        (change,), semilocal = self.engine([atomic], slack=slack * finer, symmetric=True), None
        if last.semilocal:
            total = last.semilocal[0] + atomic
            semilocal = total, self._grid_for_increments(slack).potential(total, slack)[1]
            change = combine([1.0, 1.0, -1.0], [change, semilocal[1], last.semilocal[1]])
        change = self._to_loewdin(change, slack)
        energy = last.energy + 2 * step.dot(last.fock) + step.dot(change)  # exact to second order
        return Build(density, last.fock + change, energy, semilocal, jump)

    def _grid_for_increments(self, slack: float) -> "Quadrature":
        assert self.quadrature
        return self._coarse if slack * self.tau > COARSE_INCREMENT_ERROR else self.quadrature

    def to_atomic(self, density: SpammMatrix, slack: float = 1.0) -> SpammMatrix:
        return congruence(self.root.matrix, density, self.tau * slack / 2)

    def _to_loewdin(self, matrix: SpammMatrix, slack: float) -> SpammMatrix:
        growth = max(1.0, 0.1 / math.sqrt(self.root.smallest))
        return congruence(self.root.matrix, matrix, self.tau * slack / 2, growth)

    def _check_rounding(self, atomic: SpammMatrix) -> None:
        """A density that uses nearly dependent functions has huge elements, whose effects must cancel."""
        noise = 1e-17 * atomic.max_abs() / self.root.smallest
        if noise > max(self.accuracy.epsilon, 1e-8):
            raise InputError(
                "the basis is too nearly linearly dependent for this accuracy: the overlap matrix has an "
                f"eigenvalue of {self.root.smallest:.1e}, and rounding errors reach {noise:.0e} hartree; "
                "remove the most diffuse functions, or ask for less accuracy"
            )

    def _nuclear(self, atomic: SpammMatrix) -> float:
        """The repulsion of the nuclei, and the half of their attraction that the Fock matrix leaves out."""
        coulomb = self.engine.coulomb
        return atomic.dot(coulomb.nuclear_attraction(self.accuracy.tau_coulomb)) + coulomb.nuclear_repulsion()

    @cached_property
    def _coarse(self) -> "Quadrature":
        from spamm_tdscf.fock import xc

        assert self.quadrature
        if self.quadrature.level <= COARSE_GRID:
            return self.quadrature
        return xc.Quadrature(self.basis, self.quadrature.functional, COARSE_GRID, self.quadrature.tau)

    @cached_property
    def _core(self) -> SpammMatrix:
        cutoff = 0.1 * self.tau * self.root.smallest
        return one_electron.kinetic(self.basis, cutoff) + one_electron.ecp(self.basis, cutoff)
