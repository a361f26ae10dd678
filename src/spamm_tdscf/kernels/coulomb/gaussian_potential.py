"""The potential erf(r / sqrt(width)) / r of a Gaussian and its radial derivatives, as SIMD code.

From far enough away a Gaussian looks like a point, however wide it is. So a distant one is widened until the
argument T of the Boys function is within the table, and there is no asymptote, branch or selection.
"""

from math import pi

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import hyp1f1

from spamm_tdscf.kernels.simd.lanes import LOOKUP, Lanes, Vec

FITS = {32: (1.3, 6), 64: (2.4, 12)}  # by precision: the length of the table's intervals, and the degree


def _fit(values: np.ndarray) -> np.ndarray:
    """Coefficients on [-1/2, 1/2], lowest first, from each column's values at the Chebyshev points."""
    size = len(values)
    basis = np.array([np.pad(chebyshev.cheb2poly(row), (0, size))[:size] for row in np.eye(size)])
    series = np.linalg.solve(chebyshev.chebvander(chebyshev.chebpts1(size), size - 1), values)
    return 2.0 ** np.arange(size)[:, None] * (basis.T @ series)


def _polynomial(coefficients: list[Vec], x: Vec) -> Vec:
    value = coefficients[-1]
    for c in reversed(coefficients[:-1]):
        value = value * x + c
    return value


def boys_argument(v: Lanes, r_squared: Vec, width: Vec) -> tuple[Vec, Vec]:
    """T, and the root of the exponent."""
    least = r_squared * (1 / (FITS[v.bits][0] * (LOOKUP - 0.1)))
    root = v.inverse_root(v.select(v.less(least, width), width, least))
    return r_squared * root * root, root


def gaussian_seeds(v: Lanes, t: Vec, root: Vec, order: int) -> list[Vec]:
    """f_0 to f_order, where f_0 is the potential and d f_n / dx = x f_(n + 1)."""
    step, degree = FITS[v.bits]
    points, middles = chebyshev.chebpts1(degree + 1)[:, None] * step / 2, (np.arange(LOOKUP) + 0.5) * step
    position = t * (1 / step) - 0.5
    nearest = v.call("rint", position)
    interval, x = v.whole(nearest), position - nearest
    # f_n is root * alpha^n * g_n, where g_n = 2 / sqrt(pi) * (-2)^n * F_n(T).
    top = hyp1f1(order + 0.5, order + 1.5, -(middles + points)) * (-2) ** order / ((order + 0.5) * pi**0.5)
    *coefficients, decay = v.lookup([*_fit(top), np.exp(-middles) * 2 / pi**0.5], interval)
    g = [_polynomial(coefficients, x)]
    if order:
        decay = decay * _polynomial([v.constant(c) for c in _fit(np.exp(-points))[:, 0]], x)
        for n in reversed(range(order)):
            g.insert(0, (decay * (-2) ** n - t * g[0]) * (1 / (2 * n + 1)) if n else decay - t * g[0])
    seeds, alpha = [], root * root
    for value in g:
        seeds.append(value * root)
        root = root * alpha
    return seeds
