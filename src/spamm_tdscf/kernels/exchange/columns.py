"""Moving rows of matrix leaves into lanes and back, by transposes in registers.

Both routines take a table with the address of one leaf in each leaf row, and for each ket function k and lane
its leaf row and the row within it. The lanes are laid out [column][side][k][lane].
"""

from collections.abc import Iterator, Sequence

from llvmlite import ir

from spamm_tdscf.kernels.arrays import LEAF
from spamm_tdscf.kernels.simd.lanes import Lanes, Vec
from spamm_tdscf.kernels.simd.native import routine


def _squares(v: Lanes, raw: Sequence, scalar: ir.Type) -> Iterator[tuple[list[ir.Value], list[ir.Value]]]:
    """For each square of `width` lanes and columns: pointers to its rows, and to its vectors."""
    leaves, places, functions, lanes, stride = raw[:5]
    for k in v.repeat(functions):
        place, rows = v.advance(v.integers(places), k, 2 * v.width), []
        for lane in range(v.width):
            leaf = v.read(v.integers(leaves), v.read(place, 2 * lane))
            rows.append(
                v.advance(v.builder.inttoptr(leaf, scalar.as_pointer()), v.read(place, 2 * lane + 1), LEAF)
            )
        for square in v.repeat(LEAF // v.width):
            first = v.skip(v.skip(v.floats(lanes), k), square, v.builder.mul(stride, stride.type(v.width)))
            yield (
                [v.advance(row, square, v.width) for row in rows],
                [v.skip(first, j, stride) for j in range(v.width)],
            )


@routine("ppipi")
def gather(builder: ir.IRBuilder, raw: Sequence, bits: int, stored_bits: int) -> None:
    """Fill 32 columns from leaves of either precision."""
    v, stored = Lanes(builder, bits), Lanes(builder, stored_bits).scalar
    kind = ir.VectorType(stored, v.width).as_pointer()
    convert = builder.fpext if stored_bits < bits else builder.fptrunc
    for rows, vectors in _squares(v, raw, stored):
        loaded = [builder.load(builder.bitcast(row, kind), align=4) for row in rows]
        for column, vector in zip(v.transpose([Vec(v, convert(x, v.type)) for x in loaded]), vectors):
            v.store(column, vector)


@routine("ppipi")
def scatter(builder: ir.IRBuilder, raw: Sequence, bits: int) -> None:
    """Add 32 columns to the leaves, and leave the lanes zero."""
    v = Lanes(builder, bits)
    for rows, vectors in _squares(v, raw, v.scalar):
        for values, row in zip(v.transpose([v.load(vector) for vector in vectors]), rows):
            v.add_to(values, row)
        for vector in vectors:
            v.store(v.constant(0), vector)
