"""A binary tree of cells over the sites, which parts them by position and by kind."""

from typing import Any, NamedTuple

import numpy as np

from spamm_tdscf.kernels.cache import bare_kernel, inner, kernel
from spamm_tdscf.kernels.coulomb.multipoles import MAX_DEGREE
from spamm_tdscf.kernels.coulomb.sites import LEAF_SITES, schwarz_factor
from spamm_tdscf.kernels.ordering import project_on_long_axes

BINS = 32
FIRST, LAST, DEPTH, SECOND_CHILD = range(4)  # the columns of `split_cells`' table
PARENT = 3  # of a second child that is not listed yet
INVERSES = 1 / np.arange(1, MAX_DEGREE + 2)


class Cells(NamedTuple):
    """In depth-first order, so a cell's first child follows it. The bounds are on its sites as targets."""

    second_child: np.ndarray  # 0 for a leaf
    depth: np.ndarray
    centre: np.ndarray
    radius: np.ndarray
    width: np.ndarray  # of the most diffuse site
    peaks: np.ndarray  # (cell, degree): the largest strength
    moments: np.ndarray  # (cell, n): bounds the multipole of degree n of any product of two functions
    batch_start: np.ndarray  # leaf c has the batches batch_start[c]:batch_start[c + 1]
    runs: np.ndarray  # a leaf's sites of order l are in the slots runs[c, l + 1]:runs[c, l]


class Batches(NamedTuple):
    """Each leaf's sites by falling order and strength, 16 to a batch; a slot is 16 * batch + lane."""

    order: np.ndarray
    place: np.ndarray  # of the first site's charges and potentials
    bound: np.ndarray  # the largest Schwarz factor
    narrowest: np.ndarray
    geometry: np.ndarray  # (batch, 4, lane): the position within the leaf, and the width
    geometry32: np.ndarray
    components_before: np.ndarray  # of all the sites in earlier slots


@inner
def _best_cut(values: np.ndarray, bins: np.ndarray) -> tuple[float, float]:
    """The variance between the two sides of the best cut, and that cut. It prefers gaps to the middle."""
    low, high, total = values[0], values[0], 0.0
    for k in range(len(values)):
        low, high, total = min(low, values[k]), max(high, values[k]), total + values[k]
    best, cut, step = 0.0, low, (high - low) / BINS
    if not step > 1e-9:
        return best, cut
    for k in range(BINS + 1):
        bins[k, 0] = bins[k, 1] = 0.0
    for k in range(len(values)):
        which = int((values[k] - low) / step)
        bins[which, 0], bins[which, 1] = bins[which, 0] + 1, bins[which, 1] + values[k]
    below, partial = 0.0, 0.0
    for k in range(BINS - 1):
        below, partial = below + bins[k, 0], partial + bins[k, 1]
        above = len(values) - below
        variance = below * above * (partial / below - (total - partial) / above) ** 2
        if variance > best:
            best, cut = variance, low + (k + 1) * step
    return best, cut


@kernel
def split_cells(centres: np.ndarray, traits: np.ndarray, sites: np.ndarray, table: np.ndarray) -> int:
    """Reorder the sites into cells, list those in `table`, and return how many there are.

    A cell is cut across its long axis or by one of the rows of `traits`, whichever varies most.
    """
    pending, whole = np.empty((len(sites) + 1, 4), np.int64), np.empty(2, np.int64)
    axis, bins, waiting, found = np.empty((1, 3)), np.empty((BINS + 1, 2)), 1, 0
    pending[0, FIRST], pending[0, LAST], pending[0, DEPTH], pending[0, PARENT] = 0, len(sites), 0, -1
    axis[0, 0] = axis[0, 1] = axis[0, 2] = 0.0
    while waiting:
        waiting -= 1
        first, last, depth = pending[waiting, FIRST], pending[waiting, LAST], pending[waiting, DEPTH]
        if pending[waiting, PARENT] >= 0:
            table[pending[waiting, PARENT], SECOND_CHILD] = found
        table[found, FIRST], table[found, LAST], table[found, DEPTH] = first, last, depth
        table[found, SECOND_CHILD], whole[0], whole[1] = 0, 0, last - first
        found += 1
        if last - first <= LEAF_SITES:
            continue
        along = project_on_long_axes(centres[first:last], whole, axis)
        (best, cut), middle = _best_cut(along, bins), first
        for row in range(len(traits)):
            variance, level = _best_cut(traits[row, first:last], bins)
            if variance > best:
                best, cut, along = variance, level, traits[row, first:last]
        for k in range(first, last):
            if along[k - first] < cut:
                sites[k], sites[middle] = sites[middle], sites[k]
                for row in range(len(traits)):
                    traits[row, k], traits[row, middle] = traits[row, middle], traits[row, k]
                for i in range(3):
                    centres[k, i], centres[middle, i] = centres[middle, i], centres[k, i]
                middle += 1
        if not first < middle < last:  # nothing tells the sites apart
            middle = (first + last) // 2
        for start, stop, parent in ((middle, last, found - 1), (first, middle, -1)):
            pending[waiting, FIRST], pending[waiting, LAST] = start, stop
            pending[waiting, DEPTH], pending[waiting, PARENT] = depth + 1, parent
            waiting += 1
    return found


@bare_kernel
def measure_cells(table: np.ndarray, sites: Any, cells: Any, powers: np.ndarray) -> None:
    """Fill in the cells' centres and bounds. They start as zeros, as does the scratch space `powers`."""
    centres, strengths, degrees = sites.centres, sites.strengths, sites.strengths.shape[1]
    for cell in range(len(table)):
        first, last, c = table[cell, FIRST], table[cell, LAST], cells.centre[cell]
        for step in range(4):  # from the mean towards the centre of the smallest enclosing ball
            x, y, z, total = 0.0, 0.0, 0.0, 1e-300
            for k in range(first, last):
                dx, dy, dz = centres[k, 0] - c[0], centres[k, 1] - c[1], centres[k, 2] - c[2]
                pull = (dx * dx + dy * dy + dz * dz) ** 2 if step else 1.0
                x, y, z, total = x + pull * dx, y + pull * dy, z + pull * dz, total + pull
            total *= 4 if step else 1
            c[0], c[1], c[2] = c[0] + x / total, c[1] + y / total, c[2] + z / total
        for k in range(first, last):
            dx, dy, dz = centres[k, 0] - c[0], centres[k, 1] - c[1], centres[k, 2] - c[2]
            r, power = np.sqrt(dx * dx + dy * dy + dz * dz), 1.0
            cells.radius[cell] = max(cells.radius[cell], r)
            cells.width[cell] = max(cells.width[cell], sites.widths[k])
            for degree in range(degrees):
                cells.peaks[cell, degree] = max(cells.peaks[cell, degree], strengths[k, degree])
            for n in range(cells.moments.shape[1]):
                powers[degrees + n], moment = power, 0.0
                power *= r * INVERSES[n]
                for degree in range(degrees):
                    moment += strengths[k, degree] * powers[np.uint64(degrees + n - degree)]
                cells.moments[cell, n] = max(cells.moments[cell, n], moment)


@bare_kernel
def schwarz_factors(sites: Any, out: np.ndarray) -> None:
    for k in range(len(out)):
        out[k] = schwarz_factor(sites.strengths[k], sites.orders[k], sites.widths[k])
