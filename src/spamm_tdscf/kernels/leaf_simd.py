"""SIMD routines on single leaves, which they take by address."""

from collections.abc import Sequence
from itertools import product

from llvmlite import ir
from numba.core import cgutils

from spamm_tdscf.kernels.arrays import CACHE_LINE, LEAF
from spamm_tdscf.kernels.lanes import I32, Lanes, Vec, index, total
from spamm_tdscf.kernels.native import POINTER, routine


def _floats(v: Lanes, address: ir.Value) -> ir.Value:
    return v.builder.inttoptr(address, v.scalar.as_pointer())


def _prefetch(v: Lanes, pointer: ir.Value) -> None:
    signature = ir.FunctionType(ir.VoidType(), [POINTER, I32, I32, I32])
    function = cgutils.get_or_insert_function(v.builder.module, signature, "llvm.prefetch.p0")
    v.builder.call(function, [v.builder.bitcast(pointer, POINTER), I32(0), I32(2), I32(1)])


@routine("ippi")
def sum_of_products(b: ir.IRBuilder, arguments: Sequence[ir.Value], bits: int) -> None:
    """(c, addresses, weights, count): c = the weighted sum of products of `count` pairs of leaves.

    A tile of the result stays in registers through one pair, and the result in the first-level cache through
    all: were a tile carried through the whole list, every tile would fetch the operands again from further
    out. The next pair is prefetched meanwhile, so `addresses` holds one pair more than `count`.
    """
    v = Lanes(b, bits)
    c, addresses, weights = (
        _floats(v, arguments[0]),
        v.integers(arguments[1]),
        Lanes(b, 64).floats(arguments[2]),
    )
    across = LEAF // v.width if v.avx512 else 1
    down = 16 // across if v.avx512 else 4
    line = CACHE_LINE * 8 // bits
    with v.flushing_denormals():
        v.clear(c, LEAF * LEAF // v.width)
        for pair in v.repeat(arguments[3]):
            left, right, *ahead = (_floats(v, v.read(v.advance(addresses, pair, 2), n)) for n in range(4))
            weight = v.splat(v.narrow(v.read(weights, pair)))
            for strip in v.repeat(LEAF // down):
                rows = v.advance(left, strip, down * LEAF)
                for panel in v.repeat(LEAF // (across * v.width)):
                    columns, sums = v.advance(right, panel, across * v.width), v.zeros(down * across)
                    steps = down * LEAF // line
                    for step in v.repeat(steps):
                        for leaf in ahead:
                            _prefetch(v, v.advance(v.advance(leaf, strip, down * LEAF), step, line))
                        for k, i in product(range(LEAF // steps), range(down)):
                            x = v.broadcast(v.advance(rows, step, LEAF // steps), i * LEAF + k)
                            row = v.advance(v.advance(columns, step, LEAF // steps * LEAF), k * LEAF)
                            for j in range(across):
                                v.add_to(x * v.load(row, j), sums, i * across + j)
                    tile = v.advance(v.advance(c, strip, down * LEAF), panel, across * v.width)
                    for i, j in product(range(down), range(across)):
                        v.add_to(weight * v.load(sums, i * across + j), v.advance(tile, i * LEAF), j)


@routine("ii")
def transpose_leaf(b: ir.IRBuilder, arguments: Sequence[ir.Value], bits: int) -> None:
    """(out, leaf)"""
    v = Lanes(b, bits, pitch=LEAF)
    out, leaf = (_floats(v, address) for address in arguments)
    for i in v.repeat(LEAF // v.width):
        for j in v.repeat(LEAF // v.width):
            source = v.advance(v.advance(leaf, i, v.width * LEAF), j, v.width)
            target = v.advance(v.advance(out, j, v.width * LEAF), i, v.width)
            for n, column in enumerate(v.transpose([v.load(source, n) for n in range(v.width)])):
                v.store(column, target, n)


@routine("iii")
def leaf_times_vector(b: ir.IRBuilder, arguments: Sequence[ir.Value], bits: int) -> None:
    """(out, leaf, vector): out += leaf @ vector in float64, for a leaf of `bits`."""
    v, stored = Lanes(b, 64), Lanes(b, bits)
    out, leaf, vector = _floats(v, arguments[0]), _floats(stored, arguments[1]), _floats(v, arguments[2])
    parts = [v.load(vector, j) for j in range(LEAF // v.width)]

    def load(row: ir.Value, j: int) -> Vec:
        slot = b.bitcast(b.gep(row, [index(j * v.width)]), ir.VectorType(stored.scalar, v.width).as_pointer())
        loaded = b.load(slot, align=bits // 8)
        return Vec(v, loaded if bits == 64 else b.fpext(loaded, v.type))

    for strip in v.repeat(LEAF // v.width):
        rows = [v.advance(v.advance(leaf, strip, v.width * LEAF), i * LEAF) for i in range(v.width)]
        sums = [total(load(row, j) * part for j, part in enumerate(parts)) for row in rows]
        v.add_to(total(v.transpose(sums)), out, strip)
