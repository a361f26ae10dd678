"""The gradient of a functional as the basis functions move through one atom's boxes of grid points.

Each function has four `weights` at each point: the derivatives of the integral by its value and gradient.
"""

import math
from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from llvmlite import ir

from spamm_tdscf.kernels.arrays import aligned_empty
from spamm_tdscf.kernels.cache import kernel
from spamm_tdscf.kernels.integrals.shapes import Shape, monomials
from spamm_tdscf.kernels.quadrature.box_simd import (
    BOX,
    COMPONENTS,
    TILE,
    cartesian_polynomial,
    mix_functions,
    power_of_two,
    row_space,
)
from spamm_tdscf.kernels.quadrature.boxes import box_workspace, evaluate_box, set_staircase
from spamm_tdscf.kernels.quadrature.meta_simd import TAU
from spamm_tdscf.kernels.simd.lanes import Index, Lanes, Vec, index, total
from spamm_tdscf.kernels.simd.native import call, routine

Terms = list[tuple[float, np.ndarray]]


@routine("pipippippp")
def function_weights(builder: ir.IRBuilder, arguments: Sequence[ir.Value], meta: bool, bits: int) -> None:
    """Add half the weights for a symmetric `matrix` in a `field` to `out`, which is laid out as `values`.

    Without tau it takes two products, one of them with the field applied to the functions, in `applied`.
    """
    values, stride, limits, tiles, places, matrix, pitch, field, applied, out = arguments
    v = Lanes(builder, bits)
    values, matrix, field, applied, out = map(v.floats, (values, matrix, field, applied, out))
    limits, places, vectors = v.integers(limits), v.integers(places), BOX // v.width
    factors = [v.advance(values, c, stride) for c in range(COMPONENTS)] if meta else [values, applied]
    gathered, mixed = row_space(v, limits), v.scratch(len(factors) * TILE * vectors)

    def rows(start: ir.Value, count: int, step: Index, at: Index) -> list[Vec]:
        return [v.load(v.advance(start, c, step), at) for c in range(count)]

    with v.flushing_denormals():
        for function in [] if meta else v.repeat(builder.mul(v.read(limits), index(TILE))):
            for at in v.repeat(vectors):
                own = rows(v.advance(values, function, BOX), COMPONENTS, stride, at)
                term = total(x * y for x, y in zip(rows(field, COMPONENTS, BOX, at), own))
                v.store(term, v.advance(applied, function, BOX), at)
        for tile in v.repeat(tiles):
            own_places, partners = (
                v.advance(places, tile, TILE),
                builder.mul(v.read(limits, tile), index(TILE)),
            )
            starts = [v.advance(matrix, v.read(own_places, i), pitch) for i in range(TILE)]
            for j in v.repeat(partners):
                for i, start in enumerate(starts):
                    builder.store(
                        v.read(start, v.read(places, j)), v.advance(v.advance(gathered, j, TILE), i)
                    )
            for c, factor in enumerate(factors):
                mix_functions(v, gathered, factor, partners, v.advance(mixed, c, TILE * BOX))
            for at in v.repeat(vectors):
                u = rows(field, COMPONENTS + meta, BOX, at)
                for i in range(TILE):
                    mix = rows(v.advance(mixed, i, BOX), len(factors), TILE * BOX, at)
                    terms = [total(x * y for x, y in zip(u, mix)) if meta else mix[1]]
                    for c in range(1, COMPONENTS):
                        terms.append(u[c] * mix[0] + u[TAU] * 0.5 * mix[c] if meta else u[c] * mix[0])
                    target = v.advance(v.advance(out, tile, TILE * BOX), i, BOX)
                    for c, term in enumerate(terms):
                        v.add_to(term, v.advance(target, c, stride), at)


def _derivative(terms: Terms, *axes: int) -> Terms:
    for axis in axes:
        terms = [(w * powers[axis], powers - (np.arange(3) == axis)) for w, powers in terms if powers[axis]]
    return terms


@routine("pidddppiipiip")
def shell_slopes(builder: ir.IRBuilder, arguments: Sequence[ir.Value], shape: Shape, bits: int) -> None:
    """As `shell_values`, but it adds the gradient of their weighted sum to the float64 `out`."""
    points, box, *centre, exponents, coefficients, first, count, weights, row, stride, out = arguments
    v, doubles, terms, parts = Lanes(builder, bits), Lanes(builder, 64), monomials(shape), len(shape.momenta)
    points, weights = v.advance(v.floats(points), box, 3 * BOX), v.advance(v.floats(weights), row, BOX)
    exponents = doubles.advance(doubles.floats(exponents), first)
    coefficients = doubles.advance(doubles.floats(coefficients), first, 2)
    centre, sums = [v.splat(v.narrow(x)) for x in centre], v.zeros(3)
    with v.flushing_denormals():
        for at in v.repeat(BOX // v.width):
            r = [v.load(v.advance(points, axis, BOX), at) - centre[axis] for axis in range(3)]
            square, radial = total(x * x for x in r), v.zeros(3 * parts)
            for k in v.repeat(count):  # the radial parts, and their two derivatives by r^2 / 2
                slope = v.splat(v.narrow(doubles.read(exponents, k))) * -2
                gaussian = power_of_two(v, slope * (math.log2(math.e) / 2) * square)
                for part in range(parts):
                    term = gaussian * v.splat(
                        v.narrow(doubles.read(doubles.advance(coefficients, k, 2), part))
                    )
                    for n, value in enumerate((term, term * slope, term * slope * slope)):
                        v.add_to(value, radial, 3 * part + n)
            for function in range(shape.size):
                own = terms.function == function
                size, slope, curvature = (v.load(radial, 3 * int(terms.part[own][0]) + n) for n in range(3))
                angular: Terms = list(zip(terms.weight[own], terms.powers[own]))
                start = v.advance(weights, function, BOX)
                a, *b = (v.load(v.advance(start, c, stride), at) for c in range(COMPONENTS))
                value, outward = cartesian_polynomial(v, r, angular), total(x * y for x, y in zip(r, b))
                turning = {
                    k: cartesian_polynomial(v, r, t) for k in range(3) if (t := _derivative(angular, k))
                }
                along = total([a * value, *(b[k] * x for k, x in turning.items())])
                of_r, of_turning = slope * along + curvature * value * outward, size * a + slope * outward
                found = [[of_r * r[k], slope * value * b[k]] for k in range(3)]
                for k, x in turning.items():
                    found[k].append(of_turning * x)
                for k, c in combinations_with_replacement(range(3), 2):
                    if bending := _derivative(angular, k, c):
                        second = size * cartesian_polynomial(v, r, bending)
                        for one, other in {(k, c), (c, k)}:
                            found[one].append(second * b[other])
                for k in range(3):
                    v.add_to(total(found[k]), sums, k)
    for k in range(3):
        target, found_sum = doubles.advance(doubles.floats(out), k), v.sum_of_lanes(v.load(sums, k))
        builder.store(builder.fadd(builder.load(target), builder.fpext(found_sum, doubles.scalar)), target)


@kernel
def slopes_on_boxes(
    code: Any,
    weigh: int,
    by_shape: np.ndarray,
    points: np.ndarray,
    boxes: Any,
    matrices: np.ndarray,
    fields: np.ndarray,
    cutoffs: np.ndarray,
    out: np.ndarray,
) -> int:
    """`out` (shell, axis) gains -1/2 of the gradient of each matrix's density in its weighted field.

    `weigh` and `by_shape` are the two routines above. Returns the products done.
    """
    work, products, lowest = box_workspace(boxes, points.dtype), 0, cutoffs.min()
    weights, applied = aligned_empty(len(work.values), points.dtype), aligned_empty(work.stride, points.dtype)
    centres, shells = boxes.centres, boxes.shells
    for box in range(len(boxes.number)):
        evaluated = evaluate_box(code, points, boxes, box, lowest, work)
        for c in range(COMPONENTS):
            weights[c * work.stride : c * work.stride + evaluated * TILE * BOX] = 0
        for k in range(len(matrices)):
            tiles, done = set_staircase(evaluated, cutoffs[k], False, work)
            operands = (work.values, work.stride, work.limits, tiles, work.places)
            call(weigh, (*operands, matrices[k], matrices.shape[1], fields[k, box], applied, weights))
            products += done * (COMPONENTS if code.meta else 2)
        row = 0
        for entry in range(boxes.start[box], boxes.start[box + 1]):
            if boxes.norms[entry] * np.float64(boxes.norms[boxes.start[box]]) <= lowest:
                break
            s = boxes.seen[entry]
            where = (points, boxes.number[box], centres[s, 0], centres[s, 1], centres[s, 2])
            what = (code.exponents, code.coefficients, shells[s, 1], shells[s, 2], weights, row, work.stride)
            call(by_shape[shells[s, 0]], (*where, *what, out[s]))
            row += shells[s, 4]
    return products
