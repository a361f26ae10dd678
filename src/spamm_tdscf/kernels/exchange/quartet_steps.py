"""The three contractions between R_tuv and the exchange matrix, with one ket pair in each lane.

half[cd][t] += sum over s of E_cd,s (-1)^|s| R_(t+s)      once for each primitive quartet
eri[cd][ab] += sum over t of E_ab,t half[cd][t]            once for each primitive bra
sums[a][c]  += eri[cd][ab] columns[b][d], and so on        once for each quartet and density
"""

from collections.abc import Callable
from functools import partial
from itertools import groupby
from typing import NamedTuple

from llvmlite import ir

from spamm_tdscf.kernels.integrals.shapes import HEADER, Shape, expansion, hermites
from spamm_tdscf.kernels.simd.lanes import Index, Lanes, Vec, total

Shapes = tuple[Shape, Shape]
LONGEST_UNROLLED = 700  # coefficients; longer expansions (f and g shells) run from a table
LONGEST_SINGLE_BRA = 2500  # the same for float32 bras, which are the larger pair of nearly every quartet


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
    indices = hermites(expansion(*shapes).order)

    def signed(t: int) -> Vec:
        return -r(indices[t]) if sum(indices[t]) % 2 else r(indices[t])

    _contract(v, shapes, signed, lambda k: v.load(ket, k), half, pitch, assign, LONGEST_UNROLLED)


def contract_bra(
    v: Lanes, shapes: Shapes, bra: ir.Value, half: ir.Value, eri: ir.Value, assign: bool = False
) -> None:
    """For one pair of ket functions: `half` points at half[cd][0], and `eri` at eri[cd][0]."""
    longest = LONGEST_SINGLE_BRA if v.bits == 32 else LONGEST_UNROLLED
    _contract(v, shapes, lambda t: v.load(half, t), lambda k: v.broadcast(bra, k), eri, 1, assign, longest)


def _contract(
    v: Lanes,
    shapes: Shapes,
    value: Callable[[int], Vec],
    weight: Callable[[Index], Vec],
    out: ir.Value,
    pitch: int,
    assign: bool,
    longest: int,
) -> None:
    groups = _by_function_pair(shapes)
    if len(expansion(*shapes).terms) <= longest:
        # As many sums as fit stay in registers, and each value is loaded once for them all.
        blocks = -(-len(groups) // (v.registers * 3 // 4))
        for n in range(blocks):
            block = groups[n * len(groups) // blocks : (n + 1) * len(groups) // blocks]
            sums = {} if assign else {pair: v.load(out, pair * pitch) for pair, _ in block}
            steps = sorted((t, k, pair) for pair, terms in block for k, t in terms)
            for t, users in groupby(steps, lambda step: step[0]):
                x = value(t)
                for _, k, pair in users:
                    sums[pair] = sums[pair] + weight(k) * x if pair in sums else weight(k) * x
            for pair, x in sums.items():
                v.store(x, out, pair * pitch)
        return
    for pair, _ in groups if assign else []:
        v.store(v.constant(0), out, pair * pitch)
    stored = v.scratch(count := len(hermites(expansion(*shapes).order)))
    for t in range(count):
        v.store(value(t), stored, t)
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
    ket: tuple[int, int],
    eri: ir.Value,
    pitch: int,
    source: BraSide,
    target: BraSide,
    sides: ir.Value,
) -> None:
    """Contract with the density columns of the bra's `source` shell, into the sums of its `target` shell.

    Columns and sums are laid out [function][side][c, then d][lane], so they need no gather or scatter.
    `ket` is the sizes of c and d. The loop over the target's functions is unrolled if its size is a constant.
    """
    nc, nd = ket
    block = (nc + nd) * v.width
    row = v.builder.mul(sides, sides.type(block))
    for side in v.repeat(sides):
        columns = [
            v.advance(v.advance(source.data, side, block), n, row) for n in v.repeat(source.size, True)
        ]
        wanted = (len(columns) + 1) * (nc + nd)  # registers, for the columns to stay in them beside the sums
        for part in v.by_register() if wanted > v.registers else [v]:
            held = [[part.load(x, k) for k in range(nc + nd)] for x in columns if wanted <= part.registers]
            for mine in v.repeat(target.size, unroll=True):
                out = v.advance(v.advance(target.data, side, block), mine, row)
                integrals = v.skip(eri, mine, target.stride)
                sums = [part.load(out, k) for k in range(nc + nd)]
                for other, column in enumerate(columns):
                    density = held[other].__getitem__ if held else partial(part.load, column)
                    _add_column(part, nc, sums, density, v.skip(integrals, other, source.stride), pitch)
                for k, value in enumerate(sums):
                    part.store(value, out, k)


def _add_column(
    v: Lanes, nc: int, sums: list[Vec], column: Callable[[int], Vec], integrals: ir.Value, pitch: int
) -> None:
    of_d = [column(k) for k in range(nc, len(sums))]
    for c in range(nc):
        of_c, terms = column(c), [sums[c]] if nc > 1 else []  # a single sum would be one long chain
        for d, density in enumerate(of_d):
            integral = v.load(integrals, (c * len(of_d) + d) * pitch)
            terms = [total([*terms, integral * density])]
            sums[nc + d] += integral * of_c
        sums[c] = terms[0] if nc > 1 else sums[c] + terms[0]
