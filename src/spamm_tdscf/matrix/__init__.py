"""Quadtree matrices with a sparse approximate multiply, and functions of them.

A `SpammMatrix` is a quadtree of Frobenius norms over one aligned pool of 32 x 32 leaves. A product walks
the tree, skips sub-products by their norms, and runs the rest as register-tiled leaf products, grouped by
result leaf. A leaf product is a sum of 32 rank-one terms, and it skips the weakest of those too: far from
the diagonal, only a few functions of a leaf still carry weight. Between float64 matrices, the leaf products
too small for their rounding to reach the threshold run on copies in float32. Sums are made in float64 and
rounded once. Atoms are ordered by recursive bisection along principal axes, so the file's order and the
molecule's pose do not matter.

What is only kept for later sums, the solver's subspace and the DIIS history, is a `PackedMatrix`: each leaf
has 8 or 16 bits and a scale, where that keeps its error below a fifth of the threshold. A `Stack` forms
many combinations and dots of such matrices while the leaves of one place are in the cache. Steps wait
packed too, and become square matrices over the AOs only for their build, in blocks whose work space is
about 560 MB on two threads. That sets the response's peak: each density has itself, its transpose, its
result, and each thread's panel.

Integral kernels reach a matrix through arrays that their callers only pass on. One-electron and Coulomb
kernels read and write values on a fixed `Pattern` of blocks, and the quadrature sees those through windows.
Exchange cuts `Panels` of rows and adds its results, in place and in order, to `RunningSums`. Files hold
what `arrays.pieces_of` gives.
"""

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
