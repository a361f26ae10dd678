"""The two passes over the tree of cells: multipoles go up, and local expansions come down."""

from typing import Any, NamedTuple

import numpy as np

from spamm_tdscf.kernels.arrays import aligned_empty
from spamm_tdscf.kernels.cache import fast_kernel, kernel
from spamm_tdscf.kernels.cells import Batches, Cells
from spamm_tdscf.kernels.multipoles import EXPANSION_TERMS, GRID, SITE_TERMS, WIDTH, fold, unfold
from spamm_tdscf.kernels.native import call
from spamm_tdscf.kernels.near_field import add_near_field, list_sources
from spamm_tdscf.kernels.sites import BATCH, components

WIDEST_ANGLE = 0.8  # the largest sum of two cells' radii over their distance at which expansions are tried
TOO_CLOSE, NEGLIGIBLE = -2, -1  # what `_degree_needed` returns in place of a degree


class Tree(NamedTuple):
    cells: Cells
    batches: Batches
    near_routines: np.ndarray
    spread_charges: int
    translate_multipoles: int
    evaluate_local: int


class Sources(NamedTuple):
    """The charges of some densities, ready to act. Bounds hold for all of the densities."""

    records: np.ndarray
    records32: np.ndarray
    weights: np.ndarray  # the Schwarz factor of each record
    width: np.ndarray  # of each cell's most diffuse charge
    peaks: np.ndarray  # (cell, degree): the largest charge
    multipoles: np.ndarray  # (cell, density, component)
    moments: np.ndarray  # (cell, n): the norm of the multipoles of degree n


class Thresholds(NamedTuple):
    near: float  # on the product of two sites' Schwarz factors
    penetration: float  # on the error of taking two cells' Gaussians for points
    expansion: float  # on the terms left out of the interaction of two cells


@kernel
def _place_children(cells: Any, cell: int, geometry: np.ndarray) -> None:
    """A cell's two children as the first two sites of a batch."""
    for axis in range(3):
        geometry[axis, 0] = cells.centre[cell + 1, axis] - cells.centre[cell, axis]
        geometry[axis, 1] = cells.centre[cells.second_child[cell], axis] - cells.centre[cell, axis]


@kernel
def gather_multipoles(tree: Any, charges: np.ndarray, members: np.ndarray, sources: Any) -> None:
    """Fill in `sources`, but for the norms, at the cells `members`, in which children come before parents."""
    cells, batches, multipoles = tree.cells, tree.batches, sources.multipoles
    degree, size = sources.moments.shape[1] - 1, multipoles.shape[2]
    lanes, grid = aligned_empty(GRID * WIDTH, np.float64), np.empty(GRID)
    lanes.fill(0.0)
    geometry, children = np.zeros((3, BATCH)), np.zeros((size, BATCH))
    for cell in members:
        second = cells.second_child[cell]
        if second:
            _place_children(cells, cell, geometry)
            sources.width[cell] = max(sources.width[cell + 1], sources.width[second])
            for n in range(sources.peaks.shape[1]):
                sources.peaks[cell, n] = max(sources.peaks[cell + 1, n], sources.peaks[second, n])
        else:
            list_sources(cells, batches, charges, cell, sources)
        for density in range(len(charges)):
            if second:
                for k in range(size):
                    children[k, 0], children[k, 1] = (
                        multipoles[cell + 1, density, k],
                        multipoles[second, density, k],
                    )
                call(tree.spread_charges, (lanes, geometry, children, EXPANSION_TERMS, size, degree))
            else:
                for slot in range(cells.batch_start[cell] * BATCH, cells.runs[cell, 0], WIDTH):
                    batch, lane = slot // BATCH, slot % BATCH
                    sites = (
                        batches.geometry[batch, 0, lane:],
                        charges[density, batches.place[batch] + lane :],
                    )
                    count = components(batches.order[batch])
                    call(tree.spread_charges, (lanes, sites[0], sites[1], SITE_TERMS, count, degree))
            highest_z = 2 if second else batches.order[cells.batch_start[cell]] + 1
            fold(lanes, degree, highest_z, grid, multipoles[cell, density])


@fast_kernel
def _reach_along(tree: Any, cell: int, x: float, y: float, z: float) -> float:
    """How far a cell's sites lie from its centre in a direction, at most."""
    cells, geometry, reach = tree.cells, tree.batches.geometry, 0.0
    if cells.second_child[cell]:
        return cells.radius[cell]
    for batch in range(cells.batch_start[cell], cells.batch_start[cell + 1]):
        for k in range(BATCH):
            reach = max(
                reach, x * geometry[batch, 0, k] + y * geometry[batch, 1, k] + z * geometry[batch, 2, k]
            )
    return reach


@fast_kernel
def _penetration(cells: Any, sources: Any, target: int, source: int, gap: float) -> float:
    """The derivatives of erfc(r / sqrt(width)) / r between the strongest, widest and closest sites."""
    width = cells.width[target] + sources.width[source]
    exponent, slope, here, there = gap * gap / width, 2 * gap / width, 0.0, 0.0
    if exponent < 1 + cells.peaks.shape[1]:  # the leading term of the asymptotic series does not rule yet
        return np.inf
    for n in range(cells.peaks.shape[1] - 1, -1, -1):
        here, there = here * slope + cells.peaks[target, n], there * slope + sources.peaks[source, n]
    return here * there * np.exp(-exponent) / (exponent * np.sqrt(np.pi * width))


@fast_kernel
def _degree_needed(tree: Any, sources: Any, target: int, source: int, limits: Any, terms: np.ndarray) -> int:
    """The lowest degree at which two cells' expansions are good enough. `terms` is scratch space.

    A derivative of 1 / r of degree n is at most n! / r^(n + 1), which bounds each term by the cells' moments.
    """
    cells, c, top = tree.cells, tree.cells.centre, len(terms) - 1
    if sources.width[source] == 0:
        return NEGLIGIBLE
    x, y, z = c[source, 0] - c[target, 0], c[source, 1] - c[target, 1], c[source, 2] - c[target, 2]
    distance, radii = np.sqrt(x * x + y * y + z * z), cells.radius[target] + cells.radius[source]
    if (
        radii >= WIDEST_ANGLE * distance
        or _penetration(cells, sources, target, source, distance) > limits.penetration
    ):
        return TOO_CLOSE
    angle, derivative, tail = radii / distance, 1 / distance, 0.0
    for n in range(top + 1):
        both = 0.0
        for k in range(n + 1):
            both += cells.moments[target, k] * sources.moments[source, n - k]
        terms[n], derivative = both * derivative, derivative * (n + 1) / distance
    for n in range(top - 2, top + 1):  # several, since symmetry can make one vanish
        tail = max(tail, terms[n]) * angle
    tail /= 1 - angle
    if tail > limits.expansion:
        return TOO_CLOSE
    if _penetration(cells, sources, target, source, distance - radii) > limits.penetration:
        x, y, z = x / distance, y / distance, z / distance
        gap = distance - _reach_along(tree, target, x, y, z) - _reach_along(tree, source, -x, -y, -z)
        if _penetration(cells, sources, target, source, gap) > limits.penetration:
            return TOO_CLOSE
    while top >= 0 and tail + terms[top] <= limits.expansion:
        tail, top = tail + terms[top], top - 1
    return top


@kernel
def _add_far_field(
    tree: Any, sources: Any, cell: int, far: np.ndarray, work: np.ndarray, local: np.ndarray
) -> None:
    """Add the field of the rows (degree, source) of `far`, by falling degree, to a cell's local expansion."""
    centre, arms, (densities, size) = tree.cells.centre, np.empty((3, WIDTH)), local.shape
    moments, sums = work[0], work[1]
    for first in range(0, len(far), WIDTH):
        degree = far[first, 0]
        for lane in range(WIDTH):
            source, used = far[min(first + lane, len(far) - 1), 1], first + lane < len(far)
            for axis in range(3):
                arms[axis, lane] = centre[cell, axis] - centre[source, axis]
            for density in range(densities):
                for k in range((degree + 1) ** 2):
                    moments[density, k, lane] = sources.multipoles[source, density, k] if used else 0.0
        call(tree.translate_multipoles, (sums, arms, moments, degree, densities, size * WIDTH))
    for density in range(densities):
        for k in range((far[0, 0] + 1) ** 2):
            for lane in range(WIDTH):
                local[density, k] += sums[density, k, lane]
                sums[density, k, lane] = 0.0


@kernel
def walk_down(tree: Any, sources: Any, root: int, limits: Any, potentials: np.ndarray) -> tuple[int, int]:
    """Add the potentials of all sources at the sites under `root`; count near and multipole interactions.

    Each cell takes from its parent the sources that are still open, and settles those that it can.
    """
    cells, batches, (total, densities, size) = tree.cells, tree.batches, sources.multipoles.shape
    levels = tree.cells.depth.max() + 2
    # Cells that wait for their turn: (cell, degree of its local expansion, range of its sources in `left`)
    waiting, expansions = np.zeros((levels, 4), np.int64), np.zeros((levels, densities, size))
    left, queue = np.empty(levels * total, np.int64), np.empty(total, np.int64)
    far, terms = np.empty((total, 2), np.int64), np.empty(sources.moments.shape[1])
    work, grid = aligned_empty(2 * densities * size * WIDTH, np.float64), np.zeros(GRID)
    work.fill(0.0)
    geometry, children = np.zeros((3, BATCH)), np.empty((size, BATCH))
    waiting[0, 0], waiting[0, 1], waiting[0, 3], left[0] = root, -1, 1, 0
    level, near_count, far_count = 0, 0, 0
    while level >= 0:
        cell, degree, start = waiting[level, 0], waiting[level, 1], waiting[level, 3]
        second, queued, stop, found = cells.second_child[cell], start - waiting[level, 2], start, 0
        for k in range(queued):
            queue[k] = left[start - 1 - k]
        while queued:
            queued -= 1
            source = queue[queued]
            needed = _degree_needed(tree, sources, cell, source, limits, terms)
            if needed >= 0:
                k, found = found, found + 1
                while k and far[k - 1, 0] < needed:
                    far[k, 0], far[k, 1], k = far[k - 1, 0], far[k - 1, 1], k - 1
                far[k, 0], far[k, 1], degree = needed, source, max(degree, needed)
            elif needed == TOO_CLOSE:
                if cells.second_child[source] and (not second or cells.radius[source] > cells.radius[cell]):
                    queue[queued], queue[queued + 1] = cells.second_child[source], source + 1
                    queued += 2
                else:
                    left[stop], stop = source, stop + 1
        if found:
            lanes = work.reshape((2, densities, size, WIDTH))
            _add_far_field(tree, sources, cell, far[:found], lanes, expansions[level])
            far_count += found
        highest_z = 2 if second else batches.order[cells.batch_start[cell]] + 1
        for density in range(densities):
            unfold(expansions[level, density], degree, highest_z, grid)
            if second:
                _place_children(cells, cell, geometry)
                children.fill(0.0)
                call(
                    tree.evaluate_local,
                    (grid, geometry, children, EXPANSION_TERMS, (degree + 1) ** 2, max(degree, 0)),
                )
                for k in range(size):
                    expansions[level + 1, density, k], expansions[level, density, k] = (
                        children[k, 0],
                        children[k, 1],
                    )
            elif degree >= 0:
                for slot in range(cells.batch_start[cell] * BATCH, cells.runs[cell, 0], WIDTH):
                    batch, lane = slot // BATCH, slot % BATCH
                    sites = (
                        batches.geometry[batch, 0, lane:],
                        potentials[density, batches.place[batch] + lane :],
                    )
                    count = components(batches.order[batch])
                    call(tree.evaluate_local, (grid, sites[0], sites[1], SITE_TERMS, count, degree))
        if second:
            for k, child in ((level, second), (level + 1, cell + 1)):
                waiting[k, 0], waiting[k, 1], waiting[k, 2], waiting[k, 3] = child, degree, start, stop
            level += 1
        else:
            near_count += add_near_field(tree, sources, cell, left[start:stop], limits.near, potentials)
            level -= 1
    return near_count, far_count
