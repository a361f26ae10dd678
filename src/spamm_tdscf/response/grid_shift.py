"""How the roots would move on another grid: in first order, and with the ground state's density held.

That takes one pass over the grid near the roots, and no integrals and no new ground state.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spamm_tdscf.matrix import SpammMatrix, combine, gram, products
from spamm_tdscf.matrix.functions.gaps import FACTOR_CULL
from spamm_tdscf.matrix.sites import column_dots, column_squares
from spamm_tdscf.matrix.spamm import CULLING
from spamm_tdscf.response.duals import Dual, at_unit_peak, overlap, truncate
from spamm_tdscf.response.orbitals import Orbitals
from spamm_tdscf.response.region import over_orbitals
from spamm_tdscf.scf.hamiltonian import congruence

PARTS = 4  # of the atoms, taken in turn: the next rung's grid has up to so many times the points


class Shift(NamedTuple):
    """The change of L between normalised vectors, of its orbital gaps, and of each one's `mean_gaps`."""

    total: np.ndarray
    gaps: np.ndarray
    mean_gaps: np.ndarray


class GridShift:
    """Only a small difference is wanted, so rough vectors serve."""

    def __init__(self, orbitals: Orbitals, vectors: Callable[[], Sequence[Dual]], singlet: bool) -> None:
        self.orbitals, self.ground, self.singlet, self._vectors = orbitals, orbitals.ground, singlet, vectors

    def __call__(self, level: int) -> Shift:
        (potential, kernel), (own_potential, own_kernel) = self._on(level), self._own
        tau, rows, terms = CULLING * self.orbitals.tau, [], []
        change = congruence(self.ground.inverse_root, potential - own_potential, tau)
        change = change.astype(self.orbitals.dtype)
        of_holes = over_orbitals(change, self.orbitals.holes, tau)
        for dual in self.duals:
            images = [products([(1.0, x, change), (-1.0, of_holes, x)], CULLING * tau) for x in dual]
            rows.append(np.mean([gram([y], xs)[0] for y, xs in zip(images, zip(*self.duals))], 0))
            terms.append(np.mean(list(map(column_dots, dual, images)), 0) / overlap(dual))
        gaps, lengths = np.array(rows), np.sqrt([overlap(dual) for dual in self.duals])
        total, gaps = ((m + m.T) / 2 / np.outer(lengths, lengths) for m in (gaps + kernel - own_kernel, gaps))
        return Shift(total, gaps, np.array(terms))

    @cached_property
    def duals(self) -> list[Dual]:
        return [truncate(at_unit_peak(dual), FACTOR_CULL) for dual in self._vectors()]

    @cached_property
    def _own(self) -> tuple[SpammMatrix, np.ndarray]:
        return self._on(self.ground.accuracy.grid_level)

    def _on(self, level: int) -> tuple[SpammMatrix, np.ndarray]:
        """The grid's part of the Fock matrix over the AOs, and of G between the vectors."""
        ground, basis, accuracy = self.ground, self.ground.basis, self.ground.accuracy
        density, transitions = ground.ao_density(), self._transitions()
        shares = np.max([(column_squares(v) + column_squares(v.T)) / v.norm() ** 2 for v in transitions], 0)
        part_of = PARTS * basis.function_atom // len(basis.coordinates)
        potential, elements = SpammMatrix.zeros(density.shape), np.zeros((len(transitions),) * 2)
        for part in range(PARTS):
            for term in (term for term in ground.terms if term.grid_level is not None):
                near = term.focused(np.sqrt(shares) * (part_of == part), accuracy)
                matrix, kernel = near.on_grid(level, density, self.singlet, accuracy)
                potential += matrix
                for row, v in zip(elements, transitions):
                    row += gram(kernel([v], accuracy.response_slack), transitions)[0]
                del near, kernel
        return potential, elements

    def _transitions(self) -> list[SpammMatrix]:
        """Z (X + Y) Z, of which a functional sees only the symmetric part."""
        z = combine([1.0], [self.ground.inverse_root], CULLING * FACTOR_CULL, self.orbitals.dtype)
        limits = CULLING * FACTOR_CULL, FACTOR_CULL
        columns = products([(1.0, z, self.orbitals.columns)], *limits)
        halves = (products([(1.0, dual[0], z)], *limits) for dual in self.duals)
        return [products([(1.0, columns, half)], *limits) for half in halves]
