"""SIMD routines on single leaves, which they take by address."""

from collections.abc import Iterator, Sequence
from itertools import product

from llvmlite import ir
from numba.core import cgutils

from spamm_tdscf.kernels.arrays import CACHE_LINE, LEAF
from spamm_tdscf.kernels.simd.lanes import Index, Lanes, Vec, index, total
from spamm_tdscf.kernels.simd.native import prefetch, routine


def _set_bits(b: ir.IRBuilder, mask: ir.Value) -> Iterator[ir.Value]:
    """A `for` over the places of the ones in a mask that is not zero."""
    left, body, done = cgutils.alloca_once_value(b, mask), b.append_basic_block(), b.append_basic_block()
    b.branch(body)
    b.position_at_end(body)
    now = b.load(left)
    yield b.cttz(now, cgutils.true_bit)
    rest = b.and_(now, b.sub(now, index(1)))
    b.store(rest, left)
    b.cbranch(b.icmp_unsigned("!=", rest, index(0)), body, done)
    b.position_at_end(done)


@routine("ippi")
def sum_of_products(b: ir.IRBuilder, arguments: Sequence[ir.Value], bits: int) -> None:
    """(c, pairs, weights, count): c = the weighted sum of `count` products of leaves.

    A row of `pairs` holds two addresses, and a mask of the left leaf's columns that take part. A tile of the
    result stays in registers through one pair, and the result in the first-level cache through all. The next
    pair is prefetched meanwhile, so `pairs` has one row more than `count`.
    """
    v = Lanes(b, bits)
    c, pairs, weights = v.floats_at(arguments[0]), v.integers(arguments[1]), Lanes(b, 64).floats(arguments[2])
    across = LEAF // v.width if v.avx512 else 1
    down = 16 // across if v.avx512 else 4
    line = CACHE_LINE * 8 // bits
    with v.flushing_denormals():
        v.clear(c, LEAF * LEAF // v.width)
        for pair in v.repeat(arguments[3]):
            entry = v.advance(pairs, pair, 3)
            left, right, *ahead = (v.floats_at(v.read(entry, n)) for n in (0, 1, 3, 4))
            mask, weight = v.read(entry, 2), v.splat(v.narrow(v.read(weights, pair)))
            for strip in v.repeat(LEAF // down):
                for leaf, offset in product(ahead, range(0, down * LEAF, line)):
                    prefetch(b, v.advance(v.advance(leaf, strip, down * LEAF), offset))
                rows = v.advance(left, strip, down * LEAF)
                for panel in v.repeat(LEAF // (across * v.width)):
                    columns, sums = v.advance(right, panel, across * v.width), v.zeros(down * across)
                    for k in _set_bits(b, mask):
                        column, row = v.advance(rows, k), v.advance(columns, k, LEAF)
                        loaded = [v.load(row, j) for j in range(across)]
                        for i in range(down):
                            x = v.broadcast(column, i * LEAF)
                            for j in range(across):
                                v.add_to(x * loaded[j], sums, i * across + j)
                    tile = v.advance(v.advance(c, strip, down * LEAF), panel, across * v.width)
                    for i, j in product(range(down), range(across)):
                        v.add_to(weight * v.load(sums, i * across + j), v.advance(tile, i * LEAF), j)


@routine("ippipp")
def sum_of_leaves(b: ir.IRBuilder, arguments: Sequence[ir.Value]) -> None:
    """(out, leaves, weights, count, ahead, squares): a weighted sum, rounded once, and its squared norm.

    Each address is tagged with its precision. As many leaves `ahead` are prefetched.
    """
    v = Lanes(b, 64)
    leaves, weights, ahead = v.integers(arguments[1]), v.floats(arguments[2]), v.integers(arguments[4])
    strip, squares = 16 if v.avx512 else 4, v.zeros(4)

    def vectors(address: ir.Value, part: Index) -> Iterator[tuple[int, list[ir.Value]]]:
        """A `for` whose body is emitted for each precision, with pointers to one strip of the leaf."""
        with b.if_else(b.trunc(address, ir.IntType(1))) as branches:
            for bits, branch in zip((32, 64), branches):
                with branch:
                    kind = ir.VectorType(Lanes(b, bits).scalar, v.width).as_pointer()
                    first = v.advance(b.inttoptr(b.and_(address, index(-2)), kind), part, strip)
                    yield bits, [v.advance(first, n) for n in range(strip)]

    for part in v.repeat(LEAF * LEAF // (strip * v.width)):
        sums = v.zeros(strip)
        for term in v.repeat(arguments[3]):
            weight = v.broadcast(weights, term)
            for bits, slots in vectors(v.read(ahead, term), part):
                for slot in slots[:: 64 // bits]:
                    prefetch(b, slot)
            for _, slots in vectors(v.read(leaves, term), part):
                for n, slot in enumerate(slots):
                    v.add_to(weight * Vec(v, b.fpext(b.load(slot, align=4), v.type)), sums, n)
        for _, slots in vectors(arguments[0], part):
            for n, slot in enumerate(slots):
                b.store(rounded := b.fptrunc(v.load(sums, n).value, slot.type.pointee), slot, align=4)
                stored = Vec(v, b.fpext(rounded, v.type))
                v.add_to(stored * stored, squares, n % 4)
    v.store(total(v.load(squares, n) for n in range(4)), v.floats(arguments[5]))


@routine("pii")
def line_norms(b: ir.IRBuilder, arguments: Sequence[ir.Value], bits: int) -> None:
    """(out, pool, count): for each leaf the norms of its columns, then of its rows, in float32."""
    v, out = Lanes(b, bits), Lanes(b, 32).floats(arguments[0])
    across, singles = LEAF // v.width, ir.VectorType(ir.FloatType(), v.width)

    def store_root(squares: Vec, target: ir.Value) -> None:
        root = b.fptrunc(v.call("sqrt", squares).value, singles)
        b.store(root, b.bitcast(target, singles.as_pointer()), align=4)

    with v.flushing_denormals():
        for n in v.repeat(arguments[2]):
            leaf, norms = v.advance(v.floats_at(arguments[1]), n, LEAF * LEAF), v.advance(out, n, 2 * LEAF)
            columns = v.zeros(across)
            for strip in v.repeat(across):
                rows, sums = v.advance(leaf, strip, v.width * LEAF), []
                for i in range(v.width):
                    parts = [v.load(rows, i * across + j) for j in range(across)]
                    for j in range(across):
                        prefetch(b, v.advance(rows, (LEAF + i) * LEAF + j * v.width))
                    for j, part in enumerate(parts):
                        v.add_to(part * part, columns, j)
                    sums.append(total(part * part for part in parts))
                store_root(total(v.transpose(sums)), v.advance(v.advance(norms, LEAF), strip, v.width))
            for j in range(across):
                store_root(v.load(columns, j), v.advance(norms, j * v.width))


@routine("ii")
def transpose_leaf(b: ir.IRBuilder, arguments: Sequence[ir.Value], bits: int) -> None:
    """(out, leaf)"""
    v = Lanes(b, bits, pitch=LEAF)
    out, leaf = (v.floats_at(address) for address in arguments)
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
    out, leaf, vector = v.floats_at(arguments[0]), stored.floats_at(arguments[1]), v.floats_at(arguments[2])
    parts = [v.load(vector, j) for j in range(LEAF // v.width)]

    def load(row: ir.Value, j: int) -> Vec:
        slot = b.bitcast(b.gep(row, [index(j * v.width)]), ir.VectorType(stored.scalar, v.width).as_pointer())
        loaded = b.load(slot, align=bits // 8)
        return Vec(v, loaded if bits == 64 else b.fpext(loaded, v.type))

    for strip in v.repeat(LEAF // v.width):
        rows = [v.advance(v.advance(leaf, strip, v.width * LEAF), i * LEAF) for i in range(v.width)]
        sums = [total(load(row, j) * part for j, part in enumerate(parts)) for row in rows]
        v.add_to(total(v.transpose(sums)), out, strip)
