"""The exchange-correlation energy, potential and kernel, summed over each atom's boxes of grid points."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.fock.xc.functional import Functional
from spamm_tdscf.fock.xc.grid import MolecularGrid
from spamm_tdscf.fock.xc.patches import Patch, build_patches, evaluator
from spamm_tdscf.kernels.arrays import aligned_array
from spamm_tdscf.kernels.quadrature.box_simd import BOX, COMPONENTS
from spamm_tdscf.kernels.quadrature.boxes import (
    Evaluator,
    density_on_boxes,
    matrix_from_boxes,
    respond_on_boxes,
    scatter,
)
from spamm_tdscf.kernels.quadrature.meta_simd import TAU
from spamm_tdscf.kernels.quadrature.points import live_points, spread
from spamm_tdscf.matrix import SpammMatrix
from spamm_tdscf.matrix.access.windows import largest_within
from spamm_tdscf.runtime import ledger, ranks
from spamm_tdscf.runtime.side_by_side import side_by_side
from spamm_tdscf.runtime.threads import cuts, for_each, in_order

BOX_SHARE = 1e-2  # of tau, for one box: hundreds of them add to a matrix element
SINGLE_PRECISION = 3e-8  # the smallest tau that float32 can honour
TINY = 1e-100  # keeps the cutoff finite where a density vanishes
SCATTERED_PER_TASK = 200_000  # elements; fewer would not pay for waking a thread
DENSITIES_PER_PASS = 8  # more would save little, and each needs dense blocks of its own


class Screening(NamedTuple):
    """The precision and the threshold of one pass over the grid."""

    code: Evaluator
    bits: int
    dtype: type
    cutoff: float


class Sample(NamedTuple):
    """A density on one patch and its weighted potential, as (box, row, point)."""

    density: np.ndarray
    field: np.ndarray


class PatchPart(NamedTuple):
    """What one patch adds to the energy and the matrix."""

    patch: Patch
    energy: float
    sample: Sample
    matrix: np.ndarray
    products: int


class Quadrature:
    """On PySCF's grid of the given level. `tau` is about the error that screening leaves in an element."""

    @ledger.activity("quadrature")
    def __init__(
        self, basis: Basis, functional: Functional, level: int, tau: float, atoms: np.ndarray | None = None
    ) -> None:
        """Of all atoms' grids, or only of the marked `atoms`."""
        self.basis, self.functional, self.level, self.tau = basis, functional, level, tau
        grid = MolecularGrid(basis, level, BOX_SHARE * tau)
        self._team = team = ranks.current()  # each rank builds and keeps the patches of its own region only
        chosen = np.arange(len(basis.coordinates)) if atoms is None else np.flatnonzero(atoms)
        own = chosen[team.mine(team.cut("quadrature", grid.costs()[chosen]))] if team else chosen
        self._patches, self._pattern = build_patches(basis, grid, BOX_SHARE * tau, own.tolist())

    @ledger.activity("quadrature")
    def potential(
        self, density: SpammMatrix, slack: float = 1.0, samples: list[Sample] | None = None
    ) -> tuple[float, SpammMatrix]:
        """E_xc and V_xc for the density matrix of one spin. `slack` multiplies the threshold.

        A list given as `samples` is filled as by `sample`.
        """
        screening = self._screening(slack)
        total = self._symmetrised(density, 1.0, screening.dtype)

        def integrate(patch: Patch) -> PatchPart:
            patch = patch.above(screening.cutoff)
            values, first = density_on(patch, total, screening)
            energy, field = self._field(patch, values, screening.cutoff)
            matrix, second = matrix_on(patch, field, screening)
            return PatchPart(patch, energy, Sample(values, field), matrix, first + second)

        energy, matrix = self._summed(in_order(integrate, self._patches), samples)
        return float(self._team.collect(energy).sum()), matrix

    @ledger.activity("quadrature")
    def sample(self, density: SpammMatrix, slack: float) -> list[Sample]:
        """What `change` starts from."""
        screening = self._screening(slack)
        total = self._symmetrised(density, 1.0, screening.dtype)

        def tabulate(patch: Patch) -> tuple[Sample, int]:
            values, products = density_on(patch.above(screening.cutoff), total, screening)
            return Sample(values, self._field(patch, values, screening.cutoff)[1]), products

        found = for_each(tabulate, self._patches)
        for patch, (_, products) in zip(self._patches, found):
            _count(patch, products)
        return [sample for sample, _ in found]

    @ledger.activity("quadrature")
    def change(
        self, step: SpammMatrix, last: list[Sample], slack: float, step_slack: float, looser: float = 1.0
    ) -> tuple[SpammMatrix, list[Sample]]:
        """The whole change of V_xc, not its linear part, for a step of the density; and the new samples.

        Only differences meet the basis functions, so screening and rounding are relative to the step.
        Screening alone is `looser` than `step_slack` says.
        """
        floor = BOX_SHARE * slack * self.tau
        screening = self._screening(step_slack / min(2 * step.max_abs() + TINY, 1.0))
        screening = screening._replace(cutoff=looser * screening.cutoff)
        total = self._symmetrised(step, 1.0, screening.dtype)

        def integrate(task: tuple[Patch, Sample]) -> PatchPart:
            patch, before = task[0].above(screening.cutoff), task[1]
            rise, first = density_on(patch, total, screening)
            values = np.add(before.density, rise, dtype=before.density.dtype)
            _, field = self._field(patch, values, floor)
            difference = np.subtract(field, before.field, out=rise, casting="same_kind")
            matrix, second = matrix_on(patch, difference, screening)
            return PatchPart(patch, 0.0, Sample(values, field), matrix, first + second)

        samples: list[Sample] = []
        return self._summed(in_order(integrate, zip(self._patches, last)), samples)[1], samples

    @ledger.activity("quadrature")
    def kernel(self, density: SpammMatrix, singlet: bool) -> Callable[..., list[SpammMatrix]]:
        """The map from transition densities of one spin, and a `slack`, to their f_xc terms of G."""
        screening = self._screening(1.0)
        total = self._symmetrised(density, 1.0, screening.dtype)

        def tabulate(patch: Patch) -> np.ndarray:
            rho, live = live_rows(patch, density_on(patch, total, screening)[0], screening.cutoff)
            gradient = rho[1:COMPONENTS]
            direction = gradient / np.sqrt((gradient**2).sum(0) + np.finfo(float).tiny)
            rows = self.functional.kernel(rho, singlet) * patch.weights[live]
            return by_box(np.vstack([direction, rows]), live, np.float32)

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
        symmetrised, size = partial(self._symmetrised, factor=0.5, dtype=screening.dtype), densities[0].nbytes
        changes = list(side_by_side(symmetrised, densities, size))
        by_block = np.max(list(map(self._pattern.largest, changes)), axis=0)
        # A density that lies around one site must not pay for the patches of all others.
        least = screening.cutoff / (largest_within([p.window for p in self._patches], by_block) + TINY)
        tasks = [task for task in zip(self._patches, f_xc, least) if task[0].strengths.max() > task[2]]

        def integrate(task: tuple[Patch, np.ndarray, float]) -> tuple[Patch, np.ndarray, int]:
            whole, f, lowest = task
            matrices = (patch := whole.above(lowest)).matrices(changes)
            largest = np.maximum(matrices.max((1, 2), initial=0), -matrices.min((1, 2), initial=0))
            cutoffs = np.maximum(screening.cutoff / (largest.astype(float) + TINY), lowest)
            points, out = patch.grid.points[screening.bits], np.zeros(matrices.shape)
            products = respond_on_boxes(screening.code, points, patch.boxes, f, matrices, cutoffs, out)
            return patch, out, products

        pools = for_each(lambda _: self._pattern.zeros(), densities)
        for patch, matrices, products in in_order(integrate, tasks):
            _scatter_each(patch, matrices, pools)
            _count(patch, products)
        return list(side_by_side(self._matrix, pools, size))

    def _field(self, patch: Patch, values: np.ndarray, cutoff: float) -> tuple[float, np.ndarray]:
        """The patch's energy, and its weighted potential in the shape and precision of `values`."""
        rho, live = live_rows(patch, values, cutoff)
        weights, (energy, derivatives) = patch.weights[live], self.functional.potential(rho)
        return float((energy * weights).sum()), by_box(derivatives * weights, live, values.dtype.type)

    def _summed(self, parts: Iterable[PatchPart], samples: list[Sample] | None) -> tuple[float, SpammMatrix]:
        """This rank's energy and all ranks' matrix."""
        energy, pool = 0.0, self._pattern.zeros()
        for patch, part, sample, matrix, products in parts:
            energy += part
            scatter(patch.window, matrix, pool)
            _count(patch, products)
            if samples is not None:
                samples.append(sample)
        return energy, self._matrix(pool)

    def _symmetrised(self, matrix: SpammMatrix, factor: float, dtype: type) -> np.ndarray:
        """The pool of factor * (matrix + matrix^T): its values on the pattern."""
        return self._pattern.add_transpose(self._pattern.values(matrix, factor, dtype))

    def _matrix(self, pool: np.ndarray) -> SpammMatrix:
        """M + M^T, summed over the ranks, from the pool of M, which is overwritten."""
        return self._pattern.matrix(self._pattern.add_transpose(pool), TINY)

    def _screening(self, slack: float) -> Screening:
        bits, dtype = (32, np.float32) if slack * self.tau >= SINGLE_PRECISION else (64, np.float64)
        code = evaluator(self.basis, bits, self.functional.meta)
        return Screening(code, bits, dtype, BOX_SHARE * slack * self.tau)


def density_on(patch: Patch, pool: np.ndarray, screening: Screening) -> tuple[np.ndarray, int]:
    """The density, its gradient and a meta-GGA's tau as (box, row, point), and the products done."""
    values = aligned_array((len(patch.weights), COMPONENTS + screening.code.meta, BOX), screening.dtype)
    points, (matrix,) = patch.grid.points[screening.bits], patch.matrices([pool])
    return values, density_on_boxes(screening.code, points, patch.boxes, matrix, screening.cutoff, values)


def matrix_on(patch: Patch, field: np.ndarray, screening: Screening) -> tuple[np.ndarray, int]:
    """M, where M + M^T is the matrix of a weighted field, and the products done."""
    points, matrix = patch.grid.points[screening.bits], np.zeros((patch.size,) * 2)
    return matrix, matrix_from_boxes(screening.code, points, patch.boxes, field, screening.cutoff, matrix)


def _scatter_each(patch: Patch, matrices: np.ndarray, pools: list[np.ndarray]) -> None:
    def add(ends: tuple[int, int]) -> None:
        for n in range(*ends):
            scatter(patch.window, matrices[n], pools[n])

    for_each(add, pairwise(cuts(len(pools), SCATTERED_PER_TASK // (patch.size**2 + 1) + 1, len(pools))))


def live_rows(patch: Patch, values: np.ndarray, cutoff: float) -> tuple[np.ndarray, np.ndarray]:
    """The rows of `values` at the points that matter, and which those are."""
    live, flat, rows = np.empty(patch.weights.shape, bool), np.empty(values.size), values.shape[1]
    # Below this a density is mostly screening's noise, on which a functional's derivatives run wild.
    count = live_points(values, patch.weights, cutoff / BOX, live, flat)
    rho = flat[: rows * count].reshape(rows, count)
    if rows > TAU:  # so do they where noise takes tau to zero, or below von Weizsaecker's bound
        bound = (rho[1:TAU] ** 2).sum(0) / (8 * rho[0])
        rho[TAU] = np.maximum(np.maximum(rho[TAU], bound), cutoff / BOX / abs(patch.weights[live]))
    return rho, live


def by_box(rows: np.ndarray, live: np.ndarray, dtype: type) -> np.ndarray:
    """(box, row, point) from rows over the live points."""
    boxes = aligned_array((len(live), len(rows), BOX), dtype)
    spread(rows, live, boxes)
    return boxes


def _count(patch: Patch, products: int) -> None:
    ledger.count("grid_points", patch.weights.size)
    ledger.count("grid_products", products)
