"""Moving rows of matrix leaves into lanes and back, by transposes in registers.

Both routines take a table with the address of one leaf in each leaf row, and for each ket function k and lane
its leaf row and the row within it. The lanes are laid out [column][side][k][lane]. The rows are scattered
over memory, so each call prefetches those of the next, from that call's table.
"""

from collections.abc import Iterator, Sequence

from llvmlite import ir

from spamm_tdscf.kernels.arrays import CACHE_LINE, LEAF
from spamm_tdscf.kernels.simd.lanes import Lanes, Vec, index
from spamm_tdscf.kernels.simd.native import prefetch, routine

SIGNATURE = "pppipiii"  # table, next table, places, functions, lanes, their stride, first and last column


def _squares(
    whole: Lanes, raw: Sequence, bits: int
) -> Iterator[tuple[Lanes, list[ir.Value], list[ir.Value]]]:
    """For each square of one register's lanes and columns: pointers to its rows, and to its vectors."""
    leaves, ahead, places, functions, lanes, stride, first, last = raw
    b, floats = whole.builder, Lanes(whole.builder, bits).scalar.as_pointer()
    for k in whole.repeat(functions):
        for v in whole.by_register():
            place = v.advance(v.advance(v.integers(places), k, 2 * whole.width), v.first_lane, 2)
            rows = []
            for lane in range(v.width):
                leaf, row = v.read(place, 2 * lane), v.read(place, 2 * lane + 1)
                now, later = (
                    b.inttoptr(v.read(v.integers(table), leaf), floats) for table in (leaves, ahead)
                )
                rows.append(v.advance(now, row, LEAF))
                for column in range(0, LEAF, 8 * CACHE_LINE // bits):
                    prefetch(b, v.advance(v.advance(later, row, LEAF), column))
            start, end = (b.udiv(column, index(v.width)) for column in (first, last))
            for n in v.repeat(b.add(b.sub(end, start), index(1))):
                column = b.mul(b.add(start, n), index(v.width))
                vectors = v.skip(v.skip(v.floats(lanes), k), column, stride)
                for j in range(v.width):  # the next side's lanes: too many streams for the CPU to follow
                    prefetch(b, v.skip(v.skip(vectors, j, stride), functions))
                yield (
                    v,
                    [v.advance(row, column) for row in rows],
                    [v.skip(vectors, j, stride) for j in range(v.width)],
                )


@routine(SIGNATURE)
def gather(builder: ir.IRBuilder, raw: Sequence, bits: int, stored_bits: int) -> None:
    """Fill the columns from leaves of either precision."""
    convert = builder.fpext if stored_bits < bits else builder.fptrunc
    for v, rows, vectors in _squares(Lanes(builder, bits), raw, stored_bits):
        kind = ir.VectorType(Lanes(builder, stored_bits).scalar, v.width).as_pointer()
        loaded = [builder.load(builder.bitcast(row, kind), align=4) for row in rows]
        for column, vector in zip(v.transpose([Vec(v, convert(x, v.type)) for x in loaded]), vectors):
            v.store(column, vector)


@routine(SIGNATURE)
def scatter(builder: ir.IRBuilder, raw: Sequence, bits: int) -> None:
    """Add the columns to the leaves, and leave the lanes zero."""
    for v, rows, vectors in _squares(Lanes(builder, bits), raw, bits):
        along_row = Lanes(builder, bits, size=bits * v.width)
        for values, row in zip(v.transpose([v.load(vector) for vector in vectors]), rows):
            along_row.add_to(values, row)
        for vector in vectors:
            v.store(v.constant(0), vector)
