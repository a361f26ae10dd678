"""The angular structure of shells and of their products, which generated routines are specialised for."""

from functools import cache
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np

HEADER = 5  # a primitive pair's record: bound, exponent, centre, then its non-zero Hermite coefficients
MAX_MOMENTUM = 4


class Shape(NamedTuple):
    """The angular momenta that share a shell's exponents: (0,), (0, 1) for a fused sp shell, (2,)."""

    momenta: tuple[int, ...]
    cartesian: bool = False

    @property
    def top(self) -> int:
        return self.momenta[-1]

    @property
    def size(self) -> int:
        return sum((ell + 1) * (ell + 2) // 2 if self.cartesian else 2 * ell + 1 for ell in self.momenta)


class Monomials(NamedTuple):
    """A shell's functions as sums of weight * x^i y^j z^k, one row for each term."""

    function: np.ndarray
    part: np.ndarray  # which of the shape's momenta, and so which column of contraction coefficients
    powers: np.ndarray
    weight: np.ndarray


@cache
def monomials(shape: Shape) -> Monomials:
    """In PySCF's order and normalisation."""
    from pyscf.gto import cart2sph

    terms, first = [], 0
    for part, ell in enumerate(shape.momenta):
        powers = [[axes.count(k) for k in range(3)] for axes in combinations_with_replacement(range(3), ell)]
        weights = np.eye(len(powers)) if shape.cartesian else cart2sph(ell)
        terms += [(first + f, part, powers[m], weights[m, f]) for f, m in np.argwhere(weights.T)]
        first += weights.shape[1]
    return Monomials(*map(np.array, zip(*terms)))


@cache
def hermites(order: int) -> tuple[tuple[int, ...], ...]:
    """The indices (t, u, v) of Hermite Gaussians up to a total order, lower orders first."""
    return tuple(sorted((t for t in product(range(order + 1), repeat=3) if sum(t) <= order), key=sum))


class Expansion(NamedTuple):
    """How the product of two shells expands in Hermite Gaussians.

    Coefficient `k` belongs to the functions and Hermite index in `terms[k]`. It is the sum over the rows of
    `steps` that start with `k` of weight * c_a[part a] * c_b[part b] * E[x] * E[y] * E[z], where E is the
    table [axis, i, j, t] of one-dimensional coefficients, flattened.
    """

    order: int
    terms: np.ndarray  # (a, b, Hermite), sorted; only those that are not zero by structure
    steps: np.ndarray  # (k, part a, part b, x, y, z)
    weights: np.ndarray


@cache
def expansion(first: Shape, second: Shape) -> Expansion:
    a, b, order = monomials(first), monomials(second), first.top + second.top
    t = np.array(hermites(order))
    i, j, h = np.nonzero((t <= (a.powers[:, None] + b.powers)[:, :, None]).all(-1))
    layout = (3, first.top + 1, second.top + 1, order + 1)
    places = np.ravel_multi_index((np.arange(3), a.powers[i], b.powers[j], t[h]), layout)
    weights = a.weight[i] * b.weight[j]
    counts = (first.size, second.size, len(t))
    term = np.ravel_multi_index((a.function[i], b.function[j], h), counts)
    # Sums over the monomials of spherical functions can cancel; a generic geometry shows which do.
    values = np.bincount(term, weights * _generic_table(layout).ravel()[places].prod(-1))
    kept = np.flatnonzero(abs(values) > 1e-11)
    used = np.isin(term, kept)
    steps = np.column_stack([np.searchsorted(kept, term), a.part[i], b.part[j], places])[used]
    return Expansion(order, np.column_stack(np.unravel_index(kept, counts)), steps, weights[used])


def _generic_table(layout: tuple[int, int, int, int]) -> np.ndarray:
    apart, half = np.array([[1.37], [-0.83], [2.11]]), 0.71
    e = np.zeros(layout)
    e[:, 0, 0, 0] = 1
    for i, j in list(product(range(layout[1]), range(layout[2])))[1:]:
        below, arm = (e[:, i, j - 1], -0.61 * apart) if j else (e[:, i - 1, 0], 0.39 * apart)
        e[:, i, j] = arm * below
        e[:, i, j, 1:] += half * below[:, :-1]
        e[:, i, j, :-1] += below[:, 1:] * np.arange(1, layout[3])
    return e
