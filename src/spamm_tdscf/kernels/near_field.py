"""The J engine: a batch of target sites in the lanes, and source sites one by one, strongest first."""

from collections.abc import Sequence
from math import comb, pi
from operator import add
from typing import Any

import numpy as np
from llvmlite import ir

from spamm_tdscf.kernels.cache import kernel
from spamm_tdscf.kernels.hermite import boys, looped_recursion, recursion
from spamm_tdscf.kernels.lanes import Index, Lanes, Vec, index, total
from spamm_tdscf.kernels.multipoles import correlate
from spamm_tdscf.kernels.native import call, routine
from spamm_tdscf.kernels.shapes import hermites
from spamm_tdscf.kernels.sites import BATCH, MAX_ORDER, components, schwarz_factor

GEOMETRY = 4  # a source's record: its position in its leaf, its width, then the charges of each density
MAX_DENSITIES = 8  # in one pass
SINGLE_RANGE = 3e5  # float32 serves for interactions up to this many times the threshold
MAX_SINGLE_ORDER = 8


def near_routines(orders: Sequence[int]) -> np.ndarray:
    """Addresses by [float32?, target order, source order]; 0 where there is no routine."""
    table = np.zeros((2, max(orders) + 1, max(orders) + 1), np.int64)
    for target in orders:
        for source in orders:
            unrolled = max(target, source) <= 4 and target + source <= 6
            for single in range(1 + (target + source <= MAX_SINGLE_ORDER)):
                options = 64 >> single, target + source, target if unrolled else None
                table[single, target, source] = _near_field(*options)
    return table


def _seeds(v: Lanes, arm: Sequence[Vec], width: Vec, order: int) -> list[Vec]:
    root = v.inverse_root(width)
    alpha = root * root
    found, scale, factor = [], root * (2 / pi**0.5), alpha * -2
    for f in boys(v, alpha * total(x * x for x in arm), order):
        found.append(f * scale)
        scale = scale * factor
    return found


def _contract_unrolled(
    v: Lanes,
    arm: list[Vec],
    seeds: list[Vec],
    order: int,
    charges: ir.Value,
    sums: ir.Value,
    densities: Index,
) -> None:
    targets, sources, r = hermites(order), hermites(len(seeds) - 1 - order), recursion(arm, seeds)
    tensor = {t: r(t) for t in hermites(len(seeds) - 1)}
    for density in v.repeat(densities):
        own, out = v.advance(charges, density, len(sources)), v.advance(sums, density, len(targets) * v.width)
        values = [v.load(out, k) for k in range(len(targets))]
        for k, s in enumerate(sources):
            charge = v.broadcast(own, k)
            values = [x + charge * tensor[tuple(map(add, t, s))] for x, t in zip(values, targets)]
        for k, x in enumerate(values):
            v.store(x, out, k)


def _contract_looped(
    v: Lanes,
    arm: list[Vec],
    seeds: list[Vec],
    sizes: list,
    charges: ir.Value,
    sums: ir.Value,
    densities: Index,
) -> None:
    side, (targets, sources) = len(seeds) + 1, sizes

    def place(t: Sequence[int]) -> int:
        return (t[0] * side + t[1]) * side + t[2]

    grid = v.scratch(side**3)
    looped_recursion(v, arm, seeds, grid, place)
    offsets = v.table([place(t) * v.width for t in hermites(min(len(seeds), MAX_ORDER + 1))])
    for density in v.repeat(densities):
        own, out = (
            v.advance(charges, density, sources),
            v.advance(sums, v.builder.mul(density, targets), v.width),
        )
        correlate(
            v,
            targets,
            lambda a: v.advance(grid, v.read(offsets, a)),
            lambda a: sources,
            lambda k, own=own: (v.broadcast(own, k), v.read(offsets, k)),  # type: ignore[misc]
            lambda start, offset: v.load(v.advance(start, offset)),
            lambda value, a, out=out: v.add_to(value, out, a),  # type: ignore[misc]
        )


@routine("pppppiiiii")
def _near_field(
    b: ir.IRBuilder, arguments: Sequence[ir.Value], bits: int, order: int, target_order: int | None
) -> None:
    """Add the potentials of some runs of sources to one register's worth of targets.

    A run is a row (offset in `records`, count) of `runs` and a row of `shifts`, from its leaf to the
    targets'. Without a `target_order` the routine loops, and serves all orders that add up to `order`.
    """
    v, batch = Lanes(b, bits), Lanes(b, bits, BATCH)
    geometry, records = map(v.floats, arguments[:2])
    shifts, potentials = map(Lanes(b, 64).floats, arguments[2:4])
    runs, (run_count, densities, stride, *sizes) = v.integers(arguments[4]), arguments[5:]
    if target_order is not None:
        sizes = [index(comb(n + 3, 3)) for n in (target_order, order - target_order)]
    sums = v.scratch(MAX_DENSITIES * comb((MAX_ORDER if target_order is None else target_order) + 3, 3))
    length, doubles = (
        b.add(b.mul(densities, sizes[1]), index(GEOMETRY)),
        ir.VectorType(ir.DoubleType(), v.width),
    )
    with v.flushing_denormals():
        v.clear(sums, b.mul(densities, sizes[0]))
        for run in v.repeat(run_count):
            shift, row = v.advance(shifts, run, 3), v.advance(runs, run, 2)
            here = [batch.load(geometry, axis) + v.splat(v.narrow(v.read(shift, axis))) for axis in range(3)]
            width, first = batch.load(geometry, 3), v.advance(records, v.read(row))
            for source in v.repeat(v.read(row, 1)):
                record = v.advance(first, source, length)
                arm = [x - v.broadcast(record, axis) for axis, x in enumerate(here)]
                seeds, charges = (
                    _seeds(v, arm, width + v.broadcast(record, 3), order),
                    v.advance(record, GEOMETRY),
                )
                if target_order is None:
                    _contract_looped(v, arm, seeds, sizes, charges, sums, densities)
                else:
                    _contract_unrolled(v, arm, seeds, target_order, charges, sums, densities)
            for density in v.repeat(densities):  # long sums need float64
                for h in v.repeat(sizes[0]):
                    at = b.add(b.mul(density, sizes[0]), h)
                    out = b.bitcast(
                        v.advance(v.advance(potentials, density, stride), h, BATCH), doubles.as_pointer()
                    )
                    value = v.load(sums, at).value
                    b.store(b.fadd(b.load(out, align=8), b.fpext(value, doubles)), out, align=8)
                    v.store(v.constant(0), sums, at)


@kernel
def list_sources(cells: Any, batches: Any, charges: np.ndarray, leaf: int, sources: Any) -> None:
    """Write a leaf's records, by falling weight within each order, and its bounds as a source."""
    densities, degrees = len(charges), cells.peaks.shape[1]
    sizes, slots = np.empty(degrees), np.empty(cells.runs[leaf, 0] - cells.runs[leaf, degrees], np.int64)
    for order in range(degrees):
        first, last = cells.runs[leaf, order + 1], cells.runs[leaf, order]
        for slot in range(first, last):
            place, width = (
                batches.place[slot // BATCH] + slot % BATCH,
                batches.geometry[slot // BATCH, 3, slot % BATCH],
            )
            for degree in range(order + 1):
                largest = 0.0
                for density in range(densities):
                    squares = 0.0
                    for h in range(components(degree - 1), components(degree)):
                        squares += charges[density, place + h * BATCH] ** 2
                    largest = max(largest, squares)
                sizes[degree] = np.sqrt(largest)
                sources.peaks[leaf, degree] = max(sources.peaks[leaf, degree], sizes[degree])
            weight, to = schwarz_factor(sizes, order, width), slot
            if weight > 0:
                sources.width[leaf] = max(sources.width[leaf], width)
            while to > first and sources.weights[to - 1] < weight:
                sources.weights[to], slots[to - first] = sources.weights[to - 1], slots[to - 1 - first]
                to -= 1
            sources.weights[to], slots[to - first] = weight, slot
        at = GEOMETRY * first + densities * batches.components_before[first]
        for slot in slots[: last - first]:
            for k in range(GEOMETRY):
                sources.records[at] = sources.records32[at] = batches.geometry[slot // BATCH, k, slot % BATCH]
                at += 1
            place = batches.place[slot // BATCH] + slot % BATCH
            for density in range(densities):
                for h in range(components(order)):
                    sources.records[at] = sources.records32[at] = charges[density, place + h * BATCH]
                    at += 1


@kernel
def _first_below(weights: np.ndarray, low: int, high: int, limit: float) -> int:
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if weights[middle] > limit else (low, middle)
    return low


@kernel
def add_near_field(
    tree: Any, sources: Any, leaf: int, near: np.ndarray, tau: float, potentials: np.ndarray
) -> int:
    """Add the potentials of the leaves `near` at the sites of `leaf`; return the interactions."""
    cells, batches, (densities, stride), flat = tree.cells, tree.batches, potentials.shape, potentials[0]
    runs, shifts = np.empty((2, len(near), 2), np.int64), np.empty((2, len(near), 3))
    counts, interactions = np.empty(2, np.int64), 0
    for batch in range(cells.batch_start[leaf], cells.batch_start[leaf + 1]):
        target, narrowest, weakest = (
            batches.order[batch],
            batches.narrowest[batch],
            tau / batches.bound[batch],
        )
        # Rounding a position to float32 matters more, the sharper the Gaussians.
        strongest = weakest * SINGLE_RANGE / (1 + 0.2 * cells.radius[leaf] / np.sqrt(narrowest))
        reach = 46 / np.log(max(2 / narrowest, 2.0)) - 0.5  # the order up to which powers stay in range
        for order in range(cells.peaks.shape[1]):
            single = tree.near_routines[1, target, order] != 0 and target + order < reach
            counts[0] = counts[1] = 0
            size = components(order)
            for other in near:
                first = cells.runs[other, order + 1]
                last = _first_below(sources.weights, first, cells.runs[other, order], weakest)
                middle = _first_below(sources.weights, first, last, strongest) if single else last
                interactions += BATCH * (last - first)
                for precision, start, stop in ((0, first, middle), (1, middle, last)):
                    if start < stop:
                        k, before = (
                            counts[precision],
                            batches.components_before[first] + (start - first) * size,
                        )
                        runs[precision, k, 0], runs[precision, k, 1] = (
                            GEOMETRY * start + densities * before,
                            stop - start,
                        )
                        for axis in range(3):
                            shifts[precision, k, axis] = cells.centre[leaf, axis] - cells.centre[other, axis]
                        counts[precision] += 1
            sizes, place = (densities, stride, components(target), size), batches.place[batch]
            for lane in range(
                0, min(BATCH, cells.runs[leaf, 0] - batch * BATCH) if counts[0] else 0, BATCH // 2
            ):
                arrays = (
                    batches.geometry[batch, 0, lane:],
                    sources.records,
                    shifts[0],
                    flat[place + lane :],
                    runs[0],
                )
                call(tree.near_routines[0, target, order], arrays + (counts[0],) + sizes)
            if counts[1]:
                singles = (batches.geometry32[batch], sources.records32, shifts[1], flat[place:], runs[1])
                call(tree.near_routines[1, target, order], singles + (counts[1],) + sizes)
    return interactions
