"""The Boys function and the Hermite Coulomb integrals R_tuv, emitted as SIMD code."""

from collections.abc import Callable, Sequence
from functools import cache
from math import factorial, pi
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numpy.polynomial import chebyshev
from scipy.special import gamma, gammainc

from spamm_tdscf.kernels.integrals.shapes import hermites
from spamm_tdscf.kernels.simd.lanes import LOOKUP, Lanes, Vec, total

# By precision: the width of the intervals on which polynomials are fitted, and their degree. Past the
# last interval exp(-T) is below the rounding error and the asymptote takes over.
FITS = {32: (1.75, 7), 64: (2.5, 14)}


class Attenuation(NamedTuple):
    """The operator (full + long_range * erf(omega r)) / r."""

    full: Vec
    long_range: Vec
    omega_squared: Vec


def _exact_boys(order: int, t: np.ndarray) -> np.ndarray:
    return gamma(order + 0.5) * gammainc(order + 0.5, t) / (2 * t ** (order + 0.5))


def _fit(function: Callable[..., Any], degree: int) -> np.ndarray:
    """Monomial coefficients of the Chebyshev interpolant on [-1, 1], lowest first."""
    fitted = chebyshev.cheb2poly(chebyshev.chebinterpolate(function, degree))
    return np.pad(fitted, (0, degree + 1 - len(fitted)))


def _horner(coefficients: Sequence[Vec], x: Vec) -> Vec:
    """Even and odd powers apart, which halves the chain of dependent instructions."""
    square, halves = x * x, []
    for part in (coefficients[0::2], coefficients[1::2]):
        halves.append(part[-1])
        for c in reversed(part[:-1]):
            halves[-1] = halves[-1] * square + c
    return halves[0] + halves[1] * x


def boys(v: Lanes, t: Vec, order: int) -> list[Vec]:
    """F_0(t) to F_order(t). The tables are 16 intervals long, so that they stay in registers."""
    step, degree = FITS[v.bits]
    near, slots = v.less(t, LOOKUP * step * (1 - 1e-6)), v.scratch(order + 1)
    root = v.inverse_root(t)  # lanes with t = 0 are near, and discard it
    far, inverse = [root * (pi**0.5 / 2)], root * root
    for n in range(order):
        far.append(far[-1] * (inverse * (n + 0.5)))
    for n, value in enumerate(far):
        v.store(value, slots, n)
    with v.builder.if_then(v.any(near)):
        position = v.select(near, t * (1 / step), v.constant(0))
        interval, x = v.whole(position), (position - v.call("floor", position)) * 2 - 1
        middles = (np.arange(LOOKUP) + 0.5) * step
        fits = [_fit(lambda x, m=m: _exact_boys(order, m + x * step / 2), degree) for m in middles]
        *coefficients, decay = v.lookup([*np.transpose(fits), np.exp(-middles)], interval)
        value = _horner(coefficients, x)
        v.store(v.select(near, value, far[order]), slots, order)
        if order:
            series = [v.constant(c) for c in _exponential(step / 2, degree)]
            decay, twice = decay * _horner(series, x), t * 2
            for n in reversed(range(order)):
                value = (value * twice + decay) * (1 / (2 * n + 1)) if n else value * twice + decay
                v.store(v.select(near, value, far[n]), slots, n)
    return [v.load(slots, n) for n in range(order + 1)]


def _exponential(rate: float, degree: int) -> np.ndarray:
    """exp(-rate x) on [-1, 1]: a long Taylor series, economised."""
    taylor = [(-rate) ** k / factorial(k) for k in range(30)]
    return chebyshev.cheb2poly(chebyshev.poly2cheb(taylor)[: degree + 1])


def seeds(
    v: Lanes, p: Vec, q: Vec, arm: Sequence[Vec], order: int, attenuation: Attenuation | None = None
) -> list[Vec]:
    """R_000 of the auxiliary orders 0 to `order`, over sqrt(p + q), for exponents p and q `arm` apart."""
    scale = v.inverse_root(p + q)
    alpha, apart = (p * scale) * (q * scale), total(x * x for x in arm)

    def powers(alpha: Vec, scale: Vec) -> list[Vec]:
        found, factor = [], alpha * -2
        for f in boys(v, alpha * apart, order):
            found.append(f * scale)
            scale = scale * factor
        return found

    if attenuation is None:
        return powers(alpha, scale)
    inverse = v.inverse_root(alpha + attenuation.omega_squared)
    share = attenuation.omega_squared * inverse * inverse
    long_range = powers(alpha * share, scale * attenuation.long_range * share * v.inverse_root(share))
    return [x + y for x, y in zip(powers(alpha, scale * attenuation.full), long_range)]


def _lowering(t: tuple[int, ...]) -> tuple[int, tuple[int, ...], tuple[int, ...]]:
    """The cheapest axis to recur along, and the indices one and two steps down it."""
    axis = min((k for k in range(3) if t[k]), key=lambda k: t[k])
    once, twice = (tuple(x - step * (k == axis) for k, x in enumerate(t)) for step in (1, 2))
    return axis, once, twice


def recursion(arm: Sequence[Vec], start: Sequence[Vec]) -> Callable[[tuple[int, ...]], Vec]:
    """R_tuv from `seeds`, as straight-line code; each is emitted on first use."""

    @cache
    def r(t: tuple[int, ...], n: int = 0) -> Vec:
        if not any(t):
            return start[n]
        axis, once, twice = _lowering(t)
        value = arm[axis] * r(once, n + 1)
        if t[axis] == 1:
            return value
        return value + (r(twice, n + 1) * (t[axis] - 1) if t[axis] > 2 else r(twice, n + 1))

    return r


def looped_recursion(
    v: Lanes, arm: Sequence[Vec], start: Sequence[Vec], out: ir.Value, place: Callable[[tuple[int, ...]], int]
) -> None:
    """Store each R_t at `out[place(t)]` by a loop over a table: for orders too high to unroll."""
    order, arms = len(start) - 1, v.scratch(3)
    for axis, x in enumerate(arm):
        v.store(x, arms, axis)
    rows, factors = [], []
    for t in reversed(hermites(order)[1:]):  # downwards, so that each auxiliary order overwrites the last
        axis, once, twice = _lowering(t)
        rows += [place(t), axis, place(once), place(twice if t[axis] > 1 else once)]
        factors.append(t[axis] - 1.0)
    table, weights = v.table(rows), v.table(factors, v.scalar)
    for n in reversed(range(order + 1)):
        skipped = len(factors) - (len(hermites(order - n)) - 1)
        for k in v.repeat(len(factors) - skipped):
            row = v.advance(v.advance(table, skipped, 4), k, 4)
            to, along, below, lowest = (v.read(row, column) for column in range(4))
            weight = v.broadcast(v.advance(weights, skipped), k)
            v.store(v.load(arms, along) * v.load(out, below) + weight * v.load(out, lowest), out, to)
        v.store(start[n], out, place((0, 0, 0)))
