"""The near field: which sources each batch of targets needs, and in which precision."""

from typing import Any

import numpy as np

from spamm_tdscf.kernels.cache import inner
from spamm_tdscf.kernels.coulomb.j_engine import GEOMETRY
from spamm_tdscf.kernels.coulomb.sites import BATCH, components, schwarz_factor
from spamm_tdscf.kernels.simd.native import call

LEVELS, CEILING = 128, 2.0**24  # sources are ranked by how many halvings their weight lies below the ceiling
SINGLE_RANGE = 5e6  # float32 serves for interactions up to this many times the threshold


@inner
def _level(weight: float) -> int:
    """The last level is for zero alone, so that no threshold selects it."""
    return int(min(np.log2(CEILING / weight), LEVELS - 2)) if weight < CEILING else 0


@inner
def _norm(charges: np.ndarray, place: int, degree: int) -> float:
    """Of a site's charges of one degree, in the density that has the largest."""
    largest = 0.0
    for density in range(len(charges)):
        squares = 0.0
        for h in range(components(degree - 1), components(degree)):
            squares += charges[density, place + h * BATCH] ** 2
        largest = max(largest, squares)
    return np.sqrt(largest)


@inner
def list_sources(
    runs: np.ndarray, batches: Any, charges: np.ndarray, leaf: int, sources: Any, scratch: Any
) -> None:
    """Write a leaf's records, by falling weight within each order, and its bounds."""
    sizes, levels, geometry = scratch.terms, scratch.levels, batches.geometry
    for order in range(sources.peaks.shape[1]):
        first, last, ends = runs[leaf, order + 1], runs[leaf, order], sources.stronger[leaf, order]
        for slot in range(first, last):
            batch, lane = slot // BATCH, slot % BATCH
            for degree in range(order + 1):
                sizes[degree] = _norm(charges, batches.place[batch] + lane, degree)
                sources.peaks[leaf, degree] = max(sources.peaks[leaf, degree], sizes[degree])
            weight = schwarz_factor(sizes, order, geometry[batch, 3, lane])
            if weight != 0:
                sources.width[leaf] = max(sources.width[leaf], geometry[batch, 3, lane])
            levels[slot - first] = _level(weight) if weight != 0 else LEVELS - 1
            ends[levels[slot - first]] += 1
        before = 0
        for level in range(LEVELS):  # where each level starts; placing its records moves that to its end
            ends[level], before = before, before + ends[level]
        start = sources.record_start[leaf, order + 1]
        for slot in range(first, last):
            batch, lane, size = slot // BATCH, slot % BATCH, components(order)
            at = start + ends[levels[slot - first]] * (GEOMETRY + len(charges) * size)
            ends[levels[slot - first]] += 1
            records, records32 = sources.records[at:], sources.records32[at:]
            for k in range(GEOMETRY):
                records[k] = records32[k] = geometry[batch, k, lane]
            for density in range(len(charges)):
                for h in range(size):
                    k = GEOMETRY + density * size + h
                    records[k] = records32[k] = charges[density, batches.place[batch] + lane + h * BATCH]


@inner
def add_near_field(
    tree: Any, sources: Any, leaf: int, near: np.ndarray, tau: float, scratch: Any, potentials: np.ndarray
) -> int:
    """Add the potentials of the leaves `near` at the sites of `leaf`; return the interactions."""
    cells, batches, (densities, stride) = tree.cells, tree.batches, potentials.shape
    runs, shifts, interactions = scratch.runs, scratch.shifts, 0
    for batch in range(cells.batch_start[leaf], cells.batch_start[leaf + 1]):
        target, place, narrowest = batches.order[batch], batches.place[batch], batches.narrowest[batch]
        # The sharper the Gaussians, the more a rounded position matters, and the sooner powers overflow.
        single_range = SINGLE_RANGE / (1 + 0.2 * cells.radius[leaf] / np.sqrt(narrowest))
        overflow = 70 / np.log(max(2 / narrowest, 2.0)) - 0.5
        limit = tau / batches.bound[batch]
        weakest, strongest = _level(limit), _level(single_range * limit)
        for order in range(sources.peaks.shape[1]):
            double_routine, single_routine = tree.near_routines[:, target, order]
            last_double = strongest if single_routine and target + order < overflow else weakest
            doubles, singles, length = 0, 0, GEOMETRY + densities * components(order)
            for other in near:
                start, stronger = sources.record_start[other, order + 1], sources.stronger[other, order]
                used, strong = stronger[weakest], stronger[last_double]
                runs[0, doubles, 0], runs[0, doubles, 1] = start, strong
                runs[1, singles, 0], runs[1, singles, 1] = start + strong * length, used - strong
                for axis in range(3):
                    shift = cells.centre[leaf, axis] - sources.centre[other, axis]
                    shifts[0, doubles, axis] = shifts[1, singles, axis] = shift
                doubles, singles = doubles + (strong > 0), singles + (used > strong)
                interactions += BATCH * used
            sizes = densities, stride, components(target), components(order)
            if singles:
                sites, out = batches.geometry32[batch], potentials[0, place:]
                call(single_routine, (sites, sources.records32, shifts[1], out, runs[1], singles, *sizes))
            filled = min(BATCH, cells.runs[leaf, 0] - batch * BATCH)
            for lane in range(0, filled if doubles else 0, BATCH // 2):
                half, out = batches.geometry[batch, 0, lane:], potentials[0, place + lane :]
                call(double_routine, (half, sources.records, shifts[0], out, runs[0], doubles, *sizes))
    return interactions
