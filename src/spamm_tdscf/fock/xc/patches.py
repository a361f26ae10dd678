"""What each atom's boxes see of the basis, and the pattern that all of them touch together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spamm_tdscf.basis.shells import Basis, Contraction
from spamm_tdscf.fock.xc.grid import AtomicGrid, MolecularGrid
from spamm_tdscf.kernels.quadrature.box_simd import box_density, box_matrix, shell_values
from spamm_tdscf.kernels.quadrature.boxes import Boxes, Evaluator, Window, gather, shell_norms
from spamm_tdscf.kernels.quadrature.meta_simd import meta_density, meta_matrix
from spamm_tdscf.matrix.access.pattern import Pattern
from spamm_tdscf.matrix.access.windows import narrowed, pattern_of, window_over
from spamm_tdscf.matrix.layout import runs
from spamm_tdscf.runtime import ledger
from spamm_tdscf.runtime.threads import for_each


class Patch(NamedTuple):
    """One atom's part of the quadrature, which is one task."""

    grid: AtomicGrid
    boxes: Boxes
    weights: np.ndarray  # (box, point) in float32: their rounding errors are random, and cancel
    window: Window
    size: int  # the number of functions that any of its boxes sees
    strengths: np.ndarray  # of each shell: the largest product of its norm and another's on a box
    atom: int
    shell_atoms: np.ndarray

    def above(self, cutoff: float) -> "Patch":
        """With only the functions that a pass at this cutoff evaluates."""
        shells, kept = self.boxes.shells.copy(), self.strengths > cutoff
        sizes = shells[:, 4] * kept
        shells[:, 3] = sizes.cumsum() - sizes
        window = narrowed(self.window, kept.repeat(shells[:, 4]), cutoff)
        return self._replace(boxes=self.boxes._replace(shells=shells), window=window, size=int(sizes.sum()))

    def matrices(self, pools: Sequence[np.ndarray]) -> np.ndarray:
        """The dense block over this patch's functions, of each pool of values on the pattern."""
        dense = np.zeros((len(pools), self.size, self.size), pools[0].dtype)
        for pool, out in zip(pools, dense):
            gather(self.window, pool, out)
        return dense


def evaluator(basis: Basis, bits: int, meta: bool) -> Evaluator:
    by_shape = np.array([shell_values(shape, bits) for shape in basis.shapes])
    primitives = basis.shells.exponents, basis.shells.coefficients
    density, matrix = (meta_density, meta_matrix) if meta else (box_density, box_matrix)
    return Evaluator(by_shape, density(bits), matrix(bits), meta, *primitives)


def build_patches(
    basis: Basis, grid: MolecularGrid, cutoff: float, own_atoms: Sequence[int]
) -> tuple[list[Patch], Pattern]:
    """Keep the pairs of shells whose norms on a box multiply to more than `cutoff`."""
    shells, code = basis.shells, evaluator(basis, 32, False)
    reach = np.array([_reach(kind, cutoff) for kind in basis.kinds])[shells.kind]
    longest, first_shell = reach.max(), shells.atom.searchsorted(np.arange(len(basis.coordinates) + 1))
    primitives = shells.primitive_start[shells.kind], np.diff(shells.primitive_start)[shells.kind]
    table = np.column_stack([shells.shape, *primitives, shells.start[:-1], np.diff(shells.start)])

    def build(atom: int) -> tuple[Patch, int]:
        (weights, steps), own, centre = grid.weights(atom), grid.atomic[atom], basis.coordinates[atom]
        atoms = np.array(grid.tree.query_ball_point(centre, own.radius + longest, return_sorted=True))
        near = runs(first_shell[atoms], first_shell[atoms + 1] - first_shell[atoms])
        centres = shells.centre[near] - centre
        box, seen = np.nonzero(_distances(own.points[64], weights != 0, centres) < reach[near])
        norms = np.empty(len(seen), np.float32)
        candidates = _boxes(box, seen, np.ones_like(norms), centres, table[near])
        shell_norms(code, own.points[32], candidates, weights[candidates.number], norms)
        largest = np.zeros(len(weights))
        np.maximum.at(largest, box, norms.astype(float))
        kept = np.flatnonzero(norms * largest[box] > cutoff)
        kept = kept[np.lexsort((-norms[kept], box[kept]))]
        used, seen = np.unique(seen[kept], return_inverse=True)
        boxes = _boxes(box[kept], seen, norms[kept], centres[used], table[near[used]])
        first, sizes = boxes.shells[:, 3], boxes.shells[:, 4]
        window = window_over(first, sizes, boxes.start, boxes.seen, norms[kept], cutoff)
        first[:] = np.cumsum(sizes) - sizes  # the kernels number the functions within the patch
        strengths = np.zeros(len(used))
        np.maximum.at(strengths, seen, norms[kept] * largest[box[kept]])
        places = atom, shells.atom[near[used]]
        return Patch(own, boxes, weights[boxes.number], window, int(sizes.sum()), strengths, *places), steps

    built = for_each(build, own_atoms)
    patches = [patch for patch, _ in built if patch.size]
    ledger.count("partition_steps", sum(steps for _, steps in built))
    ledger.count("box_shells", sum(len(patch.boxes.seen) for patch in patches))
    return patches, pattern_of([patch.window for patch in patches], basis.size)


def _reach(kind: Contraction, cutoff: float) -> float:
    """The radius outside which the shell's norm is below `cutoff`, and so its norm on any box."""
    r, step = np.linspace(0, np.sqrt((60 - np.log(cutoff)) / kind.exponents.min()), 200, retstep=True)
    radial = (
        np.exp(-np.outer(r**2, kind.exponents)) @ abs(kind.coefficients) * r[:, None] ** kind.shape.momenta
    )
    outside = np.cumsum((r * radial.max(1))[::-1] ** 2 * step)[::-1]
    return float(r[np.count_nonzero(outside > cutoff**2)] + step)


def _distances(points: np.ndarray, live: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """(box, centre), from the bounds of each box's live points; infinite for a box with none."""
    low = np.where(live[:, None], points, np.inf).min(-1)
    high = np.where(live[:, None], points, -np.inf).max(-1)
    outside = (np.maximum(low[:, [k]] - centres[:, k], centres[:, k] - high[:, [k]]) for k in range(3))
    return np.sqrt(sum(np.maximum(gap, 0) ** 2 for gap in outside))


def _boxes(
    box: np.ndarray, seen: np.ndarray, norms: np.ndarray, centres: np.ndarray, shells: np.ndarray
) -> Boxes:
    number, start = np.unique(box, return_index=True)
    return Boxes(number, np.append(start, len(box)), seen.astype(np.int32), norms, centres, shells)
