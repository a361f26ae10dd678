"""The exponential of a symmetric matrix without positive eigenvalues."""

import math

from spamm_tdscf.matrix.functions.spectrum import spectral_bounds
from spamm_tdscf.matrix.spamm import CULLING, SpammMatrix, combine, products
from spamm_tdscf.runtime import ledger

SMALLEST_RADIUS = 1e-3  # keeps the logarithm finite for an exponent of zero
ROUNDING = 1e-17  # float64 cannot see a smaller term of the series


@ledger.activity("algebra")
def exponential(exponent: SpammMatrix, tau: float, lowest: float | None = None) -> SpammMatrix:
    """By scaling and squaring, with errors of the order of tau. No eigenvalue is below `lowest`."""
    radius = max(-(spectral_bounds(exponent)[0] if lowest is None else lowest), SMALLEST_RADIUS)
    squarings = max(0, math.ceil(math.log2(radius)))
    drop, centre = tau / 2**squarings, radius / 2 ** (squarings + 1)  # each squaring doubles the error
    one = SpammMatrix.identity(exponent.shape[0], exponent.dtype)
    x = combine([0.5**squarings, centre], [exponent, one], drop)
    degree = 1
    while centre ** (degree + 1) / math.factorial(degree + 1) > max(drop, ROUNDING):
        degree += 1
    taylor = [math.exp(-centre) / math.factorial(n) for n in range(degree + 1)]
    result = combine(taylor[-2:], [one, x])
    for coefficient in reversed(taylor[:-2]):
        result = products([(coefficient, one, one), (1.0, x, result)], drop * CULLING, drop, symmetric=True)
    for _ in range(squarings):
        drop *= 2
        result = products([(1.0, result, result)], drop * CULLING, drop, symmetric=True)
    return result
