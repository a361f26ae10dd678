"""Natural transition orbitals: the leading singular vectors of the amplitude X."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from spamm_tdscf.matrix import SpammMatrix, products
from spamm_tdscf.matrix.functions.spectrum import probe
from spamm_tdscf.matrix.spamm import CULLING

TOLERANCE = 1e-11  # far below the noise that splits equal weights, so that Lanczos finds each of them
KRYLOV_VECTORS = 40  # a long chain's weights lie close together


class NaturalOrbitals(NamedTuple):
    """Strongest first, with orbitals as columns. The normalised X sums sqrt(weight) hole electron^T."""

    weights: np.ndarray
    holes: np.ndarray
    electrons: np.ndarray


def singular_pairs(x: SpammMatrix, count: int, tau: float) -> NaturalOrbitals:
    """Over the rows and the columns of `x`. The weights of all pairs add up to 1."""
    size, cull, transposed = x.shape[0], CULLING * tau, x.T
    metric = products([(x.peak**-2, x, transposed)], cull, cull, symmetric=True)

    def shifted(vector: np.ndarray) -> np.ndarray:
        """ARPACK's tolerance is relative, hence the shift; and it cannot find all, hence one row of zeros."""
        return np.append(metric.apply(vector[:size]) + vector[:size], 0.0)

    operator = LinearOperator((size + 1, size + 1), shifted, dtype=float)
    vectors = min(max(2 * count + 1, KRYLOV_VECTORS), size + 1)
    holes = eigsh(operator, count, which="LA", v0=probe(size + 1), ncv=vectors, tol=TOLERANCE)[1][:size]
    images = np.column_stack([transposed.apply(hole) for hole in holes.T])
    electrons, values, turn = np.linalg.svd(images, full_matrices=False)
    return NaturalOrbitals((values / x.norm()) ** 2, holes @ turn.T, electrons)
