"""The J engine's routines: a batch of target sites in the lanes, and source sites one by one."""

from collections.abc import Iterator, Sequence
from functools import cache
from math import comb, factorial, prod

import numpy as np
from llvmlite import ir

from spamm_tdscf.kernels.coulomb.multipoles import correlate
from spamm_tdscf.kernels.coulomb.sites import BATCH, LEAF_SITES, MAX_ORDER
from spamm_tdscf.kernels.integrals.gaussian_potential import potential, with_powers
from spamm_tdscf.kernels.integrals.hermite import looped_recursion
from spamm_tdscf.kernels.integrals.shapes import hermites
from spamm_tdscf.kernels.simd.lanes import Index, Lanes, Vec, index, total
from spamm_tdscf.kernels.simd.native import routine

GEOMETRY = 4  # a source's record: its position in its leaf, its width, then the charges of each density
# Two sites have a routine of their own up to this order each, and in float32, where nearly all the work is,
# up to this sum of orders. The others share one for each sum.
MAX_UNROLLED, MAX_UNROLLED_SUM = 4, 10
HIGHEST_SINGLE = 6  # that of two f shells; beyond it there are too few sites to repay the compiler
Powers = tuple[int, ...]


def near_routines(orders: Sequence[int]) -> np.ndarray:
    """Addresses by [float32?, target order, source order]; 0 where there is no routine."""
    table = np.zeros((2, max(orders) + 1, max(orders) + 1), np.int64)
    for target in orders:
        for source in orders:
            highest, both = max(target, source), target + source
            table[0, target, source] = _near_field(64, both, target if highest <= MAX_UNROLLED else None)
            if highest <= HIGHEST_SINGLE:
                table[1, target, source] = _near_field(32, both, target if both <= MAX_UNROLLED_SUM else None)
    return table


def _step(t: Powers, axis: int, by: int) -> Powers:
    return tuple(x + by * (k == axis) for k, x in enumerate(t))


def _times(x: Vec, factor: float) -> Vec:
    return x if factor == 1 else x * factor


def _add_unrolled(
    v: Lanes, arm: list[Vec], seeds: list[Vec], charges: ir.Value, sums: ir.Value, target_order: int
) -> None:
    """Hobson's theorem applies the charges to the seeds directly, which is cheaper than forming R_tuv.

    With the charges as a polynomial p, whose part of degree m is p_m, p(d/dx) f_0 is the sum over m and j of
    f_(m - j) (Laplacian / 2)^j p_m(x) / j!. Below, `a` says which derivative of p stands in its place.
    """
    order = len(seeds) - 1 - target_order

    @cache
    def part(a: Powers, m: int, j: int) -> Vec:
        if j:
            return _times(total(part(_step(a, k, 2), m, j - 1) for k in range(3)), 0.5 / j)
        if sum(a) == m:
            return _times(v.broadcast(charges, hermites(m).index(a)), prod(map(factorial, a)))
        return _times(total(arm[k] * part(_step(a, k, 1), m, 0) for k in range(3)), 1 / (m - sum(a)))

    @cache
    def factor(a: Powers, k: int) -> Vec:
        return total(part(a, sum(a) + k + j, j) for j in range(min(k, order - sum(a) - k) + 1))

    @cache
    def derivative(t: Powers, a: Powers, n: int) -> Vec:
        if not any(t):
            return total(seeds[n + k] * factor(a, k) for k in range(order - sum(a) + 1))
        axis = min((k for k in range(3) if t[k]), key=lambda k: t[k])
        once = _step(t, axis, -1)
        value = arm[axis] * derivative(once, a, n + 1)
        if sum(a) < order:
            value = value + derivative(once, _step(a, axis, 1), n + 1)
        if once[axis]:
            value = value + _times(derivative(_step(t, axis, -2), a, n + 1), once[axis])
        return value

    for k, t in enumerate(hermites(target_order)):
        v.add_to(derivative(t, (0, 0, 0), 0), sums, k)


def _add_looped(
    v: Lanes, arm: list[Vec], seeds: list[Vec], charges: ir.Value, sums: ir.Value, sizes: Sequence[Index]
) -> None:
    side, (targets, sources) = len(seeds) + 1, sizes

    def place(t: Powers) -> int:
        return (t[0] * side + t[1]) * side + t[2]

    grid = v.scratch(side**3)
    looped_recursion(v, arm, seeds, grid, place)
    offsets = v.table([place(t) * v.width for t in hermites(min(len(seeds), MAX_ORDER + 1))])
    correlate(
        v,
        targets,
        lambda a: v.advance(grid, v.read(offsets, a)),
        lambda a: sources,
        lambda k: (v.broadcast(charges, k), v.read(offsets, k)),
        lambda start, offset: v.load(v.advance(start, offset)),
        lambda value, a: v.add_to(value, sums, a),
    )


def _add_as_doubles(v: Lanes, x: Vec, pointer: ir.Value) -> None:
    b, doubles = v.builder, ir.VectorType(ir.DoubleType(), v.width)
    out = b.bitcast(pointer, doubles.as_pointer())
    b.store(b.fadd(b.load(out, align=8), b.fpext(x.value, doubles)), out, align=8)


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
    runs, (run_count, densities, stride, targets, sources) = v.integers(arguments[4]), arguments[5:]
    unroll, form = target_order is not None, potential(v, order)
    if target_order is not None:
        targets, sources = comb(target_order + 3, 3), comb(order - target_order + 3, 3)
    sums, kept = v.scratch(targets if unroll else comb(MAX_ORDER + 3, 3)), v.scratch(LEAF_SITES * (order + 2))
    length = b.add(b.mul(densities, index(sources)), index(GEOMETRY))

    def members(run: Index) -> Iterator[tuple[ir.Value, list[Vec], ir.Value]]:
        """Loop over a run: each source's record, the arm from it to the targets, and its part of `kept`."""
        shift, row = v.advance(shifts, run, 3), v.advance(runs, run, 2)
        here = [batch.load(geometry, axis) + v.splat(v.narrow(v.read(shift, axis))) for axis in range(3)]
        first = v.advance(records, v.read(row))
        for source in v.repeat(v.read(row, 1)):
            record = v.advance(first, source, length)
            arm = [x - v.broadcast(record, axis) for axis, x in enumerate(here)]
            yield record, arm, v.skip(kept, source, order + 2)

    with v.flushing_denormals():
        for run in v.repeat(run_count):  # three short loops overlap their iterations better than one long one
            for record, arm, own in members(run):
                width = batch.load(geometry, 3) + v.broadcast(record, 3)
                for n, x in enumerate(form.argument(total(x * x for x in arm), width)):
                    v.store(x, own, n)
            for _, _, own in members(run):
                factors, root = form.factors(v.load(own, 0)), v.load(own, 1)
                for n, x in enumerate(with_powers(factors, root, root * root)):
                    v.store(x, own, n)
            for density in v.repeat(densities):
                v.clear(sums, targets, unroll)
                for record, arm, own in members(run):
                    seeds = [v.load(own, n) for n in range(order + 1)]
                    charges = v.advance(v.advance(record, GEOMETRY), density, sources)
                    if target_order is None:
                        _add_looped(v, arm, seeds, charges, sums, (targets, sources))
                    else:
                        _add_unrolled(v, arm, seeds, charges, sums, target_order)
                out = v.advance(potentials, density, stride)
                for h in v.repeat(targets, unroll):  # after each run, since long sums need float64
                    _add_as_doubles(v, v.load(sums, h), v.advance(out, h, BATCH))
