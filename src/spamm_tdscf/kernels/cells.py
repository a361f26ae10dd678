"""A binary tree of cells over the sites, which parts them by position and by how diffuse they are."""

from typing import NamedTuple

import numpy as np

from spamm_tdscf.kernels.cache import fast_kernel, kernel
from spamm_tdscf.kernels.ordering import project_on_long_axes
from spamm_tdscf.kernels.sites import schwarz_factor

BINS = 32
FIRST, LAST, DEPTH, SECOND_CHILD = range(4)  # the columns of `split_cells`' table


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


@kernel
def _best_cut(values: np.ndarray) -> tuple[float, float]:
    """The variance between the two sides of the best cut, and that cut. It prefers gaps to the middle."""
    low, high, total = values[0], values[0], 0.0
    for x in values:
        low, high, total = min(low, x), max(high, x), total + x
    best, cut, step = 0.0, low, (high - low) / BINS
    if step < 1e-9:
        return best, cut
    counts, sums = np.zeros(BINS + 1), np.zeros(BINS + 1)
    for x in values:
        k = int((x - low) / step)
        counts[k] += 1
        sums[k] += x
    below, partial = 0.0, 0.0
    for k in range(BINS - 1):
        below, partial = below + counts[k], partial + sums[k]
        above = len(values) - below
        variance = below * above * (partial / below - (total - partial) / above) ** 2
        if variance > best:
            best, cut = variance, low + (k + 1) * step
    return best, cut


@kernel
def split_cells(
    centres: np.ndarray, extents: np.ndarray, sites: np.ndarray, capacity: int, table: np.ndarray
) -> int:
    """Reorder the three arrays into cells, list those in `table`, and return how many there are."""
    pending = np.zeros((len(sites) + 1, 4), np.int64)  # like `table`, but with the parent of a second child
    pending[0, LAST], pending[0, 3] = len(sites), -1
    whole, axis, waiting, found = np.zeros(2, np.int64), np.zeros((1, 3)), 1, 0
    while waiting:
        waiting -= 1
        first, last, depth = pending[waiting, FIRST], pending[waiting, LAST], pending[waiting, DEPTH]
        if pending[waiting, 3] >= 0:
            table[pending[waiting, 3], SECOND_CHILD] = found
        table[found, FIRST], table[found, LAST], table[found, DEPTH] = first, last, depth
        table[found, SECOND_CHILD], whole[1] = 0, last - first
        found += 1
        if last - first <= capacity:
            continue
        along = project_on_long_axes(centres[first:last], whole, axis)
        (in_space, cut), (in_extent, extent) = _best_cut(along), _best_cut(extents[first:last])
        middle = first
        for k in range(first, last):
            if extents[k] < extent if in_extent > in_space else along[k - first] < cut:
                sites[k], sites[middle] = sites[middle], sites[k]
                extents[k], extents[middle] = extents[middle], extents[k]
                for i in range(3):
                    centres[k, i], centres[middle, i] = centres[middle, i], centres[k, i]
                middle += 1
        if first < middle < last:
            for start, stop, parent in ((middle, last, found - 1), (first, middle, -1)):
                pending[waiting, FIRST], pending[waiting, LAST] = start, stop
                pending[waiting, DEPTH], pending[waiting, 3] = depth + 1, parent
                waiting += 1
    return found


@fast_kernel
def measure_cells(
    table: np.ndarray, centres: np.ndarray, widths: np.ndarray, strengths: np.ndarray, cells: Cells
) -> None:
    """Fill in the cells' centres and bounds, which start as zeros."""
    degrees, orders = strengths.shape[1], cells.moments.shape[1]
    powers, inverses = np.zeros(degrees + orders), np.empty(orders)
    for n in range(orders):
        inverses[n] = 1 / (n + 1)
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
            r = np.sqrt(
                (centres[k, 0] - c[0]) ** 2 + (centres[k, 1] - c[1]) ** 2 + (centres[k, 2] - c[2]) ** 2
            )
            cells.radius[cell] = max(cells.radius[cell], r)
            cells.width[cell] = max(cells.width[cell], widths[k])
            for degree in range(degrees):
                cells.peaks[cell, degree] = max(cells.peaks[cell, degree], strengths[k, degree])
            power = 1.0
            for n in range(orders):
                powers[degrees + n], moment = power, 0.0
                power *= r * inverses[n]
                for degree in range(degrees):
                    moment += strengths[k, degree] * powers[degrees + n - degree]
                cells.moments[cell, n] = max(cells.moments[cell, n], moment)


@kernel
def schwarz_factors(strengths: np.ndarray, widths: np.ndarray) -> np.ndarray:
    factors = np.empty(len(widths))
    for site in range(len(widths)):
        factors[site] = schwarz_factor(strengths[site], strengths.shape[1] - 1, widths[site])
    return factors
