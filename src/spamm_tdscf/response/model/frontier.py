"""Charge transfer from the highest occupied to the lowest empty orbitals, and its energy.

No iteration crosses empty space, so these states must be put in: among the model's starts, and in the noise
of the test for missed roots.
"""

from typing import NamedTuple

import numpy as np

from spamm_tdscf.matrix import SpammMatrix
from spamm_tdscf.matrix.functions.spectrum import highest_eigenvectors, inner
from spamm_tdscf.matrix.noise import outer_product
from spamm_tdscf.response.duals import at_unit_peak
from spamm_tdscf.response.model.coulomb_model import MODEL_ERROR, Model

TRANSFER_WIDTH = 256  # the orbitals, and functions, between which one transfer moves charge
ELSEWHERE = 0.5  # two populations that overlap less than this sit on different atoms
MORE_ORBITALS = 5  # on each side of the gap, beyond one for each root
DECAYED = 0.05  # of the slowest decay; a vector below this is far from the gap, or outside its space


class Side(NamedTuple):
    """Orbitals on one side of the gap, as rows."""

    vectors: np.ndarray
    levels: np.ndarray  # their distances from a level inside the gap
    populations: np.ndarray  # on each atom


class Frontier:
    def __init__(self, model: Model, wanted: int) -> None:
        self.model, (_, holes, particles) = model, model.inverse_gaps.terms[-1]
        self._holes = self._side(holes, model.levels.occupied, wanted + MORE_ORBITALS, model.columns)
        self._particles = self._side(particles, model.levels.functions, wanted + MORE_ORBITALS)
        self.energies = self._bound_gaps()

    def _bound_gaps(self) -> np.ndarray:
        """(hole, particle): each gap, less their attraction at their root-mean-square distance.

        That would overbind a pair on the same atoms, which is no transfer and gets infinity.
        """
        holes, particles, positions = self._holes, self._particles, self.model.basis.coordinates
        (hole_centres, hole_squares), (centres, squares) = (
            (
                np.einsum("na,ax", side.populations, positions),
                np.einsum("na,ax,ax", side.populations, positions, positions),
            )
            for side in (holes, particles)
        )
        aligned = np.einsum("ix,ax->ia", hole_centres, centres)
        distances_squared = np.add.outer(hole_squares, squares) - 2 * aligned
        contact = np.einsum("ik,ak->ia", np.sqrt(holes.populations), np.sqrt(particles.populations))
        gaps = np.where(contact > ELSEWHERE, np.inf, np.add.outer(holes.levels, particles.levels))
        return gaps - self.model.exchange.largest / np.sqrt(np.maximum(distances_squared, 1.0))

    def transfers_below(self, level: float) -> list[SpammMatrix]:
        """Those that may lie below `level`, lowest first."""
        holes, particles, energies = self._holes, self._particles, self.energies
        count = min(int(np.count_nonzero(energies < level + MODEL_ERROR)), sum(energies.shape))
        lowest = np.unravel_index(np.argsort(energies, axis=None, kind="stable")[:count], energies.shape)
        products = (
            outer_product(holes.vectors[i], particles.vectors[a], TRANSFER_WIDTH) for i, a in zip(*lowest)
        )
        return [x for x in (self.model.project(at_unit_peak((x,))[0]) for x in products) if x.n_leaves]

    def _side(
        self, decay: SpammMatrix, levels: SpammMatrix, count: int, columns: SpammMatrix | None = None
    ) -> Side:
        """`columns` takes a vector to the functions, unless it is over them already."""
        values, vectors = highest_eigenvectors(decay, count)
        vectors, atoms = vectors[values >= DECAYED * values[0]], self.model.basis.function_atom
        over_functions = vectors if columns is None else map(columns.apply, vectors)
        populations = np.array(
            [np.bincount(atoms, v**2, len(self.model.basis.coordinates)) for v in over_functions]
        )
        distances = np.array([inner(v, levels.apply(v)) for v in vectors])
        return Side(vectors, distances, populations / populations.sum(1, keepdims=True))
