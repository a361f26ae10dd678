"""The part of a functional that is integrated on a grid, as a term of the Hamiltonian."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spamm_tdscf.accuracy import Accuracy
from spamm_tdscf.fock.term import Change, Kernel, Potential, Setup, Term
from spamm_tdscf.fock.xc.functional import Functional
from spamm_tdscf.fock.xc.quadrature import Quadrature
from spamm_tdscf.matrix import SpammMatrix

COARSE_GRID = 1  # the level for early cycles and for increments
COARSE_GRID_ERROR = 1e-5  # about its error in V_xc, so it serves while leaves are dropped more loosely
COARSE_INCREMENT_ERROR = 3e-7  # at tighter thresholds the increments need the full grid too


class _Last(NamedTuple):
    """V_xc is not linear, so a change is the difference from this, which is on the grid for increments."""

    density: SpammMatrix
    potential: SpammMatrix


class Semilocal(Term):
    """E_xc, V_xc and f_xc without exact exchange."""

    def __init__(self, setup: Setup, functional: Functional) -> None:
        self._tau, self.grid_level = setup.tau, setup.accuracy.grid_level
        self._full = Quadrature(setup.basis, functional, setup.accuracy.grid_level, setup.accuracy.tau_2e)

    def potential(self, density: SpammMatrix, slack: float) -> Potential:
        grid = self._grid_for_increments(slack)
        energy, matrix = grid.potential(density, slack)
        last = _Last(density, matrix)
        if grid is not self._full and (slack <= 1 or slack * self._tau < COARSE_GRID_ERROR):
            energy, matrix = self._full.potential(density, slack)
        return Potential(matrix, energy, last)

    def guess(self, density: SpammMatrix, slack: float) -> SpammMatrix:
        return self._coarse.potential(density, slack)[1]

    def change(self, step: SpammMatrix, memory: _Last, slack: float, step_slack: float) -> Change:
        density = memory.density + step
        _, matrix = self._grid_for_increments(slack).potential(density, slack)
        return Change(matrix, _Last(density, matrix), replaces=memory.potential)

    def response(self, density: Callable[[], SpammMatrix], singlet: bool, accuracy: Accuracy) -> Kernel:
        f_xc = self._full.kernel(density(), singlet)
        return lambda densities, slack, symmetric: f_xc(densities, slack)

    def identity(self) -> list[np.ndarray]:
        return []

    def _grid_for_increments(self, slack: float) -> Quadrature:
        return self._coarse if slack * self._tau > COARSE_INCREMENT_ERROR else self._full

    @cached_property
    def _coarse(self) -> Quadrature:
        full = self._full
        if full.level <= COARSE_GRID:
            return full
        return Quadrature(full.basis, full.functional, COARSE_GRID, full.tau)
