"""A functional's part of an excitation energy at each point, and its derivatives.

libxc's variables y are linear or quadratic in the rows x of the densities. So along a direction n the energy
has the curvature e_ij y'_i y'_j + e_i y''_i, which the chain rule differentiates once more.
"""

from collections.abc import Iterator
from itertools import combinations_with_replacement
from math import comb

import numpy as np
from pyscf import lib
from pyscf.dft import libxc

from spamm_tdscf.fock.xc.functional import Functional

GRADIENT, TAU = slice(1, 4), 4
STEP = 1e-3  # of a density at each point, where libxc has no third derivatives


class Expansion:
    """About the `densities` (spin, row, point): the total one alone, or those of both spins."""

    def __init__(self, functional: Functional, densities: np.ndarray, order: int) -> None:
        self._functional, self._x, code, spins = (
            functional,
            densities,
            functional._code,
            range(len(densities)),
        )
        self._order, local = min(order, libxc.max_deriv_order(code)), libxc.is_lda(code)
        # A variable is one row of a spin, or the product of two spins' gradients.
        self._variables: list[tuple[int, int, int | None]] = [(s, 0, None) for s in spins]
        self._variables += [] if local else [(s, 0, t) for s, t in combinations_with_replacement(spins, 2)]
        self._variables += [(s, TAU, None) for s in spins] * functional.meta
        with lib.with_omp_threads(1):
            given = self._x[:, :1] if local else self._x
            self._e = libxc.eval_xc1(code, given, len(spins) - 1, self._order, functional.tuned_omega)
        self._first = self._e[1 : 1 + len(self._variables)]

    def energy(self) -> np.ndarray:
        """Per volume."""
        return self._e[0] * self._x[:, 0].sum(0)

    def potential(self) -> np.ndarray:
        return self._by_rows(self._first, self._x).mean(0)

    def response(self, n: np.ndarray) -> np.ndarray:
        """The change of each spin's potential along `n` (spin, row, point)."""
        return self._by_rows(self._second(self._change(n)), self._x) + self._by_rows(
            self._first, n, linear=False
        )

    def curvature_slope(self, n: np.ndarray) -> np.ndarray:
        """The derivative of n . response(n) by the rows of the density."""
        if self._order < 3:
            return self._differenced_slope(n)
        change = self._change(n)
        bending = np.array(
            [0 * n[0, 0] if t is None else 2 * _dot(n[s], n[t]) for s, _, t in self._variables]
        )
        weights = self._second(bending)
        for indices, derivative in self._derivatives(3):
            for k in set(indices):
                i, j = indices[: indices.index(k)] + indices[indices.index(k) + 1 :]
                weights[k] += derivative * change[i] * change[j] * (1 if i == j else 2)
        slopes = self._by_rows(weights, self._x) + self._by_rows(2 * self._second(change), n, linear=False)
        return slopes.mean(0)

    def _differenced_slope(self, n: np.ndarray) -> np.ndarray:
        """The third derivative is symmetric, so this is also the change of response(n) along n."""
        x, tiny = self._x, np.finfo(float).tiny
        sizes = abs(x) + tiny
        sizes[:, GRADIENT] = np.linalg.norm(x[:, GRADIENT], axis=1, keepdims=True) + x[:, :1] ** (4 / 3)
        step = STEP / (abs(n) / sizes).max((0, 1)).clip(STEP)
        up, down = (Expansion(self._functional, x + s * n, 2).response(n) for s in (step, -step))
        return (up - down).mean(0) / (2 * step)

    def _derivatives(self, order: int) -> Iterator[tuple[tuple[int, ...], np.ndarray]]:
        count = len(self._variables)
        return zip(
            combinations_with_replacement(range(count), order), self._e[comb(count + order - 1, count) :]
        )

    def _change(self, n: np.ndarray) -> np.ndarray:
        x = self._x
        return np.array(
            [n[s, row] if t is None else _dot(x[s], n[t]) + _dot(n[s], x[t]) for s, row, t in self._variables]
        )

    def _second(self, change: np.ndarray) -> np.ndarray:
        found = np.zeros_like(change)
        for (i, j), derivative in self._derivatives(2):
            found[i] += derivative * change[j]
            if i != j:
                found[j] += derivative * change[i]
        return found

    def _by_rows(self, weights: np.ndarray, x: np.ndarray, linear: bool = True) -> np.ndarray:
        """The gradient at `x` of the weighted sum of the variables, or of the quadratic ones alone."""
        found = np.zeros_like(x)
        for weight, (s, row, t) in zip(weights, self._variables):
            if t is not None:
                found[s, GRADIENT] += weight * x[t, GRADIENT]
                found[t, GRADIENT] += weight * x[s, GRADIENT]
            elif linear:
                found[s, row] += weight
        return found


def _dot(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.einsum("xp,xp->p", x[GRADIENT], y[GRADIENT])


def spins_of(density: np.ndarray, singlet: bool) -> np.ndarray:
    """A closed shell's density, with the spins apart where a triplet will part them."""
    return np.array([density] if singlet else [density / 2] * 2)


def transition_fields(expansion: Expansion, n: np.ndarray, singlet: bool) -> tuple[np.ndarray, np.ndarray]:
    """f n for one spin's transition density n, and the derivative of n . f n by the total density."""
    direction = np.array([2 * n] if singlet else [n, -n])
    return expansion.response(direction)[0], expansion.curvature_slope(direction) / 2
