"""What each atom's boxes see of the basis, and the leaves that all of them touch together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spamm_tdscf.basis.shells import Basis, Contraction
from spamm_tdscf.fock.xc.grid import AtomicGrid, MolecularGrid
from spamm_tdscf.kernels.arrays import LEAF
from spamm_tdscf.kernels.quadrature.box_simd import box_density, box_matrix, shell_values
from spamm_tdscf.kernels.quadrature.boxes import Boxes, Evaluator, Window, gather, shell_norms
from spamm_tdscf.matrix import SpammMatrix
from spamm_tdscf.runtime import ledger
from spamm_tdscf.runtime.threads import for_each


class Patch(NamedTuple):
    """One atom's part of the quadrature, which is one task."""

    grid: AtomicGrid
    boxes: Boxes
    weights: np.ndarray  # (box, point) in float32: their rounding errors are random, and cancel
    window: Window

    @property
    def size(self) -> int:
        """The number of functions that any of its boxes sees."""
        return len(self.window.within)

    def matrices(self, pools: Sequence[np.ndarray]) -> np.ndarray:
        """The dense block of each pool over this patch's functions."""
        dense = np.zeros((len(pools), self.size, self.size), pools[0].dtype)
        for pool, out in zip(pools, dense):
            gather(self.window, pool, out)
        return dense


class Pattern:
    """A symmetric set of leaves. A pool is an array that holds one matrix's values on it."""

    def __init__(self, keys: np.ndarray, size: int) -> None:
        self._keys, self._shape = keys, (size, size)
        self._rows, self._cols = np.divmod(keys, 1 << 32)
        self._mirror = keys.searchsorted(self._cols << 32 | self._rows)

    def zeros(self, dtype: type = np.float64) -> np.ndarray:
        return np.zeros((len(self._keys), LEAF, LEAF), dtype)

    def symmetrised(self, matrix: SpammMatrix, factor: float, dtype: type) -> np.ndarray:
        """The pool of factor * (matrix + matrix^T)."""
        pool, keys = self.zeros(dtype), matrix.rows << 32 | matrix.cols
        _, ours, theirs = np.intersect1d(self._keys, keys, assume_unique=True, return_indices=True)
        pool[ours] = factor * matrix.leaves[theirs]
        return self._plus_transpose(pool)

    def matrix(self, pool: np.ndarray) -> SpammMatrix:
        """M + M^T for the pool of M, which is overwritten."""
        return SpammMatrix.from_leaves(self._rows, self._cols, self._plus_transpose(pool), self._shape)

    def _plus_transpose(self, pool: np.ndarray) -> np.ndarray:
        pool += pool[self._mirror].swapaxes(1, 2)
        return pool


def evaluator(basis: Basis, bits: int) -> Evaluator:
    by_shape = np.array([shell_values(shape, bits) for shape in basis.shapes])
    primitives = basis.shells.exponents, basis.shells.coefficients
    return Evaluator(by_shape, box_density(bits), box_matrix(bits), *primitives)


def build_patches(
    basis: Basis, grid: MolecularGrid, cutoff: float, own_atoms: slice
) -> tuple[list[Patch], Pattern]:
    """Keep the pairs of shells whose norms on a box multiply to more than `cutoff`."""
    shells, code = basis.shells, evaluator(basis, 32)
    reach = np.array([_reach(kind, cutoff) for kind in basis.kinds])[shells.kind]
    longest, first_shell = reach.max(), shells.atom.searchsorted(np.arange(len(basis.coordinates) + 1))
    primitives = shells.primitive_start[shells.kind], np.diff(shells.primitive_start)[shells.kind]
    table = np.column_stack([shells.shape, *primitives, shells.start[:-1], np.diff(shells.start)])

    def build(atom: int) -> tuple[Patch, int]:
        (weights, steps), own, centre = grid.weights(atom), grid.atomic[atom], basis.coordinates[atom]
        weights = weights.astype(np.float32)
        atoms = np.array(grid.tree.query_ball_point(centre, own.radius + longest, return_sorted=True))
        near = _runs(first_shell[atoms], first_shell[atoms + 1] - first_shell[atoms])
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
        return Patch(own, boxes, weights[boxes.number], _localise(boxes, cutoff)), steps

    built = for_each(build, range(len(basis.coordinates))[own_atoms])
    patches = [patch for patch, _ in built if patch.size]
    ledger.count("partition_steps", sum(steps for _, steps in built))
    ledger.count("box_shells", sum(len(patch.boxes.seen) for patch in patches))
    needed = [patch.window.slots[patch.window.slots >= 0] for patch in patches]
    keys = np.unique(np.concatenate([np.empty(0, np.int64), *needed]))
    for patch, own_keys in zip(patches, needed):
        patch.window.slots[patch.window.slots >= 0] = keys.searchsorted(own_keys)
    return patches, Pattern(keys, basis.size)


def _reach(kind: Contraction, cutoff: float) -> float:
    """The radius outside which the shell's norm is below `cutoff`, and so its norm on any box."""
    r, step = np.linspace(0, np.sqrt((60 - np.log(cutoff)) / kind.exponents.min()), 200, retstep=True)
    radial = (
        np.exp(-np.outer(r**2, kind.exponents)) @ abs(kind.coefficients) * r[:, None] ** kind.shape.momenta
    )
    outside = np.cumsum((r * radial.max(1))[::-1] ** 2 * step)[::-1]
    return float(r[np.count_nonzero(outside > cutoff**2)] + step)


def _runs(first: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The concatenated ranges."""
    return np.repeat(first - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())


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


def _localise(boxes: Boxes, cutoff: float) -> Window:
    """Number the shells' functions within the patch. The window's slots hold the leaves' keys for now."""
    first, sizes = boxes.shells[:, 3], boxes.shells[:, 4]
    leaf, within = np.divmod(_runs(first, sizes), LEAF)
    first[:] = np.cumsum(sizes) - sizes
    blocks, start, block = np.unique(leaf, return_index=True, return_inverse=True)
    norms = np.zeros((len(boxes.number), len(blocks)), np.float32)
    box = np.repeat(np.arange(len(norms)), np.diff(boxes.start))
    for end in (first, first + sizes - 1):  # a shell lies in one leaf or two
        np.maximum.at(norms, (box, block[end][boxes.seen]), boxes.norms)
    needed = (norms[:, :, None] * norms[:, None]).max(0, initial=0) > cutoff
    slots = np.where(needed, blocks[:, None] << 32 | blocks, -1)
    return Window(np.append(start, len(leaf)), within.astype(np.uint8), slots)
