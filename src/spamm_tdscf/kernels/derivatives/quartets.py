"""Routines that give a batch of kets their exchange potentials from a list of bras, with a ket in each lane.

pair[cd][ab]     = sum over the densities of +-(M_ca M_db + M_da M_cb)    once for each quartet
charge[cd][t]    = sum over ab of E_ab,t pair[cd][ab]                     once for each primitive bra
potential[cd, s] += sum over t of charge[cd][t] R_(t+s)                   once for each primitive quartet

A ket's primitive has a potential for each of its `raised` terms. Those add up over all bras, so no
derivative of an integral is ever formed. As in a build, small classes are unrolled and the others composed.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from spamm_tdscf.kernels.derivatives.pair_slopes import raised
from spamm_tdscf.kernels.exchange.quartet_steps import Layout, Shapes
from spamm_tdscf.kernels.exchange.quartets import (
    BRA_ENTRY,
    LARGEST_UNROLLED,
    PLAN,
    SIGNATURE,
    Arguments,
    Parts,
    Quartet,
    hermite_routine,
    operator_ranges,
)
from spamm_tdscf.kernels.integrals.hermite import recursion, seeds
from spamm_tdscf.kernels.integrals.shapes import HEADER, expansion, hermites
from spamm_tdscf.kernels.simd.lanes import INDEX, Index, Lanes, Vec, index
from spamm_tdscf.kernels.simd.native import POINTER, call_address, routine

SIGNS = 3  # where each density's sign follows the operator's numbers
SHARING = 4  # pairs of ket functions whose potentials are summed together, and share their loads of R


def layout_for(top: int) -> Layout:
    """For shells up to this angular momentum, with R of one order more than a build needs."""
    return Layout(11, 35, 37) if top <= 2 else Layout(19, 165, 225)


class _Plan(NamedTuple):
    """Followed by the place in the cube of each Hermite index of the bra."""

    loop: Index
    pair_step: Index
    bra_step: Index
    hermite_step: Index
    ket_step: Index
    bra_record: Index
    ket_record: Index
    ket_potentials: Index
    na: Index
    nb: Index
    ncd: Index
    block: Index
    bra_hermites: Index


def plan(bra: Shapes, ket: Shapes, bits: int, parts: Parts) -> np.ndarray:
    """The address of the routine for a class of quartets, followed by what the shared loop needs to know."""
    row, (na, nb, nc, nd) = np.zeros(PLAN, np.int64), (shape.size for shape in bra + ket)
    top = max(shape.top for shape in bra + ket)
    if top < 2 and na * nb * nc * nd <= LARGEST_UNROLLED:
        row[0] = _unrolled(bra, ket, bits, parts)
        return row
    layout, outer, inner = layout_for(top), expansion(*bra), expansion(*ket)
    places = [layout.place(t) for t in hermites(outer.order)]
    values = _Plan(
        _shared(layout, bits),
        _pair_step((nc, nd), layout, bits),
        _bra_step(bra, layout, bits),
        hermite_routine(outer.order + inner.order + 1, layout, bits, parts),
        _ket_step(ket, layout, bits),
        HEADER + len(outer.terms),
        HEADER + len(inner.terms),
        len(raised(*ket).terms),
        *(na, nb, nc * nd, nc + nd, len(places)),
    )
    row[: len(values) + len(places)] = *values, *places
    return row


def _pair_density(
    v: Lanes,
    sizes: Sequence[Index],
    columns: Sequence[ir.Value],
    sides: ir.Value,
    signs: ir.Value,
    out: ir.Value,
    pitch: int,
) -> None:
    """Of shells of these `sizes`. The `columns` of a and b are laid out [function][side][c, then d][lane]."""
    b, (na, nb, nc, nd) = v.builder, sizes
    assert isinstance(nc, int) and isinstance(nd, int)
    row = b.mul(sides, INDEX(nc + nd))
    for i in v.repeat(na):
        for j in v.repeat(nb):
            sums = v.zeros(nc * nd)
            for side in v.repeat(sides):
                of_a, of_b = (v.skip(v.skip(x, n, row), side, nc + nd) for x, n in zip(columns, (i, j)))
                sign = v.broadcast(signs, side)
                for left, right in ((of_a, of_b), (of_b, of_a)):
                    with_c = [v.load(left, c) * sign for c in range(nc)]
                    for d in range(nd):
                        with_d = v.load(right, nc + d)
                        for c, x in enumerate(with_c):
                            v.add_to(x * with_d, sums, c * nd + d)
            target = v.skip(v.skip(out, i, nb), j)
            for cd in range(nc * nd):
                v.store(v.load(sums, cd), target, cd * pitch)


def _bra_charges(v: Lanes, shapes: Shapes, bra: ir.Value, pair: ir.Value, charges: ir.Value) -> None:
    """For one pair of ket functions: `pair` points at pair[cd][0], and `charges` at charge[cd][0]."""
    recipe = expansion(*shapes)
    count, terms = len(hermites(recipe.order)), list(enumerate(recipe.terms.tolist(), HEADER))
    for block in np.array_split(np.arange(count), -(-count // (v.registers * 3 // 4))):
        sums, density = dict[int, Vec](), cache(partial(v.load, pair))
        for k, (a, b, t) in terms:
            if block[0] <= t <= block[-1]:
                term = v.broadcast(bra, k) * density(a * shapes[1].size + b)
                sums[t] = sums[t] + term if t in sums else term
        for t in block.tolist():
            v.store(sums.get(t, v.constant(0)), charges, t)


def _ket_terms(shapes: Shapes) -> list[tuple[int, int, tuple[int, ...]]]:
    """Each potential's place, pair of functions and Hermite index."""
    indices, terms = hermites(expansion(*shapes).order + 1), raised(*shapes).terms.tolist()
    found = [(k, c * shapes[1].size + d, indices[s]) for k, (c, d, s) in enumerate(terms)]
    return sorted(found, key=lambda term: (term[1] // SHARING, term[2]))


class _Kets(Quartet):
    """The potentials take the place of a build's sums."""

    def columns(self, block: Index) -> list[ir.Value]:
        row = self.v.builder.mul(index(block), self.args.sides)
        return [self.v.skip(self.v.floats(self.args.columns), slot, row) for slot in self.slots]

    @contextmanager
    def potentials(self, bra: ir.Value, count: Index) -> Iterator[tuple[ir.Value, Vec, Vec, list[Vec]]]:
        """Loops over the kets' primitives: yields their `count` potentials, both exponents, and P - Q."""
        v, b = self.v, self.v.builder
        cursor = cgutils.alloca_once_value(b, v.floats(self.args.sums))
        with self.kets(bra) as (_, p, q, arm):
            out = b.load(cursor)
            yield out, p, q, arm
            b.store(v.skip(out, count), cursor)


@routine(SIGNATURE)
def _unrolled(
    builder: ir.IRBuilder, raw: Sequence, bra: Shapes, ket: Shapes, bits: int, parts: Parts
) -> None:
    v, args, outer, inner = Lanes(builder, bits), Arguments(*raw), expansion(*bra), expansion(*ket)
    na, nb, nc, nd = sizes = [shape.size for shape in bra + ket]
    indices, terms = hermites(outer.order), _ket_terms(ket)
    pair, charges = v.scratch(na * nb * nc * nd), v.scratch(nc * nd * len(indices))
    signs = v.advance(v.floats(args.operator), SIGNS)
    with v.flushing_denormals():
        for at in v.repeat(args.length):
            quartet = _Kets(v, args, at, HEADER + len(outer.terms), HEADER + len(inner.terms))
            _pair_density(v, sizes, quartet.columns(nc + nd), args.sides, signs, pair, na * nb)
            with quartet.bras() as record:
                for cd in range(nc * nd):
                    _bra_charges(v, bra, record, v.skip(pair, cd, na * nb), v.skip(charges, cd, len(indices)))
                with quartet.potentials(record, len(terms)) as (out, p, q, arm):
                    operator = operator_ranges(v, args.operator, parts)
                    r = recursion(arm, seeds(v, p, q, arm, outer.order + inner.order + 1, operator))
                    for k, cd, s in terms:
                        total = v.load(out, k)
                        for i, t in enumerate(indices):
                            shifted = r((t[0] + s[0], t[1] + s[1], t[2] + s[2]))
                            total += v.load(charges, cd * len(indices) + i) * shifted
                        v.store(total, out, k)


@routine(SIGNATURE)
def _shared(builder: ir.IRBuilder, raw: Sequence, layout: Layout, bits: int) -> None:
    v, args = Lanes(builder, bits), Arguments(*raw)
    given = _Plan(*(v.read(v.integers(args.plan), k) for k in range(len(_Plan._fields))))
    places, geometry = v.advance(v.integers(args.plan), len(given)), v.floats(args.work)
    cube, signs = v.skip(geometry, 5), v.advance(v.floats(args.operator), SIGNS)
    charges = v.skip(cube, layout.side**3)
    pair = v.skip(charges, layout.eri * layout.half)

    def run(step: Index, *values: Index) -> None:
        passed = map(index, values)
        call_address(builder, step, [x if x.type == INDEX else builder.bitcast(x, POINTER) for x in passed])

    with v.flushing_denormals():
        for at in v.repeat(args.length):
            quartet = _Kets(v, args, at, given.bra_record, given.ket_record)
            run(given.pair_step, given.na, given.nb, *quartet.columns(given.block), args.sides, signs, pair)
            with quartet.bras() as bra:
                run(given.bra_step, bra, pair, given.ncd, charges)
                with quartet.potentials(bra, given.ket_potentials) as (out, p, q, arm):
                    for k, x in enumerate([p, q, *arm]):
                        v.store(x, geometry, k)
                    run(given.hermite_step, geometry, args.operator, cube)
                    run(given.ket_step, cube, places, given.bra_hermites, charges, out)


@routine("iippipp")
def _pair_step(builder: ir.IRBuilder, raw: Sequence, ket: tuple[int, int], layout: Layout, bits: int) -> None:
    v, (na, nb, of_a, of_b, sides, signs, out) = Lanes(builder, bits), raw
    columns = v.floats(of_a), v.floats(of_b)
    _pair_density(v, (na, nb, *ket), columns, sides, v.floats(signs), v.floats(out), layout.eri)


@routine("ppip")
def _bra_step(builder: ir.IRBuilder, raw: Sequence, shapes: Shapes, layout: Layout, bits: int) -> None:
    v, (bra, pair, length, charges) = Lanes(builder, bits), raw
    for cd in v.repeat(length):
        rows = v.skip(v.floats(pair), cd, layout.eri), v.skip(v.floats(charges), cd, layout.half)
        _bra_charges(v, shapes, v.floats(bra), *rows)


@routine("ppipp")
def _ket_step(builder: ir.IRBuilder, raw: Sequence, shapes: Shapes, layout: Layout, bits: int) -> None:
    v, (cube, places, length, charges, out) = Lanes(builder, bits), raw
    terms = _ket_terms(shapes)
    blocks, sums = -(-len(terms) // (v.registers * 3 // 4)), v.scratch(v.registers)
    for n in range(blocks):  # as many sums as fit stay in registers
        block = terms[n * len(terms) // blocks : (n + 1) * len(terms) // blocks]
        for slot, (k, _, _) in enumerate(block):
            v.store(v.load(v.floats(out), k), sums, slot)
        for t in v.repeat(length):
            r: Callable[[int], Vec] = cache(
                partial(v.load, v.skip(v.floats(cube), v.read(v.integers(places), t)))
            )
            charge = cache(partial(v.load, v.skip(v.floats(charges), t)))
            for slot, (_, cd, s) in enumerate(block):
                v.add_to(charge(cd * layout.half) * r(layout.place(s)), sums, slot)
        for slot, (k, _, _) in enumerate(block):
            v.store(v.load(sums, slot), v.floats(out), k)


@routine("pipp")
def strongest_lanes(builder: ir.IRBuilder, raw: Sequence) -> None:
    """(entries, length, sizes, out): for each bra, the largest of M_ca M_db and M_da M_cb among the kets.

    `sizes` is float32, [shell][c or d][lane], and an entry ends with the places of a and b in it.
    """
    v, (entries, length, sizes, out) = Lanes(builder, 32), raw
    for at in v.repeat(length):
        entry = v.advance(v.integers(entries), at, BRA_ENTRY)
        of_a, of_b = (v.skip(v.floats(sizes), v.read(entry, BRA_ENTRY - k), 2) for k in (2, 1))
        x, y = (v.load(of_a, k) * v.load(of_b, 1 - k) for k in range(2))
        for shift in (8, 4, 2, 1, 0):
            x = v.select(v.less(x, y), y, x)
            y = Vec(v, v._shuffle(x.value, x.value, [lane ^ shift for lane in range(v.width)]))
        builder.store(builder.extract_element(x.value, INDEX(0)), v.advance(v.floats(out), at))
