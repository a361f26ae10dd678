"""How the energy of a primitive pair changes as its two shells move.

The energy is the sum of the pair's Hermite coefficients times some potentials. Moving the product's centre
raises each Hermite index by one, and stretching the pair changes the coefficients.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from spamm_tdscf.kernels.cache import inner, kernel
from spamm_tdscf.kernels.coulomb.sites import BATCH, LARGEST_SHELL, TO_CHARGE
from spamm_tdscf.kernels.integrals.pair_records import NORMALISATION, hermite_table
from spamm_tdscf.kernels.integrals.shapes import HEADER, Shape, expansion, hermites
from spamm_tdscf.kernels.integrals.shell_blocks import get_block


class Raised(NamedTuple):
    """The terms of an `Expansion`, followed by those that only its derivatives have."""

    terms: np.ndarray  # (a, b, Hermite)
    signs: np.ndarray  # -1 where the Hermite order is odd
    higher: np.ndarray  # (term of the expansion, axis): the term with one more derivative
    steps: np.ndarray
    weights: np.ndarray


@cache
def raised(first: Shape, second: Shape) -> Raised:
    recipe = expansion(first, second)
    indices = hermites(recipe.order + 1)
    number = {t: h for h, t in enumerate(indices)}
    places = {tuple(term): k for k, term in enumerate(recipe.terms.tolist())}
    higher = [
        [
            places.setdefault((a, b, number[tuple(step + indices[h])]), len(places))
            for step in np.eye(3, dtype=int)
        ]
        for a, b, h in recipe.terms.tolist()
    ]
    terms = np.array(list(places))
    signs = (-1.0) ** np.sum(indices, axis=1)[terms[:, 2]]
    return Raised(terms, signs, np.array(higher), recipe.steps, recipe.weights)


def tables_for(first: Shape, second: Shape) -> np.ndarray:
    """Work space: the one-dimensional coefficients, and their derivatives."""
    return np.zeros((2, 3, first.top + 1, second.top + 1, first.top + second.top + 1))


@inner
def _primitives(shells: Any, a: int, b: int, record: np.ndarray) -> tuple[int, int]:
    """Those of which a record was made. Its exponent and its centre tell."""
    starts, x, r = shells.primitive_start, shells.exponents, shells.centre
    along = apart = 0.0
    for axis in range(3):
        span = r[b, axis] - r[a, axis]
        along, apart = along + record[2 + axis] * span, apart + span * span
    best, first, second = np.inf, 0, 0
    for m in range(starts[shells.kind[a]], starts[shells.kind[a] + 1]):
        for n in range(starts[shells.kind[b]], starts[shells.kind[b] + 1]):
            miss = abs(x[m] + x[n] - record[1]) + abs(x[n] * apart - along * record[1])
            if miss < best:
                best, first, second = miss, m, n
    return first, second


@inner
def add_slopes(
    shells: Any,
    a: int,
    b: int,
    record: np.ndarray,
    recipe: Any,
    potentials: np.ndarray,
    tables: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add the gradient of a record's energy to `out` (shell, axis). Each raised term has a potential."""
    higher, energy, sx, sy, sz = recipe.higher, 0.0, 0.0, 0.0, 0.0
    for k in range(len(higher)):
        e = record[HEADER + k]
        energy += e * potentials[k]
        sx += e * potentials[higher[k, 0]]
        sy += e * potentials[higher[k, 1]]
        sz += e * potentials[higher[k, 2]]
    shift = sx, sy, sz
    if shells.atom[a] == shells.atom[b]:
        for axis in range(3):
            out[0, axis] += shift[axis]
        return
    m, n = _primitives(shells, a, b, record)
    x, y, p, apart = shells.exponents[m], shells.exponents[n], record[1], 0.0
    e, slope = tables[0], tables[1]
    for axis in range(3):
        span = shells.centre[b, axis] - shells.centre[a, axis]
        apart += span * span
        hermite_table(e, axis, y / p * span, -x / p * span, p)
        for i in range(e.shape[1]):
            for j in range(e.shape[2]):
                for t in range(i + j):
                    below = j * x * e[axis, i, max(j - 1, 0), t] - i * y * e[axis, max(i - 1, 0), j, t]
                    slope[axis, i, j, t] = below / p
    flat, steps, c, dx, dy, dz = tables.reshape(2, -1), recipe.steps, shells.coefficients, 0.0, 0.0, 0.0
    for s in range(len(steps)):
        weight = recipe.weights[s] * c[m, steps[s, 1]] * c[n, steps[s, 2]] * potentials[steps[s, 0]]
        ex, ey, ez = flat[0, steps[s, 3]], flat[0, steps[s, 4]], flat[0, steps[s, 5]]
        dx += weight * flat[1, steps[s, 3]] * ey * ez
        dy += weight * ex * flat[1, steps[s, 4]] * ez
        dz += weight * ex * ey * flat[1, steps[s, 5]]
    factor, polynomial = NORMALISATION / p * np.exp(-x * y / p * apart), (dx, dy, dz)
    for axis in range(3):
        span = shells.centre[b, axis] - shells.centre[a, axis]
        stretch = factor * polynomial[axis] + 2 * x * y / p * span * energy
        out[0, axis] += x / p * shift[axis] + stretch
        out[1, axis] += y / p * shift[axis] - stretch


@kernel
def largest_elements(
    shell_start: np.ndarray, pairs: np.ndarray, pattern: Any, leaves: np.ndarray, out: np.ndarray
) -> None:
    """Raise `out` to the largest element of each pair's block in a matrix plus its transpose."""
    block = np.empty((LARGEST_SHELL, LARGEST_SHELL))
    for pair in range(len(pairs)):
        row, col = shell_start[pairs[pair, 0]], shell_start[pairs[pair, 1]]
        height, width = shell_start[pairs[pair, 0] + 1] - row, shell_start[pairs[pair, 1] + 1] - col
        get_block(leaves, pattern, row, height, col, width, block)
        for i in range(height):
            for j in range(width):
                out[pair] = max(out[pair], abs(block[i, j]))


@kernel
def slopes_in_potentials(
    shells: Any,
    products: Any,
    recipe: Any,
    pattern: Any,
    leaves: np.ndarray,
    potentials: np.ndarray,
    tables: np.ndarray,
    out: np.ndarray,
) -> None:
    """`out` (pair, shell, axis) gains the gradient of each density in `leaves` in its row of potentials."""
    terms, records = recipe.terms, products.records
    height, width = products.terms[-1, 0] + 1, products.terms[-1, 1] + 1
    blocks, felt = np.empty((len(leaves), LARGEST_SHELL, LARGEST_SHELL)), np.empty(len(terms))
    for pair in range(len(products.shells)):
        a, b = products.shells[pair, 0], products.shells[pair, 1]
        for n in range(len(leaves)):
            get_block(leaves[n], pattern, shells.start[a], height, shells.start[b], width, blocks[n])
        for r in range(products.start[pair], products.start[pair + 1]):
            place, scale = products.place[r], np.sqrt(TO_CHARGE / records[r, 1])
            for k in range(len(terms)):
                total = 0.0
                for n in range(len(leaves)):
                    total += blocks[n, terms[k, 0], terms[k, 1]] * potentials[n, place + BATCH * terms[k, 2]]
                felt[k] = scale * total
            add_slopes(shells, a, b, records[r], recipe, felt, tables, out[pair])
