"""The routines of `box_simd` for meta-GGAs, whose densities and fields have one more row, for tau.

tau, half the sum of |grad phi|^2 over the orbitals, needs a product for each of the four components. Each
takes only the tiles from the diagonal on, so together they cost twice the one product of a GGA.
"""

from collections.abc import Sequence

from llvmlite import ir

from spamm_tdscf.kernels.quadrature.box_simd import (
    BOX,
    COMPONENTS,
    TILE,
    add_lane_sums,
    mix_functions,
    row_space,
    tile_products,
)
from spamm_tdscf.kernels.simd.lanes import Index, Lanes, index, total
from spamm_tdscf.kernels.simd.native import routine

TAU = COMPONENTS  # its row


@routine("pipippip")
def meta_density(builder: ir.IRBuilder, arguments: Sequence[ir.Value], bits: int) -> None:
    """`out` (row, point) becomes the density of a symmetric `matrix`, its gradient, and tau."""
    values, stride, limits, tiles, places, matrix, pitch, out = arguments
    lanes = Lanes(builder, bits)
    values, matrix, out = map(lanes.floats, (values, matrix, out))
    limits, places = map(lanes.integers, (limits, places))
    vectors, gathered = BOX // lanes.width, row_space(lanes, limits)
    mixed = lanes.scratch(COMPONENTS * TILE * vectors)
    lanes.clear(out, (TAU + 1) * vectors)
    with lanes.flushing_denormals():
        for tile in lanes.repeat(tiles):
            own_places, own = lanes.advance(places, tile, TILE), lanes.advance(values, tile, TILE * BOX)
            rows = [lanes.advance(matrix, lanes.read(own_places, i), pitch) for i in range(TILE)]
            partners = builder.mul(builder.sub(lanes.read(limits, tile), index(tile)), index(TILE))
            for j in lanes.repeat(partners):
                on_diagonal = builder.icmp_signed("<", j, index(TILE))
                times = builder.select(on_diagonal, lanes.scalar(1), lanes.scalar(2))
                for i, row in enumerate(rows):
                    element = builder.fmul(times, lanes.read(row, lanes.read(own_places, j)))
                    builder.store(element, lanes.advance(lanes.advance(gathered, j, TILE), i))
            for c in lanes.repeat(COMPONENTS):
                here, target = lanes.advance(own, c, stride), lanes.advance(mixed, c, TILE * BOX)
                mix_functions(lanes, gathered, here, partners, target)
            for v in lanes.repeat(vectors):
                found = [lanes.load(lanes.advance(out, row, BOX), v) for row in range(TAU + 1)]
                for i in range(TILE):
                    phi = _components(lanes, lanes.advance(own, i, BOX), stride, v)
                    mix = _components(lanes, lanes.advance(mixed, i, BOX), TILE * BOX, v)
                    found[0] += phi[0] * mix[0]
                    for c in range(1, COMPONENTS):
                        found[c] += phi[c] * mix[0] + phi[0] * mix[c]
                    found[TAU] += total(x * y for x, y in zip(phi[1:], mix[1:])) * 0.5
                for row, value in enumerate(found):
                    lanes.store(value, lanes.advance(out, row, BOX), v)


@routine("pipippip")
def meta_matrix(builder: ir.IRBuilder, arguments: Sequence[ir.Value], bits: int) -> None:
    """Add M to the float64 `matrix`, where M + M^T integrates `field` (row, point) with each pair."""
    values, stride, limits, tiles, places, matrix, pitch, field = arguments
    lanes, doubles = Lanes(builder, bits), Lanes(builder, 64)
    values, field, matrix = lanes.floats(values), lanes.floats(field), doubles.floats(matrix)
    limits, places = map(lanes.integers, (limits, places))
    vectors = BOX // lanes.width
    weighted = lanes.scratch(COMPONENTS * TILE * vectors)
    with lanes.flushing_denormals():
        for tile in lanes.repeat(tiles):
            own_places, own = lanes.advance(places, tile, TILE), lanes.advance(values, tile, TILE * BOX)
            for v in lanes.repeat(vectors):
                u = _components(lanes, field, BOX, v)
                kinetic = lanes.load(lanes.advance(field, TAU, BOX), v) * 0.5
                for i in range(TILE):
                    phi = _components(lanes, lanes.advance(own, i, BOX), stride, v)
                    terms = [total(x * y for x, y in zip(u, phi))]
                    terms += [u[c] * phi[0] + kinetic * phi[c] for c in range(1, COMPONENTS)]
                    for c, term in enumerate(terms):
                        lanes.store(term, lanes.advance(weighted, c * TILE + i, BOX), v)
            rows = [lanes.advance(matrix, lanes.read(own_places, i), pitch) for i in range(TILE)]
            for step in lanes.repeat(builder.sub(lanes.read(limits, tile), index(tile))):
                sums = tile_products(
                    lanes, weighted, lanes.advance(own, step, TILE * BOX), COMPONENTS, stride
                )
                on_diagonal = builder.icmp_signed("==", step, index(0))
                share = sums[0].lanes.splat(builder.select(on_diagonal, lanes.scalar(0.5), lanes.scalar(1)))
                parts = [part * share for part in sums]
                add_lane_sums(parts, rows, lanes.advance(own_places, step, TILE))


def _components(lanes: Lanes, first: ir.Value, stride: Index, v: Index) -> list:
    return [lanes.load(lanes.advance(first, c, stride), v) for c in range(COMPONENTS)]
