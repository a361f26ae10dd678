"""Densities and matrix elements on one atom's boxes of grid points."""

from typing import Any, NamedTuple

import numpy as np

from spamm_tdscf.kernels.arrays import aligned_empty
from spamm_tdscf.kernels.cache import bare_kernel, fast_kernel, kernel
from spamm_tdscf.kernels.quadrature.box_simd import BOX, COMPONENTS, TILE
from spamm_tdscf.kernels.simd.native import call

GRADIENT_SHARE = 0.05  # bohr^2: a GGA's field is several times weaker on the gradient than on the density


class Evaluator(NamedTuple):
    """The routines of one precision, and the primitives that they read."""

    shell_values: np.ndarray  # by shape
    box_density: int
    box_matrix: int
    meta: bool  # those two are then the routines of `meta_simd`
    exponents: np.ndarray
    coefficients: np.ndarray


class Boxes(NamedTuple):
    """One atom's boxes. Box k sees the shells `seen[start[k]:start[k + 1]]`, by falling norm.

    A shell's norm is the largest among its functions under the box's weights, so the product of two norms
    bounds what the box adds to an overlap.
    """

    number: np.ndarray  # which of the element's boxes
    start: np.ndarray
    seen: np.ndarray  # rows of the two tables below
    norms: np.ndarray
    centres: np.ndarray  # relative to the atom
    shells: np.ndarray  # shape, first primitive, primitives, first row of the atom's matrix, functions


class Workspace(NamedTuple):
    values: np.ndarray
    stride: int
    places: np.ndarray
    norms: np.ndarray  # of each function
    limits: np.ndarray


@kernel
def box_workspace(boxes: Boxes, dtype: Any) -> Workspace:
    rows = 0
    for box in range(len(boxes.number)):
        functions = TILE
        for entry in range(boxes.start[box], boxes.start[box + 1]):
            functions += boxes.shells[boxes.seen[entry], 4]
        rows = max(rows, functions)
    values = aligned_empty(COMPONENTS * rows * BOX, dtype)
    return Workspace(values, rows * BOX, np.empty(rows, np.int64), np.empty(rows), np.empty(rows, np.int64))


@kernel
def evaluate_box(
    code: Evaluator, points: np.ndarray, boxes: Boxes, box: int, cutoff: float, work: Workspace
) -> int:
    """Put the box's functions that matter at `cutoff` into the workspace; returns the number of tiles."""
    row, (values, stride, places, norms, _), centres, shells = 0, work, boxes.centres, boxes.shells
    for entry in range(boxes.start[box], boxes.start[box + 1]):
        s, norm = boxes.seen[entry], boxes.norms[entry]
        if norm * np.float64(boxes.norms[boxes.start[box]]) <= cutoff:
            break
        where = (points, boxes.number[box], centres[s, 0], centres[s, 1], centres[s, 2])
        what = (code.exponents, code.coefficients, shells[s, 1], shells[s, 2], values, row, stride)
        call(code.shell_values[shells[s, 0]], where + what)
        for function in range(shells[s, 4]):
            places[row], norms[row] = shells[s, 3] + function, norm
            row += 1
    while row % TILE:
        places[row] = 0
        for component in range(COMPONENTS):
            padding = values[component * stride + row * BOX :]
            for p in range(BOX):
                padding[p] = 0
        row += 1
    return row // TILE


@kernel
def set_staircase(tiles: int, cutoff: float, meta: bool, work: Workspace) -> tuple[int, int]:
    """Set each tile's limit; returns how many tiles meet any other, and the products that they make."""
    limit, products, work.limits[0] = tiles, 0, 0
    for tile in range(tiles):
        while limit and work.norms[tile * TILE] * work.norms[(limit - 1) * TILE] <= cutoff:
            limit -= 1
        if limit <= (tile if meta else 0):
            return tile, products
        work.limits[tile] = limit
        products += (COMPONENTS * (limit - tile) if meta else limit) * TILE * TILE * BOX
    return tiles, products


@fast_kernel
def shell_norms(
    code: Evaluator, points: np.ndarray, boxes: Boxes, weights: np.ndarray, out: np.ndarray
) -> None:
    """The norm of each entry of `boxes.seen`, whose own norms must all be positive."""
    work = box_workspace(boxes, points.dtype)
    for box in range(len(boxes.number)):
        evaluate_box(code, points, boxes, box, 0.0, work)
        row, w = 0, weights[box]
        for entry in range(boxes.start[box], boxes.start[box + 1]):
            largest = 0.0
            for _ in range(boxes.shells[boxes.seen[entry], 4]):
                square = 0.0
                for component in range(COMPONENTS):
                    values, part = work.values[component * work.stride + row * BOX :], 0.0
                    for p in range(BOX):
                        part += abs(np.float64(w[p])) * values[p] * values[p]
                    square += part * (GRADIENT_SHARE if component else 1.0)
                largest, row = max(largest, square), row + 1
            out[entry] = np.sqrt(largest)


@kernel
def density_on_boxes(
    code: Evaluator, points: np.ndarray, boxes: Boxes, matrix: np.ndarray, cutoff: float, out: np.ndarray
) -> int:
    """`out` (box, row, point) becomes the density of a symmetric matrix. Returns the products done."""
    work, products = box_workspace(boxes, points.dtype), 0
    for box in range(len(boxes.number)):
        tiles, done = set_staircase(
            evaluate_box(code, points, boxes, box, cutoff, work), cutoff, code.meta, work
        )
        operands = (work.values, work.stride, work.limits, tiles, work.places)
        call(code.box_density, (*operands, matrix, len(matrix), out[box]))
        products += done
    return products


@kernel
def matrix_from_boxes(
    code: Evaluator, points: np.ndarray, boxes: Boxes, field: np.ndarray, cutoff: float, out: np.ndarray
) -> int:
    """Add M to `out`, where M + M^T is the matrix of the weighted `field` (box, row, point)."""
    work, products = box_workspace(boxes, points.dtype), 0
    for box in range(len(boxes.number)):
        tiles, done = set_staircase(
            evaluate_box(code, points, boxes, box, cutoff, work), cutoff, code.meta, work
        )
        operands = (work.values, work.stride, work.limits, tiles, work.places)
        call(code.box_matrix, (*operands, out, len(out), field[box]))
        products += done
    return products


@fast_kernel
def _apply_kernel(f: np.ndarray, change: np.ndarray, field: np.ndarray) -> None:
    """`f` holds the direction of the density's gradient, then the weighted rows of `Functional.kernel`."""
    for p in range(BOX):
        along = f[0, p] * change[1, p] + f[1, p] * change[2, p] + f[2, p] * change[3, p]
        field[0, p] = f[3, p] * change[0, p] + f[4, p] * along
        field[1, p] = f[4, p] * change[0, p] + f[5, p] * along
        field[2, p] = along
    if len(f) > 7:
        for p in range(BOX):
            field[4, p] = f[7, p] * change[0, p] + f[8, p] * field[2, p] + f[9, p] * change[4, p]
            field[0, p] += f[7, p] * change[4, p]
            field[1, p] += f[8, p] * change[4, p]
    for axis in range(2, -1, -1):
        for p in range(BOX):
            field[axis + 1, p] = field[1, p] * f[axis, p] + f[6, p] * change[axis + 1, p]


@kernel
def respond_on_boxes(
    code: Evaluator,
    points: np.ndarray,
    boxes: Boxes,
    f_xc: np.ndarray,
    matrices: np.ndarray,
    cutoffs: np.ndarray,
    out: np.ndarray,
) -> int:
    """For each symmetric matrix, add M to `out`, where M + M^T is the kernel applied to its density."""
    work, products, pitch, lowest = box_workspace(boxes, points.dtype), 0, matrices.shape[1], np.inf
    change = aligned_empty((COMPONENTS + 1) * BOX, points.dtype).reshape(COMPONENTS + 1, BOX)
    field = aligned_empty((COMPONENTS + 1) * BOX, points.dtype).reshape(COMPONENTS + 1, BOX)
    for cutoff in cutoffs:
        lowest = min(lowest, cutoff)
    for box in range(len(boxes.number)):
        evaluated = evaluate_box(code, points, boxes, box, lowest, work)
        for k in range(len(matrices)):
            tiles, done = set_staircase(evaluated, cutoffs[k], code.meta, work)
            if tiles:
                operands = (work.values, work.stride, work.limits, tiles, work.places)
                call(code.box_density, (*operands, matrices[k], pitch, change))
                _apply_kernel(f_xc[box], change, field)
                call(code.box_matrix, (*operands, out[k], pitch, field))
                products += 2 * done
    return products


class Window(NamedTuple):
    """Where an atom's dense matrix lies in a pool of leaves. Block k is the rows `start[k]:start[k + 1]`."""

    start: np.ndarray
    within: np.ndarray  # each row's place in its leaf
    slots: np.ndarray  # (block, block): the leaf, or -1 where no box needs it
    strengths: np.ndarray  # (block, block): the largest product of two norms on a box


@bare_kernel
def gather(window: Window, leaves: np.ndarray, out: np.ndarray) -> None:
    start, within, slots, _ = window
    for down in range(len(slots)):
        for across in range(len(slots)):
            slot = slots[down, across]
            if slot >= 0:
                columns = within[start[across] : start[across + 1]]
                for i in range(start[down], start[down + 1]):
                    source, target = leaves[slot, within[i]], out[i, start[across] :]
                    if len(columns) == len(source):  # a whole row needs no index, and so vectorises
                        for j in range(len(source)):
                            target[j] = source[j]
                    else:
                        for j in range(len(columns)):
                            target[j] = source[columns[j]]


@bare_kernel
def scatter(window: Window, matrix: np.ndarray, leaves: np.ndarray) -> None:
    start, within, slots, _ = window
    for down in range(len(slots)):
        for across in range(len(slots)):
            slot = slots[down, across]
            if slot >= 0:
                columns = within[start[across] : start[across + 1]]
                for i in range(start[down], start[down + 1]):
                    source, target = matrix[i, start[across] :], leaves[slot, within[i]]
                    if len(columns) == len(target):
                        for j in range(len(target)):
                            target[j] += source[j]
                    else:
                        for j in range(len(columns)):
                            target[columns[j]] += source[j]
