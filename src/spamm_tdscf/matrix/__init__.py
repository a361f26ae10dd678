"""Quadtree matrices with a sparse approximate multiply, and functions of them."""

from spamm_tdscf.matrix.functions.exponential import exponential
from spamm_tdscf.matrix.functions.inverse_root import inverse_root
from spamm_tdscf.matrix.functions.purify import NoGapError, purify
from spamm_tdscf.matrix.functions.spectrum import Spectrum, extreme_eigenvalues, spectral_bounds
from spamm_tdscf.matrix.spamm import SpammMatrix, combine, gram, products

__all__ = [
    "NoGapError",
    "SpammMatrix",
    "Spectrum",
    "combine",
    "exponential",
    "extreme_eigenvalues",
    "gram",
    "inverse_root",
    "products",
    "purify",
    "spectral_bounds",
]
