"""Routines that take one batch of kets past a list of bras: McMurchie-Davidson integrals, then digestion.

Small classes get a routine of their own, fully unrolled. All others share one loop, which calls steps that
depend on the bra's class, the ket's class or the total order alone. So the code to compile grows with the
number of pair classes, not with its square.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from llvmlite import ir

from spamm_tdscf.kernels.exchange.quartet_steps import (
    BraSide,
    Layout,
    Shapes,
    contract_bra,
    contract_ket,
    digest,
)
from spamm_tdscf.kernels.integrals.hermite import Range, looped_recursion, recursion, seeds
from spamm_tdscf.kernels.integrals.shapes import HEADER, expansion, hermites
from spamm_tdscf.kernels.simd.lanes import INDEX, Index, Lanes, Vec
from spamm_tdscf.kernels.simd.native import POINTER, call_address, routine

CENTRE = 6  # a shell's centre as three rounded floats and three remainders, exact even in float32
BRA_ENTRY = 5  # first record, end of the records, shell a, and the column slots of a and b
PLAN = 160 + 32  # int64 in the plan of one class of quartets
HIGHEST_UNROLLED_ORDER = 8
LARGEST_UNROLLED = 16  # integrals in a quartet; past this the calls between steps cost nothing


class Parts(NamedTuple):
    """Which of 1 / r and erf(omega r) / r the operator has."""

    full: bool
    long_range: bool


class Arguments(NamedTuple):
    """What every routine of this module that runs a list of bras is given."""

    plan: ir.Value
    entries: ir.Value  # (bra, BRA_ENTRY)
    scales: ir.Value  # (bra, 2): the largest ket bound times density that a and b see, over the threshold
    length: ir.Value
    records: ir.Value
    centres: ir.Value  # (shell, CENTRE)
    kets: ir.Value  # CENTRE vectors, then a record of vectors for each primitive, its bound relative
    depth: ir.Value  # the number of those records
    columns: ir.Value
    sums: ir.Value
    sides: ir.Value
    operator: ir.Value  # full share, long-range share, 1 / omega^2
    work: ir.Value


SIGNATURE = "pppipppippipp"


def layout_for(top: int) -> Layout:
    """For shells up to this angular momentum. Odd strides spread the rows over the cache's sets."""
    return Layout(9, 35, 37) if top <= 2 else Layout(17, 165, 225)


def work_vectors(layout: Layout) -> int:
    """The room that the shared loop needs: R, half, eri, and the arm and exponents of R."""
    return layout.side**3 + layout.eri * (layout.half + layout.eri) + 5


def plan(bra: Shapes, ket: Shapes, bits: int, parts: Parts) -> np.ndarray:
    """The address of the routine for a class of quartets, followed by what the shared loop needs to know."""
    row = np.zeros(PLAN, np.int64)
    top = max(shape.top for shape in bra + ket)
    if top < 2 and bra[0].size * bra[1].size * ket[0].size * ket[1].size <= LARGEST_UNROLLED:
        row[0] = _unrolled(bra, ket, bits, parts)
        return row
    layout, outer, inner = layout_for(top), expansion(*bra), expansion(*ket)
    places = [layout.place(t) for t in hermites(outer.order)]
    values = _Plan(
        _shared(layout, bits),
        hermite_routine(outer.order + inner.order, layout, bits, parts),
        _ket_step(ket, layout, bits),
        _bra_step(bra, layout, bits),
        _digest_step(bra[0].size, (ket[0].size, ket[1].size), layout, bits),
        _digest_step(bra[1].size, (ket[0].size, ket[1].size), layout, bits),
        HEADER + len(outer.terms),
        HEADER + len(inner.terms),
        bra[0].size,
        bra[1].size,
        ket[0].size,
        ket[1].size,
        len(places),
    )
    row[: len(values) + len(places)] = *values, *places
    return row


class _Plan(NamedTuple):
    """Followed by the place in the cube of each Hermite index of the bra."""

    loop: Index
    hermite_step: Index
    ket_step: Index
    bra_step: Index
    digest_from_a: Index
    digest_from_b: Index
    bra_record: Index
    ket_record: Index
    na: Index
    nb: Index
    nc: Index
    nd: Index
    bra_hermites: Index


class Quartet:
    """Emits the loops over one bra's primitives and the kets'."""

    def __init__(self, v: Lanes, args: Arguments, at: Index, bra_record: Index, ket_record: Index) -> None:
        b, self.v, self.args = v.builder, v, args
        entry = v.advance(v.integers(args.entries), at, BRA_ENTRY)
        first, end, shell, *self.slots = (v.read(entry, k) for k in range(BRA_ENTRY))
        self.first, self.end = (v.advance(v.floats(args.records), k, bra_record) for k in (first, end))
        self.bra_record, self.ket_record = bra_record, ket_record
        self.scales = [v.read(v.advance(v.floats(args.scales), at, 2), k) for k in range(2)]
        self.scale = b.select(b.fcmp_ordered(">", *self.scales), *self.scales)
        centre, kets = v.advance(v.floats(args.centres), shell, CENTRE), v.floats(args.kets)
        apart = [v.broadcast(centre, k) - v.load(kets, k) for k in range(CENTRE if v.bits == 32 else 3)]
        self.apart = [x + y for x, y in zip(apart[:3], apart[3:])] or apart

    @contextmanager
    def bras(self) -> Iterator[ir.Value]:
        with self.v.records(self.first, self.end, self.bra_record, self.scale) as bra:
            yield bra

    @contextmanager
    def kets(self, bra: ir.Value) -> Iterator[tuple[ir.Value, Vec, Vec, list[Vec]]]:
        """Yields the ket's record, both exponents, and P - Q."""
        v, b = self.v, self.v.builder
        p, centre = v.broadcast(bra, 1), [x + v.broadcast(bra, 2 + k) for k, x in enumerate(self.apart)]
        first = v.skip(v.floats(self.args.kets), CENTRE)
        stride = b.mul(INDEX(v.width), INDEX(x) if isinstance(x := self.ket_record, int) else x)
        end = v.advance(first, self.args.depth, stride)
        with v.records(first, end, stride, b.fmul(self.scale, v.read(bra))) as ket:
            yield ket, p, v.load(ket, 1), [x - v.load(ket, 2 + k) for k, x in enumerate(centre)]

    def digest(
        self, na: Index, nb: Index, block: ir.Value, step: Callable[[int, BraSide, BraSide], None]
    ) -> None:
        """Both ways round, unless that shell's density is negligible. `block` is nc + nd."""
        v, b = self.v, self.v.builder
        row, shells = b.mul(block, self.args.sides), [(na, nb), (nb, 1)]
        for source, target in ((0, 1), (1, 0)):
            with b.if_then(b.fcmp_ordered(">", b.fmul(self.scales[source], v.read(self.first)), v.scalar(1))):
                columns = v.skip(v.floats(self.args.columns), self.slots[source], row)
                sums = v.skip(v.floats(self.args.sums), self.slots[target], row)
                step(source, BraSide(*shells[source], columns), BraSide(*shells[target], sums))


def operator_ranges(v: Lanes, operator: ir.Value, parts: Parts) -> list[Range]:
    """The plain Coulomb operator goes without its share."""
    if not parts.long_range:
        return [Range()]
    full, long_range, blur = (v.broadcast(v.floats(operator), k) for k in range(3))
    return [Range(full)] * parts.full + [Range(long_range, blur)]


@routine(SIGNATURE)
def _unrolled(
    builder: ir.IRBuilder, raw: Sequence, bra: Shapes, ket: Shapes, bits: int, parts: Parts
) -> None:
    v, args, outer, inner = Lanes(builder, bits), Arguments(*raw), expansion(*bra), expansion(*ket)
    na, nb, nc, nd = (shape.size for shape in bra + ket)
    indices = hermites(outer.order)
    with v.flushing_denormals():
        for at in v.repeat(args.length):
            quartet = Quartet(v, args, at, HEADER + len(outer.terms), HEADER + len(inner.terms))
            eri = v.zeros(na * nb * nc * nd)
            with quartet.bras() as bra_record:
                half = v.zeros(nc * nd * len(indices))
                with quartet.kets(bra_record) as (ket_record, p, q, arm):
                    operator = operator_ranges(v, args.operator, parts)
                    r = recursion(arm, seeds(v, p, q, arm, outer.order + inner.order, operator))
                    for i, t in enumerate(indices):
                        shifted = {
                            s: r((t[0] + s[0], t[1] + s[1], t[2] + s[2])) for s in hermites(inner.order)
                        }
                        contract_ket(v, ket, shifted.__getitem__, ket_record, v.skip(half, i), len(indices))
                for cd in range(nc * nd):
                    contract_bra(v, bra, bra_record, v.skip(half, cd, len(indices)), v.skip(eri, cd, na * nb))

            def step(_: int, source: BraSide, target: BraSide, eri: ir.Value = eri) -> None:
                digest(v, (nc, nd), eri, na * nb, source, target, args.sides)

            quartet.digest(na, nb, INDEX(nc + nd), step)


@routine(SIGNATURE)
def _shared(builder: ir.IRBuilder, raw: Sequence, layout: Layout, bits: int) -> None:
    v, args = Lanes(builder, bits), Arguments(*raw)
    given = _Plan(*(v.read(v.integers(args.plan), k) for k in range(len(_Plan._fields))))
    places = v.advance(v.integers(args.plan), len(given))
    ncd, digests = builder.mul(given.nc, given.nd), (given.digest_from_a, given.digest_from_b)
    geometry = v.floats(args.work)
    cube = v.skip(geometry, 5)
    half = v.skip(cube, layout.side**3)
    eri = v.skip(half, layout.eri * layout.half)

    def run(step: Index, *values: Index) -> None:
        passed = [INDEX(x) if isinstance(x, int) else x for x in values]
        call_address(builder, step, [x if x.type == INDEX else builder.bitcast(x, POINTER) for x in passed])

    with v.flushing_denormals():
        for at in v.repeat(args.length):
            quartet = Quartet(v, args, at, given.bra_record, given.ket_record)
            with quartet.bras() as bra:
                with quartet.kets(bra) as (ket, p, q, arm):
                    for k, x in enumerate([p, q, *arm]):
                        v.store(x, geometry, k)
                    run(given.hermite_step, geometry, args.operator, cube)
                    first = builder.icmp_unsigned("==", ket, v.skip(v.floats(args.kets), CENTRE))
                    run(
                        given.ket_step,
                        cube,
                        places,
                        given.bra_hermites,
                        ket,
                        half,
                        builder.zext(first, INDEX),
                    )
                first = builder.icmp_unsigned("==", bra, quartet.first)
                run(given.bra_step, bra, half, ncd, eri, builder.zext(first, INDEX))
            quartet.digest(
                given.na,
                given.nb,
                builder.add(given.nc, given.nd),
                lambda shell, source, target: run(digests[shell], eri, *source[1:], *target, args.sides),
            )


@routine("ppp")
def hermite_routine(
    builder: ir.IRBuilder, raw: Sequence, order: int, layout: Layout, bits: int, parts: Parts
) -> None:
    v = Lanes(builder, bits)
    (p, q, *arm), cube = (v.load(v.floats(raw[0]), k) for k in range(5)), v.floats(raw[2])
    start = seeds(v, p, q, arm, order, operator_ranges(v, raw[1], parts))
    if order > HIGHEST_UNROLLED_ORDER:
        looped_recursion(v, arm, start, cube, layout.place)
        return
    r = recursion(arm, start)
    for t in sorted(hermites(order)):
        v.store(r(t), cube, layout.place(t))


def _first_or_later(v: Lanes, first: ir.Value) -> Iterator[bool]:
    """Emit the body twice: the first primitive assigns, which saves clearing the sums."""
    with v.builder.if_else(v.builder.icmp_unsigned("!=", first, INDEX(0))) as branches:
        for assign, branch in zip((True, False), branches):
            with branch:
                yield assign


@routine("ppippi")
def _ket_step(builder: ir.IRBuilder, raw: Sequence, shapes: Shapes, layout: Layout, bits: int) -> None:
    v, (cube, places, length, ket, half, first) = Lanes(builder, bits), raw
    for assign in _first_or_later(v, first):
        for i in v.repeat(length):
            shifted = v.skip(v.floats(cube), v.read(v.integers(places), i))

            def r(s: tuple[int, ...], shifted: ir.Value = shifted) -> Vec:
                return v.load(shifted, layout.place(s))

            contract_ket(v, shapes, r, v.floats(ket), v.skip(v.floats(half), i), layout.half, assign)


@routine("ppipi")
def _bra_step(builder: ir.IRBuilder, raw: Sequence, shapes: Shapes, layout: Layout, bits: int) -> None:
    v, (bra, half, length, eri, first) = Lanes(builder, bits), raw
    for assign in _first_or_later(v, first):
        for cd in v.repeat(length):
            rows = v.skip(v.floats(half), cd, layout.half), v.skip(v.floats(eri), cd, layout.eri)
            contract_bra(v, shapes, v.floats(bra), *rows, assign)


@routine("pipiipi")
def _digest_step(
    builder: ir.IRBuilder, raw: Sequence, size: int, ket: tuple[int, int], layout: Layout, bits: int
) -> None:
    """From a shell of this `size`."""
    v = Lanes(builder, bits)
    source, target = BraSide(size, raw[1], v.floats(raw[2])), BraSide(raw[3], raw[4], v.floats(raw[5]))
    digest(v, ket, v.floats(raw[0]), layout.eri, source, target, raw[6])
