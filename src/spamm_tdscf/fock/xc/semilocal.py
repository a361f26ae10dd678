"""The part of a functional that is integrated on a grid, as a term of the Hamiltonian."""

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import NamedTuple

import numpy as np

from spamm_tdscf.accuracy import FINEST_GRID, Accuracy
from spamm_tdscf.fock.densities import Densities, Gradient
from spamm_tdscf.fock.term import Change, Kernel, Potential, Setup, Term
from spamm_tdscf.fock.xc.functional import Functional
from spamm_tdscf.fock.xc.quadrature import Quadrature, Sample
from spamm_tdscf.matrix import SpammMatrix

COARSE_GRID, COARSE_META_GRID = 1, 2  # the level for early cycles and for increments
COARSE_GRID_ERROR = 1e-5  # about its error in V_xc, so it serves while leaves are dropped more loosely
COARSE_INCREMENT_ERROR = 3e-7  # at tighter thresholds the increments need the full grid too
# f_xc is screened up to this much more loosely than the response's integrals, which moves a root of `normal`
# by about 1e-7 hartree.
KERNEL_SLACK = 100
# An increment's cutoff follows its step's largest element, and few come near that.
INCREMENT_SLACK = 100


class _Last(NamedTuple):
    """V_xc is not linear, so a change starts from the density that the grid for increments saw last."""

    grid: Quadrature
    samples: list[Sample]


class Semilocal(Term):
    """E_xc, V_xc and f_xc without exact exchange."""

    def __init__(self, setup: Setup, functional: Functional) -> None:
        basis, accuracy = setup.basis, setup.accuracy
        self._basis = basis
        self._tau, self._xc_slack = setup.tau, accuracy.xc_slack
        self.grid_level = self._full = accuracy.grid_level
        self._coarse = min(COARSE_META_GRID if functional.meta else COARSE_GRID, self._full)
        self._quadrature = partial(Quadrature, basis, functional, tau=accuracy.xc_slack * accuracy.tau_2e)
        self._grids: dict[int, Quadrature] = {}

    def potential(self, density: SpammMatrix, slack: float) -> Potential:
        level = self._coarse if slack * self._tau > COARSE_INCREMENT_ERROR else self._full
        grid, samples, own_slack = self._grid(level), list[Sample](), self._own(slack)
        if level < self._full and (slack <= 1 or slack * self._tau < COARSE_GRID_ERROR):
            energy, matrix = self._grid(self._full).potential(density, own_slack)
            samples = grid.sample(density, own_slack)
        else:
            energy, matrix = grid.potential(density, own_slack, samples)
        return Potential(matrix, energy, _Last(grid, samples))

    def guess(self, density: SpammMatrix, slack: float) -> SpammMatrix:
        return self._grid(self._coarse).potential(density, self._own(slack))[1]

    def change(self, step: SpammMatrix, memory: _Last, slack: float, step_slack: float) -> Change:
        own_slack = self._own(slack)
        matrix, samples = memory.grid.change(
            step, memory.samples, own_slack, own_slack * step_slack / slack, INCREMENT_SLACK
        )
        return Change(matrix, _Last(memory.grid, samples))

    def response(self, density: Callable[[], SpammMatrix], singlet: bool, accuracy: Accuracy) -> Kernel:
        return self._kernel(self._grid(self._full), density(), singlet, accuracy)

    def on_grid(
        self, level: int, density: SpammMatrix, singlet: bool, accuracy: Accuracy
    ) -> tuple[SpammMatrix, Kernel]:
        grid = self._grid(level)
        return grid.potential(density)[1], self._kernel(grid, density, singlet, accuracy)

    def second_response(self, density: SpammMatrix, transition: SpammMatrix, singlet: bool) -> SpammMatrix:
        from spamm_tdscf.fock.xc.gradient import second_response

        return second_response(self._grid(self._full), density, transition, singlet)

    def gradient(self, densities: Densities) -> Gradient:
        """A grid's error swings as the atoms move, so its slope needs one level more than the energy."""
        from spamm_tdscf.fock.xc.gradient import quadrature_gradient

        is_finer = densities.has_free_grid and self._full < FINEST_GRID
        grid = self._quadrature(self._full + 1) if is_finer else self._grid(self._full)
        return Gradient(quadrature_gradient(grid, densities))

    def identity(self) -> list[np.ndarray]:
        return []

    def focused(self, weights: np.ndarray, accuracy: Accuracy) -> Term:
        """On the grids of the atoms that the holes reach."""
        term, basis = copy(self), self._basis
        atoms = np.bincount(basis.function_atom, weights**2, len(basis.coordinates)) > accuracy.tau_mtx
        term._quadrature, term._grids = partial(self._quadrature, atoms=atoms), {}
        return term

    def release(self) -> None:
        self._grids = {level: grid for level, grid in self._grids.items() if level == self._full}

    def _grid(self, level: int) -> Quadrature:
        if level not in self._grids:
            self._grids[level] = self._quadrature(level)
        return self._grids[level]

    def _kernel(self, grid: Quadrature, density: SpammMatrix, singlet: bool, accuracy: Accuracy) -> Kernel:
        f_xc = grid.kernel(density, singlet)
        looser = min(accuracy.response_slack**2, KERNEL_SLACK) * min(accuracy.xc_slack / self._xc_slack, 1.0)
        return lambda densities, slack: f_xc(densities, looser * slack)

    def _own(self, slack: float) -> float:
        """The early cycles' slack does not add to xc_slack: together they could drown a weak direction."""
        return max(slack / self._xc_slack, min(slack, 1.0))
