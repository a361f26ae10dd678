"""The two passes over the tree of cells: multipoles go up, and local expansions come down."""

from typing import Any, NamedTuple

import numpy as np

from spamm_tdscf.kernels.arrays import aligned_array
from spamm_tdscf.kernels.cache import bare_kernel, inner
from spamm_tdscf.kernels.coulomb.acceptance import TOO_CLOSE, degree_needed
from spamm_tdscf.kernels.coulomb.cells import Batches, Cells
from spamm_tdscf.kernels.coulomb.multipoles import EXPANSION_TERMS, GRID, SITE_TERMS, WIDTH, fold, unfold
from spamm_tdscf.kernels.coulomb.near_field import add_near_field, list_sources
from spamm_tdscf.kernels.coulomb.sites import BATCH, LEAF_SITES, components
from spamm_tdscf.kernels.simd.native import call


class Tree(NamedTuple):
    cells: Cells
    batches: Batches
    levels: int
    near_routines: np.ndarray
    spread_charges: int
    translate_multipoles: int
    evaluate_local: int


class Sources(NamedTuple):
    """The charges of some densities in one tree or several, ready to act. Bounds hold for all densities."""

    roots: np.ndarray
    second_child: np.ndarray  # this and the next four are as in `Cells` and `Batches`
    centre: np.ndarray
    radius: np.ndarray
    batch_start: np.ndarray
    geometry: np.ndarray
    in_trunk: np.ndarray  # whether a cell lies above the roots of its tree's tasks
    record_start: np.ndarray  # a leaf's records of order l are in record_start[c, l + 1]:record_start[c, l]
    records: np.ndarray
    records32: np.ndarray
    stronger: np.ndarray  # (leaf, order, level): how many records are of that level of weight or stronger
    width: np.ndarray  # of each cell's most diffuse charge
    peaks: np.ndarray  # (cell, degree): the largest charge
    multipoles: np.ndarray  # (cell, density, component)
    moments: np.ndarray  # (cell, n): the norm of the multipoles of degree n


class Scratch(NamedTuple):
    """One task's working space. The lists are as long as they could ever get, and mostly stay untouched."""

    lanes: np.ndarray  # zero between uses
    moments: np.ndarray  # (density, component, lane)
    grid: np.ndarray
    arms: np.ndarray  # (axis, lane)
    children: np.ndarray  # (component, lane)
    terms: np.ndarray
    levels: np.ndarray  # of one leaf's sites
    waiting: np.ndarray  # cells before their turn: (cell, degree of its expansion, its range of `unsettled`)
    expansions: np.ndarray  # of the waiting cells
    unsettled: np.ndarray
    queue: np.ndarray
    far: np.ndarray  # rows (degree, source)
    runs: np.ndarray  # by precision, for the near field
    shifts: np.ndarray


def scratch_space(tree: Tree, sources: Sources) -> Scratch:
    cells, densities, size = sources.multipoles.shape
    lanes = aligned_array((max(GRID, densities * size) * WIDTH,), np.float64)
    lanes.fill(0)
    return Scratch(
        lanes,
        aligned_array((densities, size, WIDTH), np.float64),
        np.zeros(GRID),
        np.zeros((3, BATCH)),
        np.zeros((size, BATCH)),
        np.empty(sources.moments.shape[1]),
        np.empty(LEAF_SITES, np.int64),
        np.zeros((tree.levels, 4), np.int64),
        np.zeros((tree.levels, densities, size)),
        np.empty((tree.levels + 1) * cells, np.int64),
        np.empty(cells, np.int64),
        np.empty((cells, 2), np.int64),
        np.empty((2, cells, 2), np.int64),
        np.empty((2, cells, 3)),
    )


@inner
def _at_children(routine: int, grid: np.ndarray, cells: Any, cell: int, degree: int, scratch: Any) -> None:
    """Run a routine with a cell's two children as its sites, and `scratch.children` as their values."""
    for axis in range(3):
        scratch.arms[axis, 0] = cells.centre[cell + 1, axis] - cells.centre[cell, axis]
        scratch.arms[axis, 1] = cells.centre[cells.second_child[cell], axis] - cells.centre[cell, axis]
    call(routine, (grid, scratch.arms, scratch.children, EXPANSION_TERMS, (degree + 1) ** 2, degree))


@inner
def _at_sites(routine: int, grid: np.ndarray, tree: Any, leaf: int, degree: int, values: np.ndarray) -> None:
    batches = tree.batches
    for slot in range(tree.cells.batch_start[leaf] * BATCH, tree.cells.runs[leaf, 0], WIDTH):
        batch, lane = slot // BATCH, slot % BATCH
        sites = batches.geometry[batch, 0, lane:], values[batches.place[batch] + lane :]
        call(routine, (grid, *sites, SITE_TERMS, components(batches.order[batch]), degree))


@inner
def _highest_z(tree: Any, cell: int) -> int:
    """The power of Z that the product of an expansion with a cell's children or sites can reach."""
    return 2 if tree.cells.second_child[cell] else tree.batches.order[tree.cells.batch_start[cell]] + 1


@bare_kernel
def gather_multipoles(
    tree: Any, charges: np.ndarray, members: np.ndarray, sources: Any, scratch: Any
) -> None:
    """Fill in `sources` at the cells `members`, where children come before parents, but for the moments."""
    cells, multipoles, degree = tree.cells, sources.multipoles, sources.moments.shape[1] - 1
    for cell in members:
        second, degrees = cells.second_child[cell], sources.peaks.shape[1]
        if second:
            sources.width[cell] = max(sources.width[cell + 1], sources.width[second])
            for n in range(degrees):
                sources.peaks[cell, n] = max(sources.peaks[cell + 1, n], sources.peaks[second, n])
        else:
            list_sources(cells.runs, tree.batches, charges, cell, sources, scratch)
        for density in range(len(charges)):
            if second:
                for k in range(multipoles.shape[2]):
                    scratch.children[k, 0] = multipoles[cell + 1, density, k]
                    scratch.children[k, 1] = multipoles[second, density, k]
                _at_children(tree.spread_charges, scratch.lanes, cells, cell, degree, scratch)
            else:
                _at_sites(tree.spread_charges, scratch.lanes, tree, cell, degree, charges[density])
            fold(scratch.lanes, degree, _highest_z(tree, cell), scratch.grid, multipoles[cell, density])


@inner
def _sort_out(tree: Any, sources: Any, level: int, limits: Any, scratch: Any) -> tuple[int, int]:
    """Part a waiting cell's sources into `far`, by falling degree, and `unsettled`; return where both end."""
    cells, queue, far = tree.cells, scratch.queue, scratch.far
    cell, start, stop = scratch.waiting[level, 0], scratch.waiting[level, 2], scratch.waiting[level, 3]
    queued, found = stop - start, 0
    for k in range(queued):
        queue[k] = scratch.unsettled[stop - 1 - k]
    while queued:
        queued -= 1
        source = queue[queued]
        degree = degree_needed(cells, tree.batches.geometry, sources, cell, source, limits, scratch.terms)
        if degree >= 0:
            k, found = found, found + 1
            while k and far[k - 1, 0] < degree:
                far[k, 0], far[k, 1], k = far[k - 1, 0], far[k - 1, 1], k - 1
            far[k, 0], far[k, 1] = degree, source
        elif degree == TOO_CLOSE:
            larger = not cells.second_child[cell] or sources.radius[source] > cells.radius[cell]
            second = sources.second_child[source]
            if second and (larger or sources.in_trunk[source]):
                queue[queued], queue[queued + 1], queued = second, source + 1, queued + 2
            else:
                scratch.unsettled[stop], stop = source, stop + 1
    return found, stop


@inner
def _add_far_field(tree: Any, sources: Any, level: int, found: int, scratch: Any) -> None:
    """Add the field of the cells in `scratch.far` to a waiting cell's local expansion."""
    multipoles = sources.multipoles
    centre, far, sums, (_, densities, size) = tree.cells.centre, scratch.far, scratch.lanes, multipoles.shape
    for first in range(0, found, WIDTH):
        degree = far[first, 0]
        for lane in range(WIDTH):
            source, share = far[min(first + lane, found - 1), 1], 1.0 if first + lane < found else 0.0
            for axis in range(3):
                scratch.arms[axis, lane] = (
                    centre[scratch.waiting[level, 0], axis] - sources.centre[source, axis]
                )
            for density in range(densities):
                for k in range((degree + 1) ** 2):
                    scratch.moments[density, k, lane] = share * multipoles[source, density, k]
        call(
            tree.translate_multipoles, (sums, scratch.arms, scratch.moments, degree, densities, size * WIDTH)
        )
    for density in range(densities):
        for k in range((far[0, 0] + 1) ** 2):
            value, lanes = 0.0, sums[(density * size + k) * WIDTH :]
            for lane in range(WIDTH):
                value, lanes[lane] = value + lanes[lane], 0.0
            scratch.expansions[level, density, k] += value
    scratch.waiting[level, 1] = max(scratch.waiting[level, 1], far[0, 0])


@inner
def _pass_on(tree: Any, level: int, scratch: Any, potentials: np.ndarray) -> None:
    """Evaluate a waiting cell's expansion at its sites, or shift it to its children, who take its place."""
    cell, degree, expansions = scratch.waiting[level, 0], scratch.waiting[level, 1], scratch.expansions
    for density in range(len(potentials)):
        unfold(expansions[level, density], degree, _highest_z(tree, cell), scratch.grid)
        if tree.cells.second_child[cell]:
            _at_children(tree.evaluate_local, scratch.grid, tree.cells, cell, degree, scratch)
            for k in range(expansions.shape[2]):
                expansions[level + 1, density, k], scratch.children[k, 0] = scratch.children[k, 0], 0.0
                expansions[level, density, k], scratch.children[k, 1] = scratch.children[k, 1], 0.0
        else:
            _at_sites(tree.evaluate_local, scratch.grid, tree, cell, degree, potentials[density])


@bare_kernel
def walk_down(
    tree: Any, sources: Any, root: int, limits: Any, scratch: Any, potentials: np.ndarray
) -> tuple[int, int]:
    """Add the potentials of all sources at the sites under `root`; count near and multipole interactions.

    Each cell takes from its parent the sources that are still unsettled, and settles those that it can.
    """
    waiting, level, near_count, far_count = scratch.waiting, np.int64(0), 0, 0
    waiting[0, 0], waiting[0, 3] = root, len(sources.roots)
    for k in range(len(sources.roots)):
        scratch.unsettled[k] = sources.roots[k]
    while level >= 0:
        cell, start = waiting[level, 0], waiting[level, 3]
        found, stop = _sort_out(tree, sources, level, limits, scratch)
        if found:
            _add_far_field(tree, sources, level, found, scratch)
        _pass_on(tree, level, scratch, potentials)
        far_count += found
        if tree.cells.second_child[cell]:
            waiting[level, 0] = tree.cells.second_child[cell]
            waiting[level, 2], waiting[level, 3] = start, stop
            for column in range(4):
                waiting[level + 1, column] = waiting[level, column] if column else cell + 1
            level += 1
        else:
            near = scratch.unsettled[start:stop]
            near_count += add_near_field(tree, sources, cell, near, limits.near, scratch, potentials)
            level -= 1
    return near_count, far_count


@bare_kernel
def mark_visits(
    targets: Any,
    sources: Any,
    limits: Any,
    visited: np.ndarray,
    opened: np.ndarray,
    queue: np.ndarray,
    terms: np.ndarray,
) -> None:
    """Mark the trunk's cells and tasks' roots that walks from the `targets` meet, and the roots they open."""
    for target in range(len(targets.width)):
        queue[0], queued = 0, 1
        while queued:
            queued -= 1
            source = queue[queued]
            visited[source] = True
            if degree_needed(targets, sources.geometry, sources, target, source, limits, terms) == TOO_CLOSE:
                if sources.in_trunk[source]:
                    queue[queued], queue[queued + 1] = sources.second_child[source], source + 1
                    queued += 2
                else:
                    opened[source] = True
