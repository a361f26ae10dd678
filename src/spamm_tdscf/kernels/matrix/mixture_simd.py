"""SIMD routines for dots and sums among many leaves, in register tiles. They take lists of addresses."""

from collections.abc import Sequence
from itertools import product

from llvmlite import ir

from spamm_tdscf.kernels.arrays import LEAF
from spamm_tdscf.kernels.simd.lanes import Lanes
from spamm_tdscf.kernels.simd.native import routine

TILE = 4  # leaves that share each load of another


def _leaves(v: Lanes, table: ir.Value) -> list[ir.Value]:
    return [v.floats_at(v.read(table, k)) for k in range(TILE)]


@routine("ppp")
def tile_of_dots(b: ir.IRBuilder, arguments: Sequence[ir.Value], bits: int) -> None:
    """(out, xs, ys): out[i, j] = the dot of leaf xs[i] with leaf ys[j], in float64."""
    v, out = Lanes(b, bits).in_one_register(), Lanes(b, 64).floats(arguments[0])
    xs, ys = (_leaves(v, v.integers(table)) for table in arguments[1:])
    span = TILE if v.avx512 else TILE // 2  # the sums must stay in registers
    for first in range(0, TILE, span):
        tile, sums = list(product(range(span), range(TILE))), v.zeros(span * TILE)
        for at in v.repeat(LEAF * LEAF // v.width):
            left, right = ([v.load(leaf, at) for leaf in side] for side in (xs[first : first + span], ys))
            for i, j in tile:
                v.add_to(left[i] * right[j], sums, i * TILE + j)
        for i, j in tile:
            total = v.sum_of_lanes(v.load(sums, i * TILE + j))
            b.store(b.fpext(total, out.type.pointee), v.advance(out, (first + i) * TILE + j))


@routine("pppip")
def tile_of_sums(b: ir.IRBuilder, arguments: Sequence[ir.Value], bits: int) -> None:
    """(outs, terms, weights, count, squares): leaf outs[i] = the sum of weights[k, i] times leaf terms[k].

    `squares` gets their squared norms, in float64.
    """
    v = Lanes(b, bits).in_one_register()
    outs, terms, weights = (
        _leaves(v, v.integers(arguments[0])),
        v.integers(arguments[1]),
        v.floats(arguments[2]),
    )
    span, squares = TILE if v.avx512 else TILE // 2, v.zeros(TILE)
    tile = list(product(range(TILE), range(span)))
    for strip in v.repeat(LEAF * LEAF // (span * v.width)):
        sums = v.zeros(TILE * span)
        for k in v.repeat(arguments[3]):
            term = v.skip(v.floats_at(v.read(terms, k)), strip, span)
            values = [v.load(term, j) for j in range(span)]
            for i in range(TILE):
                weight = v.broadcast(v.advance(weights, k, TILE), i)
                for j, value in enumerate(values):
                    v.add_to(weight * value, sums, i * span + j)
        for i, j in tile:
            v.store(value := v.load(sums, i * span + j), v.skip(outs[i], strip, span), j)
            v.add_to(value * value, squares, i)
    out = Lanes(b, 64).floats(arguments[4])
    for i in range(TILE):
        b.store(b.fpext(v.sum_of_lanes(v.load(squares, i)), out.type.pointee), v.advance(out, i))
