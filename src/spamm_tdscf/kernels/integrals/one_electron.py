"""Overlap, kinetic, dipole and momentum integrals, as products of one-dimensional ones."""

from typing import Any

import numpy as np

from spamm_tdscf.kernels.arrays import LEAF
from spamm_tdscf.kernels.cache import inner, kernel
from spamm_tdscf.kernels.integrals.pair_records import hermite_table
from spamm_tdscf.kernels.integrals.shell_blocks import find_leaf, put_block

OVERLAP, KINETIC, DIPOLE, GRADIENT, ANGULAR = range(5)


@kernel
def _along_axis(
    operator: int, e: np.ndarray, axis: int, exponent_b: float, centre: float, out: np.ndarray
) -> None:
    """The operator's one-dimensional integrals out[axis, i, j], from the Hermite coefficients."""
    for i in range(e.shape[1]):
        for j in range(e.shape[2] - 2):
            if operator == DIPOLE:
                out[axis, i, j] = centre * e[axis, i, j, 0] + (e[axis, i, j, 1] if i + j else 0.0)
            elif operator == GRADIENT:
                out[axis, i, j] = j * e[axis, i, max(j - 1, 0), 0] - 2 * exponent_b * e[axis, i, j + 1, 0]
            else:
                curvature = (2 * j + 1) * e[axis, i, j, 0] - 2 * exponent_b * e[axis, i, j + 2, 0]
                out[axis, i, j] = exponent_b * curvature - 0.5 * j * (j - 1) * e[axis, i, max(j - 2, 0), 0]


@inner
def _negate_mirror(leaves: np.ndarray, pattern: Any, row: int, col: int, block: np.ndarray) -> None:
    """After `put_block`, for an antisymmetric operator."""
    for i in range(row, row + block.shape[0]):
        for j in range(col, col + block.shape[1]):
            leaves[find_leaf(pattern, j // LEAF, i // LEAF), j % LEAF, i % LEAF] = -block[i - row, j - col]


@kernel
def fill_one_electron(
    operator: int, shells: Any, pairs: np.ndarray, first: Any, second: Any, pattern: Any, leaves: np.ndarray
) -> None:
    """Write the blocks of `pairs` into `leaves[component]`; `first` and `second` are their `Monomials`."""
    top_a = first.powers[-1, 0] + first.powers[-1, 1] + first.powers[-1, 2]
    top_b = second.powers[-1, 0] + second.powers[-1, 1] + second.powers[-1, 2]
    height, width = first.function[-1] + 1, second.function[-1] + 1
    spare = 0 if operator == OVERLAP else 2  # the second derivative raises the power by two
    e = np.empty((3, top_a + 1, top_b + spare + 1, top_a + top_b + spare + 1))
    acted, block = np.empty((3, top_a + 1, top_b + 1)), np.empty((3, height, width))
    slope = np.empty_like(acted)  # r x nabla has the position along one axis, and this along another
    starts, c, r = shells.primitive_start, shells.coefficients, shells.centre
    for pair in range(len(pairs)):
        a, b = pairs[pair, 0], pairs[pair, 1]
        apart = (r[a, 0] - r[b, 0]) ** 2 + (r[a, 1] - r[b, 1]) ** 2 + (r[a, 2] - r[b, 2]) ** 2
        block.fill(0.0)
        for m in range(starts[shells.kind[a]], starts[shells.kind[a] + 1]):
            for n in range(starts[shells.kind[b]], starts[shells.kind[b] + 1]):
                x, y = shells.exponents[m], shells.exponents[n]
                p = x + y
                if x * y * apart > 60 * p:  # exp(-60) is beyond rounding, whatever multiplies it
                    continue
                for axis in range(3):
                    span = r[b, axis] - r[a, axis]
                    hermite_table(e, axis, y / p * span, -x / p * span, p)
                    if operator != OVERLAP:
                        single = DIPOLE if operator == ANGULAR else operator
                        _along_axis(single, e, axis, y, r[a, axis] + y / p * span, acted)
                    if operator == ANGULAR:
                        _along_axis(np.int64(GRADIENT), e, axis, y, 0.0, slope)
                factor = np.pi / p * np.sqrt(np.pi / p) * np.exp(-x * y / p * apart)
                for u in range(len(first.weight)):
                    left, f = factor * first.weight[u] * c[m, first.part[u]], first.function[u]
                    i, j, k = first.powers[u, 0], first.powers[u, 1], first.powers[u, 2]
                    for w in range(len(second.weight)):
                        weight, g = left * second.weight[w] * c[n, second.part[w]], second.function[w]
                        ii, jj, kk = second.powers[w, 0], second.powers[w, 1], second.powers[w, 2]
                        sx, sy, sz = e[0, i, ii, 0], e[1, j, jj, 0], e[2, k, kk, 0]
                        if operator == OVERLAP:
                            block[0, f, g] += weight * sx * sy * sz
                        elif operator == ANGULAR:
                            rx, ry, rz = acted[0, i, ii], acted[1, j, jj], acted[2, k, kk]
                            dx, dy, dz = slope[0, i, ii], slope[1, j, jj], slope[2, k, kk]
                            block[0, f, g] += weight * sx * (ry * dz - rz * dy)
                            block[1, f, g] += weight * sy * (rz * dx - rx * dz)
                            block[2, f, g] += weight * sz * (rx * dy - ry * dx)
                        else:
                            step = 0 if operator == KINETIC else 1
                            block[0, f, g] += weight * acted[0, i, ii] * sy * sz
                            block[step, f, g] += weight * sx * acted[1, j, jj] * sz
                            block[2 * step, f, g] += weight * sx * sy * acted[2, k, kk]
        for part in range(len(leaves)):
            put_block(leaves[part], pattern, shells.start[a], height, shells.start[b], width, block[part])
            if operator in (GRADIENT, ANGULAR):
                _negate_mirror(leaves[part], pattern, shells.start[a], shells.start[b], block[part])
