"""Sites: the Hermite Gaussians that carry charge and feel potential in the Coulomb sums.

A site is a Gaussian of unit charge with a centre and a `width`, the inverse of its exponent, together with
its derivatives up to an `order`. Its charges are the coefficients of those derivatives, times (-1)^degree;
its potentials are the derivatives of the potential, averaged over the Gaussian. Both are stored in batches:
component h of a site is at `place + h * BATCH`.
"""

from typing import Any, NamedTuple

import numpy as np

from spamm_tdscf.kernels.cache import bare_kernel, inner, kernel
from spamm_tdscf.kernels.integrals.shapes import HEADER, MAX_MOMENTUM, hermites
from spamm_tdscf.kernels.integrals.shell_blocks import get_block, put_block

BATCH = 16
LEAF_SITES = 128  # the most that a leaf of the tree holds
MAX_ORDER = 2 * MAX_MOMENTUM + 1  # a gradient needs one more than a product of two shells has
DEGREE = np.array(hermites(MAX_ORDER)).sum(1)
LARGEST_SHELL = (MAX_MOMENTUM + 1) * (MAX_MOMENTUM + 2) // 2
TO_CHARGE = np.sqrt(np.pi) / 2  # a record's coefficients times sqrt(TO_CHARGE * width) are charges


class Products(NamedTuple):
    """A class of shell pairs, and where each of its primitive pairs lies among the sites."""

    shells: np.ndarray
    start: np.ndarray
    records: np.ndarray
    terms: np.ndarray
    place: np.ndarray


@inner
def components(order: int) -> int:
    return (order + 1) * (order + 2) * (order + 3) // 6


@inner
def schwarz_factor(sizes: np.ndarray, order: int, width: float) -> float:
    """About the root of a site's repulsion with itself, from the norm of its charges of each degree."""
    total, factor = 0.0, np.sqrt(2 / (np.pi * width))
    for degree in range(order + 1):
        total += sizes[degree] ** 2 * factor / (2 * degree + 1)
        factor *= (2 * degree + 1) / width
    return np.sqrt(total)


@bare_kernel
def raise_strengths(pairs: Any, weights: np.ndarray, strengths: np.ndarray) -> None:
    """Raise `strengths[site, degree]` to the norm of the charges of any product of two functions there.

    Here `pairs.place` numbers the sites. The errors of a pair's primitives add up in its matrix elements, so
    each counts as stronger by the root of their number.
    """
    terms, records = pairs.terms, pairs.records
    for pair in range(len(pairs.shells)):
        first, last = pairs.start[pair], pairs.start[pair + 1]
        factor = TO_CHARGE * (last - first) * (4 if pairs.shells[pair, 0] == pairs.shells[pair, 1] else 1)
        factor *= weights[pair] ** 2
        for r in range(first, last):
            squares, own = 0.0, strengths[pairs.place[r]]
            for k in range(len(terms)):
                squares += records[r, HEADER + k] ** 2
                degree, after = DEGREE[terms[k, 2]], min(k + 1, len(terms) - 1)
                same_functions = terms[after, 0] == terms[k, 0] and terms[after, 1] == terms[k, 1]
                if after == k or not same_functions or DEGREE[terms[after, 2]] != degree:
                    own[degree], squares = max(own[degree], np.sqrt(squares * factor / records[r, 1])), 0.0


@kernel
def add_charges(
    products: Any,
    chosen: np.ndarray,
    shell_start: np.ndarray,
    pattern: Any,
    leaves: np.ndarray,
    factor: float,
    charges: np.ndarray,
) -> None:
    """Contract `factor` times the density in `leaves` with the `chosen` pairs of a class."""
    terms, records = products.terms, products.records
    height, width = terms[-1, 0] + 1, terms[-1, 1] + 1
    block, signed = np.empty((LARGEST_SHELL, LARGEST_SHELL)), np.empty(len(terms))
    for pair in chosen:
        row, col = shell_start[products.shells[pair, 0]], shell_start[products.shells[pair, 1]]
        get_block(leaves, pattern, row, height, col, width, block)
        for k in range(len(terms)):
            signed[k] = block[terms[k, 0], terms[k, 1]] * (1 - 2 * (DEGREE[terms[k, 2]] & 1))
        for r in range(products.start[pair], products.start[pair + 1]):
            place, scale = products.place[r], factor * np.sqrt(TO_CHARGE / records[r, 1])
            for k in range(len(terms)):
                charges[place + BATCH * terms[k, 2]] += scale * signed[k] * records[r, HEADER + k]


@kernel
def put_potentials(
    products: Any, shell_start: np.ndarray, pattern: Any, leaves: np.ndarray, potentials: np.ndarray
) -> None:
    """Write the matrix of the potential over a class of pairs into `leaves`."""
    terms, records = products.terms, products.records
    height, width = terms[-1, 0] + 1, terms[-1, 1] + 1
    block = np.empty((LARGEST_SHELL, LARGEST_SHELL))
    for pair in range(len(products.shells)):
        a, b = products.shells[pair, 0], products.shells[pair, 1]
        for i in range(height):
            for j in range(width):
                block[i, j] = 0.0
        for r in range(products.start[pair], products.start[pair + 1]):
            place, scale = products.place[r], np.sqrt(TO_CHARGE / records[r, 1]) * (2 if a == b else 1)
            for k in range(len(terms)):
                potential = potentials[place + BATCH * terms[k, 2]]
                block[terms[k, 0], terms[k, 1]] += scale * records[r, HEADER + k] * potential
        put_block(leaves, pattern, shell_start[a], height, shell_start[b], width, block)
