"""A fixed, symmetric pattern of blocks, on which kernels read and write the values of matrices."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from spamm_tdscf.kernels.arrays import LEAF
from spamm_tdscf.kernels.integrals.shell_blocks import LeafPattern, leaf_pattern
from spamm_tdscf.matrix.pool import leaf_count
from spamm_tdscf.matrix.spamm import SpammMatrix
from spamm_tdscf.runtime import budget


class Pattern:
    """Values on a pattern are an array that only it and kernels can read; kernels find a block by `index`."""

    def __init__(self, keys: np.ndarray, size: int) -> None:
        """`keys` are those of the leaves, sorted."""
        self._keys, self._shape = keys, (size, size)
        rows, cols = np.divmod(keys, 1 << 32)
        self._mirror = keys.searchsorted(cols << 32 | rows)
        self.index = LeafPattern(rows.searchsorted(np.arange(leaf_count(size) + 1)), rows, cols)

    @classmethod
    def of_blocks(cls, starts: np.ndarray, pairs: np.ndarray) -> "Pattern":
        """The blocks (a, b) and (b, a) of all `pairs`, where a has the indices `starts[a]:starts[a + 1]`."""
        _, rows, cols = leaf_pattern(starts, pairs)
        return cls(rows << 32 | cols, int(starts[-1]))

    def zeros(self, dtype: DTypeLike = np.float64, stack: Sequence[int] = ()) -> np.ndarray:
        """The values of a zero matrix, or of a stack of them along the leading axes."""
        shape = (*stack, len(self._keys), LEAF, LEAF)
        budget.require(math.prod(shape) * np.dtype(dtype).itemsize)
        return np.zeros(shape, dtype)

    def values(self, matrix: SpammMatrix, factor: float = 1.0, dtype: DTypeLike = np.float64) -> np.ndarray:
        """Those of factor * matrix. What lies outside the pattern is left out."""
        values, given = self.zeros(dtype), matrix.rows << 32 | matrix.cols
        _, ours, theirs = np.intersect1d(self._keys, given, assume_unique=True, return_indices=True)
        values[ours] = matrix.leaves[theirs] if factor == 1 else factor * matrix.leaves[theirs]
        return values

    def add_transpose(self, values: np.ndarray) -> np.ndarray:
        """Turn the values of M into those of M + M^T, in place."""
        values += values[self._mirror].swapaxes(1, 2)
        return values

    def matrix(self, values: np.ndarray, tau: float = 0) -> SpammMatrix:
        """A matrix with a copy of the values, filtered at tau."""
        return SpammMatrix.from_leaves(self.index.rows, self.index.cols, values, self._shape, tau)
