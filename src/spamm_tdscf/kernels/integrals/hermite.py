"""The Hermite Coulomb integrals R_tuv, emitted as SIMD code."""

from collections.abc import Callable, Sequence
from functools import cache
from math import pi
from typing import NamedTuple

from llvmlite import ir

from spamm_tdscf.kernels.integrals.gaussian_potential import potential, with_powers
from spamm_tdscf.kernels.integrals.shapes import hermites
from spamm_tdscf.kernels.simd.lanes import Lanes, Vec, total


class Range(NamedTuple):
    """A part of the operator: share * erf(r / sqrt(blur)) / r. None stands for 1 and for 0."""

    share: Vec | None = None
    blur: Vec | None = None


def seeds(v: Lanes, p: Vec, q: Vec, arm: Sequence[Vec], order: int, ranges: Sequence[Range]) -> list[Vec]:
    """R_000 of the auxiliary orders 0 to `order`, over sqrt(p + q), for exponents p and q `arm` apart.

    The distance squared and the width are both taken times p q, which spares a division.
    """
    form, both, parts = potential(v, order), p * q, []
    apart = both * total(x * x for x in arm)
    widths = [p + q if blur is None else both * blur + (p + q) for _, blur in ranges]
    arguments = [form.argument(apart, width) for width in widths]
    for (share, _), width, (x, root) in zip(ranges, widths, arguments):
        slots = v.scratch(order + 1)
        with v.builder.if_else(v.any(form.is_near(apart, width))) as (near, far):
            for branch, factors in ((near, lambda x=x: form.factors(x)), (far, form.far_factors)):
                with branch:
                    for n, value in enumerate(factors()):
                        v.store(value, slots, n)
        first = root * (pi**0.5 / 2 if share is None else share * (pi**0.5 / 2))
        parts.append(with_powers((v.load(slots, n) for n in range(order + 1)), first, both * root * root))
    return [total(values) for values in zip(*parts)]


def _lowering(t: tuple[int, ...]) -> tuple[int, tuple[int, ...], tuple[int, ...]]:
    """The cheapest axis to recur along, and the indices one and two steps down it."""
    axis = min((k for k in range(3) if t[k]), key=lambda k: t[k])
    once, twice = (tuple(x - step * (k == axis) for k, x in enumerate(t)) for step in (1, 2))
    return axis, once, twice


def recursion(arm: Sequence[Vec], start: Sequence[Vec]) -> Callable[[tuple[int, ...]], Vec]:
    """R_tuv from `seeds`, as straight-line code; each is emitted on first use."""

    @cache
    def r(t: tuple[int, ...], n: int = 0) -> Vec:
        if not any(t):
            return start[n]
        axis, once, twice = _lowering(t)
        value = arm[axis] * r(once, n + 1)
        if t[axis] == 1:
            return value
        return value + (r(twice, n + 1) * (t[axis] - 1) if t[axis] > 2 else r(twice, n + 1))

    return r


def looped_recursion(
    v: Lanes, arm: Sequence[Vec], start: Sequence[Vec], out: ir.Value, place: Callable[[tuple[int, ...]], int]
) -> None:
    """Store each R_t at `out[place(t)]` by a loop over a table: for orders too high to unroll."""
    order, arms = len(start) - 1, v.scratch(3)
    for axis, x in enumerate(arm):
        v.store(x, arms, axis)
    rows, factors = [], []
    for t in reversed(hermites(order)[1:]):  # downwards, so that each auxiliary order overwrites the last
        axis, once, twice = _lowering(t)
        rows += [place(t), axis, place(once), place(twice if t[axis] > 1 else once)]
        factors.append(t[axis] - 1.0)
    table, weights = v.table(rows), v.table(factors, v.scalar)
    for n in reversed(range(order + 1)):
        skipped = len(factors) - (len(hermites(order - n)) - 1)
        for k in v.repeat(len(factors) - skipped):
            row = v.advance(v.advance(table, skipped, 4), k, 4)
            to, along, below, lowest = (v.read(row, column) for column in range(4))
            weight = v.broadcast(v.advance(weights, skipped), k)
            v.store(v.load(arms, along) * v.load(out, below) + weight * v.load(out, lowest), out, to)
        v.store(start[n], out, place((0, 0, 0)))
