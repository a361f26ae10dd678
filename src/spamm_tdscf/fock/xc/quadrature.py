"""The exchange-correlation energy, potential and kernel, summed over each atom's boxes of grid points."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.fock.xc.functional import Functional
from spamm_tdscf.fock.xc.grid import MolecularGrid, aligned
from spamm_tdscf.fock.xc.patches import Patch, build_patches, evaluator
from spamm_tdscf.kernels.quadrature.box_simd import BOX, COMPONENTS
from spamm_tdscf.kernels.quadrature.boxes import (
    Evaluator,
    density_on_boxes,
    matrix_from_boxes,
    respond_on_boxes,
    scatter,
)
from spamm_tdscf.matrix import SpammMatrix
from spamm_tdscf.matrix.spamm import summed
from spamm_tdscf.runtime import ledger, ranks
from spamm_tdscf.runtime.threads import for_each, in_order

BOX_SHARE = 1e-2  # of tau, for one box: hundreds of them add to a matrix element
SINGLE_PRECISION = 3e-8  # the smallest tau that float32 can honour
TINY = 1e-100  # keeps the cutoff finite where a density vanishes
DENSITIES_PER_PASS = 8  # more would save little, and each needs dense blocks of its own


class Screening(NamedTuple):
    """The precision and the threshold of one pass over the grid."""

    code: Evaluator
    bits: int
    dtype: type
    cutoff: float


class Quadrature:
    """On PySCF's grid of the given level. `tau` is about the error that screening leaves in an element."""

    @ledger.activity("quadrature")
    def __init__(self, basis: Basis, functional: Functional, level: int, tau: float) -> None:
        self.basis, self.functional, self.level, self.tau = basis, functional, level, tau
        grid = MolecularGrid(basis, level, BOX_SHARE * tau)
        self._team = team = ranks.current()  # each rank builds and keeps the patches of its own region only
        atoms = team.mine(team.cut("quadrature", grid.costs())) if team else slice(None)
        self._patches, self._pattern = build_patches(basis, grid, BOX_SHARE * tau, atoms)

    @ledger.activity("quadrature")
    def potential(self, density: SpammMatrix, slack: float = 1.0) -> tuple[float, SpammMatrix]:
        """E_xc and V_xc for the density matrix of one spin. `slack` multiplies the threshold."""
        screening = self._screening(slack)
        total = self._symmetrised(density, 1.0, screening.dtype)

        def integrate(patch: Patch) -> tuple[float, np.ndarray, int]:
            rho, live, products = _density(patch, total, screening)
            weights, (energy, derivatives) = patch.weights[live], self.functional.potential(rho)
            field, matrix = _by_box(derivatives * weights, live, screening.dtype), np.zeros((patch.size,) * 2)
            points = patch.grid.points[screening.bits]
            products += matrix_from_boxes(
                screening.code, points, patch.boxes, field, screening.cutoff, matrix
            )
            return float((energy * weights).sum()), matrix, products

        energy, pool = 0.0, self._pattern.zeros()
        for patch, (part, matrix, products) in zip(self._patches, in_order(integrate, self._patches)):
            energy += part
            scatter(patch.window, matrix, pool)
            _count(patch, products)
        return float(self._team.collect(energy).sum()), self._matrix(pool)

    @ledger.activity("quadrature")
    def kernel(self, density: SpammMatrix, singlet: bool) -> Callable[..., list[SpammMatrix]]:
        """The map from transition densities of one spin, and a `slack`, to their f_xc terms of G."""
        screening = self._screening(1.0)
        total = self._symmetrised(density, 1.0, screening.dtype)

        def tabulate(patch: Patch) -> np.ndarray:
            rho, live, _ = _density(patch, total, screening)
            direction = rho[1:] / np.sqrt((rho[1:] ** 2).sum(0) + np.finfo(float).tiny)
            rows = self.functional.kernel(rho, singlet) * patch.weights[live]
            return _by_box(np.vstack([rows, direction]), live, np.float32)

        f_xc = for_each(tabulate, self._patches)

        @ledger.activity("quadrature")
        def apply(densities: Sequence[SpammMatrix], slack: float = 1.0) -> list[SpammMatrix]:
            firsts = range(0, len(densities), DENSITIES_PER_PASS)
            batches = (densities[first : first + DENSITIES_PER_PASS] for first in firsts)
            return [term for batch in batches for term in self._respond(f_xc, batch, self._screening(slack))]

        return apply

    def _respond(
        self, f_xc: list[np.ndarray], densities: Sequence[SpammMatrix], screening: Screening
    ) -> list[SpammMatrix]:
        changes = [self._symmetrised(density, 0.5, screening.dtype) for density in densities]

        def integrate(task: tuple[Patch, np.ndarray]) -> tuple[np.ndarray, int]:
            (patch, f), matrices = task, task[0].matrices(changes)
            largest = np.maximum(matrices.max((1, 2)), -matrices.min((1, 2))).astype(float)
            cutoffs, out = screening.cutoff / (largest + TINY), np.zeros(matrices.shape)
            points = patch.grid.points[screening.bits]
            return out, respond_on_boxes(screening.code, points, patch.boxes, f, matrices, cutoffs, out)

        pools = [self._pattern.zeros() for _ in densities]
        for patch, (matrices, products) in zip(self._patches, in_order(integrate, zip(self._patches, f_xc))):
            for matrix, pool in zip(matrices, pools):
                scatter(patch.window, matrix, pool)
            _count(patch, products)
        return [self._matrix(pool) for pool in pools]

    def _symmetrised(self, matrix: SpammMatrix, factor: float, dtype: type) -> np.ndarray:
        """The pool of factor * (matrix + matrix^T): its values on the pattern."""
        return self._pattern.add_transpose(self._pattern.values(matrix, factor, dtype))

    def _matrix(self, pool: np.ndarray) -> SpammMatrix:
        """M + M^T, summed over the ranks, from the pool of M, which is overwritten."""
        return summed(self._team, self._pattern.matrix(self._pattern.add_transpose(pool)))

    def _screening(self, slack: float) -> Screening:
        bits, dtype = (32, np.float32) if slack * self.tau >= SINGLE_PRECISION else (64, np.float64)
        return Screening(evaluator(self.basis, bits), bits, dtype, BOX_SHARE * slack * self.tau)


def _density(patch: Patch, pool: np.ndarray, screening: Screening) -> tuple[np.ndarray, np.ndarray, int]:
    """The density and its gradient at the points that matter, which those are, and the products done."""
    values: np.ndarray = np.empty((len(patch.weights), COMPONENTS, BOX), screening.dtype)
    points, (matrix,) = patch.grid.points[screening.bits], patch.matrices([pool])
    products = density_on_boxes(screening.code, points, patch.boxes, matrix, screening.cutoff, values)
    # Below this a density is mostly screening's noise, on which a functional's derivatives run wild.
    live = values[:, 0] * abs(patch.weights) > screening.cutoff / BOX
    return np.array([values[:, c][live] for c in range(COMPONENTS)], float), live, products


def _by_box(rows: np.ndarray, live: np.ndarray, dtype: type) -> np.ndarray:
    """(box, row, point) from rows over the live points."""
    spread = aligned(np.broadcast_to(0, (len(live), len(rows), BOX)), dtype)
    for place, row in enumerate(rows):
        spread[:, place][live] = row
    return spread


def _count(patch: Patch, products: int) -> None:
    ledger.count("grid_points", patch.weights.size)
    ledger.count("grid_products", products)
