"""The gradients of overlap and kinetic integrals, contracted with a matrix."""

from typing import Any

import numpy as np

from spamm_tdscf.kernels.cache import inner, kernel
from spamm_tdscf.kernels.integrals.pair_records import hermite_table
from spamm_tdscf.kernels.integrals.shell_blocks import get_block

SLOPE, KINETIC = 1, 2  # bits of the first index of the one-dimensional integrals


@inner
def _along_axis(e: np.ndarray, axis: int, x: float, y: float, kinetic: bool, out: np.ndarray) -> None:
    """out[kind, axis, i, j], for the exponents x and y. The slope is by the first shell's position."""
    for i in range(out.shape[2]):
        for j in range(out.shape[3]):
            out[0, axis, i, j] = e[axis, i, j, 0]
            if kinetic:
                curvature = (2 * j + 1) * e[axis, i, j, 0] - 2 * y * e[axis, i, j + 2, 0]
                out[KINETIC, axis, i, j] = y * curvature - 0.5 * j * (j - 1) * e[axis, i, max(j - 2, 0), 0]
    for kind in (0, KINETIC):
        for i in range(out.shape[2] - 1):
            for j in range(out.shape[3]):
                lower = i * out[kind, axis, max(i - 1, 0), j]
                out[kind + SLOPE, axis, i, j] = 2 * x * out[kind, axis, i + 1, j] - lower


@kernel
def one_electron_slopes(
    kinetic: bool,
    shells: Any,
    pairs: np.ndarray,
    first: Any,
    second: Any,
    pattern: Any,
    leaves: np.ndarray,
    decay: float,
    out: np.ndarray,
) -> None:
    """`out` (pair, axis) gains the gradient by each pair's first shell; `first` and `second` are `Monomials`.

    Primitive pairs with a Gaussian prefactor below exp(-decay) are left out.
    """
    top_a, top_b, spare = first.powers[-1].sum(), second.powers[-1].sum(), 2 * kinetic
    height, width = first.function[-1] + 1, second.function[-1] + 1
    e = np.empty((3, top_a + 2, top_b + spare + 1, top_a + top_b + spare + 2))
    one, block = np.zeros((4, 3, top_a + 2, top_b + 1)), np.empty((height, width))
    starts, c, r = shells.primitive_start, shells.coefficients, shells.centre
    for pair in range(len(pairs)):
        a, b = pairs[pair, 0], pairs[pair, 1]
        apart = (r[a, 0] - r[b, 0]) ** 2 + (r[a, 1] - r[b, 1]) ** 2 + (r[a, 2] - r[b, 2]) ** 2
        get_block(leaves, pattern, shells.start[a], height, shells.start[b], width, block)
        for m in range(starts[shells.kind[a]], starts[shells.kind[a] + 1]):
            for n in range(starts[shells.kind[b]], starts[shells.kind[b] + 1]):
                x, y = shells.exponents[m], shells.exponents[n]
                p = x + y
                if x * y * apart > decay * p:
                    continue
                for axis in range(3):
                    span = r[b, axis] - r[a, axis]
                    hermite_table(e, axis, y / p * span, -x / p * span, p)
                    _along_axis(e, axis, x, y, kinetic, one)
                factor = np.pi / p * np.sqrt(np.pi / p) * np.exp(-x * y / p * apart)
                for u in range(len(first.weight)):
                    left = factor * first.weight[u] * c[m, first.part[u]]
                    for w in range(len(second.weight)):
                        weight = left * second.weight[w] * c[n, second.part[w]]
                        weight *= block[first.function[u], second.function[w]]
                        for axis, other, third in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
                            own = axis, first.powers[u, axis], second.powers[w, axis]
                            here = other, first.powers[u, other], second.powers[w, other]
                            there = third, first.powers[u, third], second.powers[w, third]
                            across = one[(0, *here)] * one[(0, *there)]
                            value = one[(SLOPE + KINETIC * kinetic, *own)] * across
                            if kinetic:
                                across = one[(KINETIC, *here)] * one[(0, *there)]
                                across += one[(0, *here)] * one[(KINETIC, *there)]
                                value += one[(SLOPE, *own)] * across
                            out[pair, axis] += weight * value
