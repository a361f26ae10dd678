"""The potential erf(r / sqrt(width)) / r of a Gaussian and its radial derivatives, as SIMD code.

They are f_0 to f_order, where f_0 is the potential and d f_n / dx = x f_(n + 1). With the Boys function F_n
and T = r^2 / width, f_n = 2 / sqrt(pi) (-2)^n F_n(T) / width^(n + 1/2).

From far enough away a Gaussian looks like a point, however wide it is. So a distant one is widened until T
is within the fit, and there is no asymptote to select. Each takes one inverse root, and no other division.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from math import pi

import numpy as np
from llvmlite import ir
from numpy.polynomial import Chebyshev, Polynomial, chebyshev
from scipy.special import hyp1f1

from spamm_tdscf.kernels.simd.lanes import LOOKUP, Lanes, Vec

TABLES = {32: (1.3, 6), 64: (2.5, 14)}  # by precision: the length of a table's intervals, and the degree
LONG_TABLES, LONG_FROM = {32: (1.75, 7), 64: (3.0, 16)}, 6  # high orders meet their asymptotes later
HIGHEST_WITHOUT_TABLE = 4  # beyond this order, one polynomial would round to more than 1e-6


def _scaled_boys(order: int, t: np.ndarray | float) -> np.ndarray:
    return hyp1f1(order + 0.5, order + 1.5, -t) * (-2) ** order / ((order + 0.5) * pi**0.5)


def _horner(coefficients: Sequence[Vec], x: Vec) -> Vec:
    """Even and odd powers apart, which halves the chain of dependent instructions."""
    square, halves = x * x, []
    for part in (coefficients[0::2], coefficients[1::2]):
        halves.append(part[-1])
        for c in reversed(part[:-1]):
            halves[-1] = halves[-1] * square + c
    return halves[0] + halves[1] * x


class Form(ABC):
    """f_n = root^(2 n + 1) g_n(x), where root = 1 / sqrt(width + mixing r^2) and x = r^2 root^2."""

    mixing: float
    longest: float  # T

    def __init__(self, v: Lanes, order: int) -> None:
        self.v, self.order = v, order

    def argument(self, r_squared: Vec, width: Vec) -> tuple[Vec, Vec]:
        """x and root"""
        width = self.v.select(self.is_near(r_squared, width), width, r_squared * (1 / self.longest))
        root = self.v.inverse_root(width + r_squared * self.mixing if self.mixing else width)
        return r_squared * root * root, root

    def is_near(self, r_squared: Vec, width: Vec) -> ir.Value:
        return self.v.less(r_squared * (1 / self.longest), width)

    def far_factors(self) -> list[Vec]:
        """Each g_n, where no lane is near."""
        return [self.v.constant(float(self._exact(n, self.longest))) for n in range(self.order + 1)]

    @abstractmethod
    def factors(self, x: Vec) -> list[Vec]:
        """Each g_n. The highest is fitted, and the others follow by the downward recursion."""

    def _exact(self, n: int, t: np.ndarray | float) -> np.ndarray:
        return _scaled_boys(n, t) * (1 + self.mixing * t) ** (n + 0.5)

    def _downwards(self, top: Vec, x: Vec, decays: Iterable[Vec]) -> list[Vec]:
        g = [top]
        for n, decay in zip(reversed(range(self.order)), decays):
            g.insert(0, (decay - x * g[0]) * (1 / (2 * n + 1)) if n else decay - x * g[0])
        return g


def with_powers(factors: Iterable[Vec], first: Vec, ratio: Vec) -> list[Vec]:
    """g_n times first * ratio^n."""
    found = []
    for value in factors:
        found.append(value * first)
        first = first * ratio
    return found


class _Tabulated(Form):
    """A polynomial for each interval of T, with as many intervals as stay in registers."""

    def __init__(self, v: Lanes, order: int) -> None:
        super().__init__(v, order)
        self.step, self.degree = (TABLES if order < LONG_FROM else LONG_TABLES)[v.bits]
        self.mixing, self.longest = 0.0, self.step * (LOOKUP - 0.1)

    def factors(self, x: Vec) -> list[Vec]:
        v, step = self.v, self.step
        points = chebyshev.chebpts1(self.degree + 1)[:, None] * step / 2
        middles, position = (np.arange(LOOKUP) + 0.5) * step, x * (1 / step) - 0.5
        nearest = v.call("rint", position)
        tables = [*self._fit(self._exact(self.order, middles + points)), np.exp(-middles) * 2 / pi**0.5]
        (*coefficients, decay), rest = v.lookup(tables, v.whole(nearest)), position - nearest
        decay = decay * _horner([v.constant(c) for c in self._fit(np.exp(-points))[:, 0]], rest)
        decays = (decay * (-2) ** n for n in reversed(range(self.order)))
        return self._downwards(_horner(coefficients, rest), x, decays)

    @staticmethod
    def _fit(values: np.ndarray) -> np.ndarray:
        """Coefficients on [-1/2, 1/2], lowest first, from each column's values at the Chebyshev points."""
        size = len(values)
        basis = np.array([np.pad(chebyshev.cheb2poly(row), (0, size))[:size] for row in np.eye(size)])
        series = np.linalg.solve(chebyshev.chebvander(chebyshev.chebpts1(size), size - 1), values)
        return 2.0 ** np.arange(size)[:, None] * (basis.T @ series)


class _Mapped(Form):
    """One polynomial for all T, in x = T / (1 + mixing T). Without AVX-512 that is cheaper than a table."""

    mixing = 1 / 12  # needs the lowest degrees
    ORIGIN = 0.78  # of the largest x; g_n is smallest out there, so powers about the middle would round more

    def __init__(self, v: Lanes, order: int) -> None:
        super().__init__(v, order)
        self.longest = 15.0 + order
        self.largest = self.longest / (1 + self.mixing * self.longest)
        self.origin = float(np.float32(self.ORIGIN * self.largest))

    def factors(self, x: Vec) -> list[Vec]:
        order, rest = self.order, x - self.origin

        def decay(t: np.ndarray) -> np.ndarray:
            return 2 / pi**0.5 * (-2) ** (order - 1) * np.exp(-t) * (1 + self.mixing * t) ** (order - 0.5)

        top = _horner(self._fit(lambda t: self._exact(order, t), order, 9 + order), rest)
        decays = [_horner(self._fit(decay, order - 1, 10 + (order + 1) // 2), rest)] if order else []
        while len(decays) < order:
            decays.append(decays[-1] * (x * (self.mixing / 2) - 0.5))
        return self._downwards(top, x, decays)

    def _fit(self, function: Callable[[np.ndarray], np.ndarray], n: int, degree: int) -> list[Vec]:
        """Of a function of T, with errors that are relative to g_n."""
        x = (chebyshev.chebpts1(8 * degree) + 1) * self.largest / 2
        t, rest = x / (1 - self.mixing * x), x - self.origin
        series = Chebyshev.fit(rest, function(t), degree, w=1 / abs(self._exact(n, t)))
        return [self.v.constant(c) for c in np.asarray(series.convert(kind=Polynomial).coef, float)]


def potential(v: Lanes, order: int) -> Form:
    """The fastest form for these lanes."""
    tabulated = v.avx512 or v.bits == 64 or order > HIGHEST_WITHOUT_TABLE
    return _Tabulated(v, order) if tabulated else _Mapped(v, order)
