"""SIMD routines on one box of grid points, with a point in each lane.

A box's `values` are (component, function, point), the components being the value and the gradient, with
`stride` floats between components. Functions come in order of falling size, padded to whole tiles. Tile t
meets only the first `limits[t]` tiles, and `places` gives each function's row in the atom's dense matrix.
"""

import math
from collections.abc import Sequence
from functools import cache, reduce
from itertools import product
from operator import mul

import numpy as np
from llvmlite import ir

from spamm_tdscf.kernels.integrals.shapes import Shape, monomials
from spamm_tdscf.kernels.simd.lanes import I32, Index, Lanes, Vec, index, total
from spamm_tdscf.kernels.simd.native import routine

BOX = 128  # points
TILE = 4  # functions that a register tile spans
COMPONENTS = 4


def power_of_two(lanes: Lanes, x: Vec) -> Vec:
    """2^x for x <= 0, to the last bit or two; it levels off far below anything that matters."""
    b, (fraction_bits, degree) = lanes.builder, (23, 6) if lanes.bits == 32 else (52, 12)
    x = lanes.select(lanes.less(x, -120.0), lanes.constant(-120), x)
    whole = lanes.call("rint", x)
    rest, series = x - whole, _exponential_series(degree)
    result = lanes.constant(series[-1])
    for coefficient in series[-2::-1]:
        result = result * rest + coefficient
    integers = ir.VectorType(ir.IntType(lanes.bits), lanes.width)
    exponent = b.sext(lanes.whole(whole), integers)
    exponent = b.shl(exponent, ir.Constant(integers, [fraction_bits] * lanes.width))
    return Vec(lanes, b.bitcast(b.add(b.bitcast(result.value, integers), exponent), lanes.type))


@cache
def _exponential_series(degree: int) -> list[float]:
    """The polynomial that interpolates 2^x at Chebyshev's points in [-1/2, 1/2]."""
    fit = np.polynomial.Chebyshev.interpolate(np.exp2, degree, domain=[-0.5, 0.5])
    return list(fit.convert(kind=np.polynomial.Polynomial).coef)


def cartesian_polynomial(lanes: Lanes, r: Sequence[Vec], terms: list[tuple[float, np.ndarray]]) -> Vec:
    """The sum of weight * x^i y^j z^k."""
    parts = []
    for weight, powers in terms:
        factors = [r[axis] for axis in range(3) for _ in range(powers[axis])]
        parts.append(reduce(mul, factors, lanes.constant(weight)))
    return total(parts)


@routine("pidddppiipii")
def shell_values(builder: ir.IRBuilder, arguments: Sequence[ir.Value], shape: Shape, bits: int) -> None:
    """One shell's functions and gradients on box `box` of `points` (box, axis, point), from row `row` on."""
    points, box, *centre, exponents, coefficients, first, count, values, row, stride = arguments
    lanes, doubles, terms = Lanes(builder, bits), Lanes(builder, 64), monomials(shape)
    points = lanes.advance(lanes.floats(points), box, 3 * BOX)
    values = lanes.advance(lanes.floats(values), row, BOX)
    exponents = doubles.advance(doubles.floats(exponents), first)
    coefficients = doubles.advance(doubles.floats(coefficients), first, 2)
    centre, vectors, parts = [lanes.splat(lanes.narrow(x)) for x in centre], BOX // lanes.width, shape.momenta
    # The radial parts go first, primitive by primitive, so that many exponentials are in flight at once.
    squares, radial = lanes.scratch(vectors), lanes.zeros(2 * len(parts) * vectors, unroll=False)

    def offsets(v: Index) -> list[Vec]:
        return [lanes.load(lanes.advance(points, axis, BOX), v) - centre[axis] for axis in range(3)]

    def constant(x: ir.Value) -> Vec:
        return lanes.splat(lanes.narrow(x))

    with lanes.flushing_denormals():
        for v in lanes.repeat(vectors):
            lanes.store(total(x * x for x in offsets(v)), squares, v)
        for k in lanes.repeat(count):
            exponent, weights = doubles.read(exponents, k), []
            for part in range(len(parts)):
                weight = doubles.read(doubles.advance(coefficients, k, 2), part)
                slope = builder.fmul(weight, builder.fmul(exponent, doubles.scalar(-2)))
                weights += [constant(weight), constant(slope)]
            decay = constant(builder.fmul(exponent, doubles.scalar(-math.log2(math.e))))
            for v in lanes.repeat(vectors):
                gaussian = power_of_two(lanes, decay * lanes.load(squares, v))
                for place, factor in enumerate(weights):
                    lanes.add_to(factor * gaussian, lanes.advance(radial, place, BOX), v)
        for v in lanes.repeat(vectors):
            r, sums = (
                offsets(v),
                [lanes.load(lanes.advance(radial, k, BOX), v) for k in range(2 * len(parts))],
            )
            for function in range(shape.size):
                own = terms.function == function
                size, slope = sums[2 * terms.part[own][0] :][:2]
                angular = list(zip(terms.weight[own], terms.powers[own]))
                value, out = cartesian_polynomial(lanes, r, angular), lanes.advance(values, function, BOX)
                lanes.store(size * value, out, v)
                outward = slope * value
                for axis, step in enumerate(np.eye(3, dtype=int)):
                    gradient = outward * r[axis]
                    if turning := [(w * p[axis], p - step) for w, p in angular if p[axis]]:
                        gradient += size * cartesian_polynomial(lanes, r, turning)
                    lanes.store(gradient, lanes.advance(out, axis + 1, stride), v)


@routine("pipippip")
def box_density(builder: ir.IRBuilder, arguments: Sequence[ir.Value], bits: int) -> None:
    """`out` (component, point) becomes the density of a symmetric `matrix`, and its gradient."""
    values, stride, limits, tiles, places, matrix, pitch, out = arguments
    lanes = Lanes(builder, bits)
    values, matrix, out = map(lanes.floats, (values, matrix, out))
    limits, places = map(lanes.integers, (limits, places))
    vectors = BOX // lanes.width
    gathered, mixed = row_space(lanes, limits), lanes.scratch(TILE * vectors)
    lanes.clear(out, COMPONENTS * vectors)
    with lanes.flushing_denormals():
        for tile in lanes.repeat(tiles):
            own_places, own = lanes.advance(places, tile, TILE), lanes.advance(values, tile, TILE * BOX)
            rows = [lanes.advance(matrix, lanes.read(own_places, i), pitch) for i in range(TILE)]
            partners = builder.mul(lanes.read(limits, tile), index(TILE))
            for j in lanes.repeat(partners):
                for i, row in enumerate(rows):
                    element = lanes.read(row, lanes.read(places, j))
                    builder.store(element, lanes.advance(lanes.advance(gathered, j, TILE), i))
            mix_functions(lanes, gathered, values, partners, mixed)
            for v in lanes.repeat(vectors):
                mix = [lanes.load(lanes.advance(mixed, i, BOX), v) for i in range(TILE)]
                for c in range(COMPONENTS):
                    rows_of_c = [lanes.advance(lanes.advance(own, c, stride), i, BOX) for i in range(TILE)]
                    term = total(x * lanes.load(row, v) for x, row in zip(mix, rows_of_c))
                    lanes.add_to(term * 2 if c else term, lanes.advance(out, c, BOX), v)


def row_space(lanes: Lanes, limits: ir.Value) -> ir.Value:
    """Stack space for a tile's rows of a matrix as (partner, row). The first tile has the most partners."""
    return lanes.builder.alloca(lanes.scalar, lanes.builder.mul(lanes.read(limits), index(TILE * TILE)))


def mix_functions(
    lanes: Lanes, gathered: ir.Value, values: ir.Value, partners: ir.Value, out: ir.Value
) -> None:
    """`out` (row, point) becomes `gathered` (partner, row) times `values` (partner, point)."""
    span = TILE if lanes.avx512 else 1  # the sums must stay in registers
    for stretch in lanes.repeat(BOX // lanes.width // span):
        here, target = (lanes.advance(x, stretch, span * lanes.width) for x in (values, out))
        sums = lanes.zeros(TILE * span)
        for j in lanes.repeat(partners):
            other = [lanes.load(lanes.advance(here, j, BOX), v) for v in range(span)]
            for i in range(TILE):
                element = lanes.broadcast(lanes.advance(gathered, j, TILE), i)
                for v in range(span):
                    lanes.add_to(element * other[v], sums, i * span + v)
        for i, v in product(range(TILE), range(span)):
            lanes.store(lanes.load(sums, i * span + v), lanes.advance(target, i, BOX), v)


def tile_products(lanes: Lanes, left: ir.Value, right: ir.Value, components: int, stride: Index) -> list[Vec]:
    """Of each function of `left` with each of `right`, summed over components and points but not lanes.

    The components of `left` follow each other, and those of `right` are `stride` apart.
    """
    lanes = lanes.in_one_register()
    span = TILE if lanes.avx512 else TILE // 2  # the sums must stay in registers
    tile, found = list(product(range(TILE), range(span))), lanes.scratch(TILE * TILE)
    for across in lanes.repeat(TILE // span):
        theirs, sums = lanes.advance(right, across, span * BOX), lanes.zeros(TILE * span)
        for c in lanes.repeat(components):
            sides = lanes.advance(left, c, TILE * BOX), lanes.advance(theirs, c, stride)
            for v in lanes.repeat(BOX // lanes.width, unroll=span < TILE):
                own, other = (
                    [lanes.load(lanes.advance(x, k, BOX), v) for k in range(count)]
                    for x, count in zip(sides, (TILE, span))
                )
                for i, j in tile:
                    lanes.add_to(own[i] * other[j], sums, i * span + j)
        for i, j in tile:
            lanes.store(lanes.load(sums, i * span + j), lanes.skip(found, across, span), i * TILE + j)
    return [lanes.load(found, k) for k in range(TILE * TILE)]


@routine("pipippip")
def box_matrix(builder: ir.IRBuilder, arguments: Sequence[ir.Value], bits: int) -> None:
    """Add M to the float64 `matrix`, where M + M^T integrates `field` (component, point) with each pair."""
    values, stride, limits, tiles, places, matrix, pitch, field = arguments
    lanes, doubles = Lanes(builder, bits), Lanes(builder, 64)
    values, field, matrix = lanes.floats(values), lanes.floats(field), doubles.floats(matrix)
    limits, places = map(lanes.integers, (limits, places))
    vectors = BOX // lanes.width
    weighted = lanes.scratch(TILE * vectors)
    with lanes.flushing_denormals():
        for tile in lanes.repeat(tiles):
            own_places, own = lanes.advance(places, tile, TILE), lanes.advance(values, tile, TILE * BOX)
            for v in lanes.repeat(vectors):
                u = [lanes.load(lanes.advance(field, c, BOX), v) for c in range(COMPONENTS)]
                u[0] *= 0.5
                for i in range(TILE):
                    row = lanes.advance(own, i, BOX)
                    term = total(x * lanes.load(lanes.advance(row, c, stride), v) for c, x in enumerate(u))
                    lanes.store(term, lanes.advance(weighted, i, BOX), v)
            rows = [lanes.advance(matrix, lanes.read(own_places, i), pitch) for i in range(TILE)]
            for second in lanes.repeat(lanes.read(limits, tile)):
                parts = tile_products(lanes, weighted, lanes.advance(values, second, TILE * BOX), 1, stride)
                add_lane_sums(parts, rows, lanes.advance(places, second, TILE))


def add_lane_sums(parts: list[Vec], rows: list[ir.Value], places: ir.Value) -> None:
    """Add a tile of vectors, each summed over its lanes, to the float64 `rows` at the columns `places`."""
    lanes = parts[0].lanes
    builder, columns = lanes.builder, [lanes.read(places, j) for j in range(TILE)]
    for (row, column), element in zip(product(rows, columns), _lane_sums(lanes, parts)):
        target = builder.gep(row, [column])
        builder.store(builder.fadd(builder.load(target), element), target)


def _lane_sums(lanes: Lanes, parts: list[Vec]) -> list[ir.Value]:
    """Each vector's sum over its lanes, as float64. Every step folds two vectors into one."""
    b, width = lanes.builder, lanes.width

    def folded(vectors: list[Vec], block: int = 1) -> Vec:
        """The first folds move whole registers, and the later ones stay within them, which is cheap."""
        if len(vectors) == 1:
            return vectors[0]
        x, y = (folded(vectors[odd::2], 2 * block).value for odd in (0, 1))
        low = [width + k - block if k & block else k for k in range(width)]
        picks = (ir.Constant(ir.VectorType(I32, width), [k + shift for k in low]) for shift in (0, block))
        return total(Vec(lanes, b.shuffle_vector(x, y, pick)) for pick in picks)

    parts = [folded(parts[first : first + width]) for first in range(0, len(parts), width)]
    # Through memory, since a load is cheaper than picking a lane out of a register.
    doubles, wide = Lanes(b, 64), ir.VectorType(ir.DoubleType(), lanes.width)
    spill = doubles.scratch(TILE * TILE // doubles.width)
    for k, part in enumerate(parts):
        target = b.bitcast(doubles.advance(spill, k, lanes.width), wide.as_pointer())
        b.store(b.fpext(part.value, wide), target, align=8)
    return [b.load_atomic(doubles.advance(spill, k), "unordered", 8) for k in range(TILE * TILE)]
