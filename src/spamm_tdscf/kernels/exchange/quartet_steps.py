"""The three contractions between R_tuv and the exchange matrix, with one ket pair in each lane.

half[cd][t] += sum over s of E_cd,s (-1)^|s| R_(t+s)      once for each primitive quartet
eri[cd][ab] += sum over t of E_ab,t half[cd][t]            once for each primitive bra
sums[a][c]  += eri[cd][ab] columns[b][d], and so on        once for each quartet and density
"""

from collections.abc import Callable
from itertools import chain, groupby, product
from typing import NamedTuple

from llvmlite import ir

from spamm_tdscf.kernels.integrals.shapes import HEADER, Shape, expansion, hermites
from spamm_tdscf.kernels.simd.lanes import Index, Lanes, Vec, total

Shapes = tuple[Shape, Shape]
LONGEST_UNROLLED = 700  # coefficients; longer expansions (f and g shells) run from a table


class Layout(NamedTuple):
    """Strides of the work arrays, in vectors. R sits in a cube, so place(t + s) = place(t) + place(s)."""

    side: int
    half: int
    eri: int

    def place(self, t: tuple[int, ...]) -> int:
        return (t[0] * self.side + t[1]) * self.side + t[2]


def _by_function_pair(shapes: Shapes) -> list[tuple[int, list[tuple[int, int]]]]:
    """For each pair of functions, its coefficients' places in the record and their Hermite indices."""
    terms = enumerate(expansion(*shapes).terms.tolist(), HEADER)
    groups = groupby(terms, lambda term: term[1][0] * shapes[1].size + term[1][1])
    return [(pair, [(k, term[2]) for k, term in group]) for pair, group in groups]


def contract_ket(
    v: Lanes,
    shapes: Shapes,
    r: Callable[[tuple[int, ...]], Vec],
    ket: ir.Value,
    half: ir.Value,
    pitch: int,
    assign: bool = False,
) -> None:
    """For one bra Hermite index t: `r(s)` is R_(t+s), and `half` points at half[0][t]."""
    signed = [-r(s) if sum(s) % 2 else r(s) for s in hermites(expansion(*shapes).order)]
    _contract(v, shapes, signed, lambda k: v.load(ket, k), half, pitch, assign)


def contract_bra(
    v: Lanes, shapes: Shapes, bra: ir.Value, half: ir.Value, eri: ir.Value, assign: bool = False
) -> None:
    """For one pair of ket functions: `half` points at half[cd][0], and `eri` at eri[cd][0]."""
    column = [v.load(half, t) for t in range(len(hermites(expansion(*shapes).order)))]
    _contract(v, shapes, column, lambda k: v.broadcast(bra, k), eri, 1, assign)


def _contract(
    v: Lanes,
    shapes: Shapes,
    values: list[Vec],
    weight: Callable[[Index], Vec],
    out: ir.Value,
    pitch: int,
    assign: bool,
) -> None:
    groups = _by_function_pair(shapes)
    if len(expansion(*shapes).terms) <= LONGEST_UNROLLED:
        for pair, terms in groups:
            before = [] if assign else [v.load(out, pair * pitch)]
            v.store(total(chain(before, (weight(k) * values[t] for k, t in terms))), out, pair * pitch)
        return
    for pair, _ in groups if assign else []:
        v.store(v.constant(0), out, pair * pitch)
    stored = v.scratch(len(values))
    for t, value in enumerate(values):
        v.store(value, stored, t)
    # Sorted by Hermite index, so that successive steps do not wait for one another's sums.
    steps = sorted((t, k, pair * pitch) for pair, terms in groups for k, t in terms)
    table = v.table([entry for step in steps for entry in step])
    for step in v.repeat(len(steps)):
        source, coefficient, target = (v.read(v.advance(table, step, 3), column) for column in range(3))
        v.add_to(weight(coefficient) * v.load(stored, source), out, target)


class BraSide(NamedTuple):
    """One shell of the bra: its functions, their stride in eri[cd][ab], and their columns or sums."""

    size: Index
    stride: Index
    data: ir.Value


def digest(
    v: Lanes,
    ket: Shapes,
    eri: ir.Value,
    pitch: int,
    source: BraSide,
    target: BraSide,
    sides: ir.Value,
    unroll: bool,
) -> None:
    """Contract with the density columns of the bra's `source` shell, into the sums of its `target` shell.

    Columns and sums are laid out [function][side][c, then d][lane], so they need no gather or scatter.
    """
    nc, nd = ket[0].size, ket[1].size
    block, sums = (nc + nd) * v.width, v.scratch(nc + nd)
    row = v.builder.mul(sides, sides.type(block))
    for side in v.repeat(sides):
        for mine in v.repeat(target.size, unroll):
            out = v.advance(v.advance(target.data, side, block), mine, row)
            for k in range(nc + nd):
                v.store(v.load(out, k), sums, k)
            integrals = v.skip(eri, mine, target.stride)
            for other in v.repeat(source.size, unroll=True):
                columns = v.advance(v.advance(source.data, side, block), other, row)
                density = [v.load(columns, k) for k in range(nc + nd)]
                values, here = (
                    [v.load(sums, k) for k in range(nc + nd)],
                    v.skip(integrals, other, source.stride),
                )
                for c, d in product(range(nc), range(nd)):
                    integral = v.load(here, (c * nd + d) * pitch)
                    values[c] += integral * density[nc + d]
                    values[nc + d] += integral * density[c]
                for k, value in enumerate(values):
                    v.store(value, sums, k)
            for k in range(nc + nd):
                v.store(v.load(sums, k), out, k)
