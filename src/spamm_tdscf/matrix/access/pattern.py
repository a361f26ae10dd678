"""A fixed, symmetric pattern of blocks, on which kernels read and write the values of matrices."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from spamm_tdscf.kernels.arrays import LEAF
from spamm_tdscf.kernels.integrals.shell_blocks import LeafPattern, leaf_pattern
from spamm_tdscf.matrix.distribution.halo import Halo, Wish
from spamm_tdscf.matrix.pool import Stored, addresses, leaf_count, room_for, spans
from spamm_tdscf.matrix.spamm import SpammMatrix
from spamm_tdscf.matrix.summed import summed
from spamm_tdscf.matrix.sums import copy_leaves, transposed
from spamm_tdscf.runtime.threads import for_each


class Pattern:
    """Values on a pattern are an array that only it and kernels can read; kernels find a block by `index`.

    Each rank has a pattern of its own, which reaches into the others' rows.
    """

    def __init__(self, keys: np.ndarray, size: int) -> None:
        """`keys` are those of the leaves, sorted."""
        self._keys, self._shape = keys, (size, size)
        rows, cols = np.divmod(keys, 1 << 32)
        self._mirror = keys.searchsorted(cols << 32 | rows)
        self.nbytes = 8 * LEAF**2 * len(keys)  # of one matrix's values in float64
        self.index = LeafPattern(rows.searchsorted(np.arange(leaf_count(size) + 1)), rows, cols)

    @classmethod
    def of_blocks(cls, starts: np.ndarray, pairs: np.ndarray) -> "Pattern":
        """The blocks (a, b) and (b, a) of all `pairs`, where a has the indices `starts[a]:starts[a + 1]`."""
        _, rows, cols = leaf_pattern(starts, pairs)
        return cls(rows << 32 | cols, int(starts[-1]))

    def zeros(self, dtype: DTypeLike = np.float64, stack: Sequence[int] = ()) -> np.ndarray:
        """The values of a zero matrix, or of a stack of them along the leading axes."""
        values = room_for(math.prod(stack) * len(self._keys), dtype)
        for_each(lambda span: values[span].fill(0), spans(len(values)))
        return values.reshape(*stack, len(self._keys), LEAF, LEAF)

    def values(self, matrix: SpammMatrix, factor: float = 1.0, dtype: DTypeLike = np.float64) -> np.ndarray:
        """Those of factor * matrix. What lies outside the pattern is left out."""
        matrix, values = matrix.here(), self.zeros(dtype)
        halo = Halo(matrix.team, [matrix._stored], self._shape[:1], [Wish(self._keys)], whole=True)
        for part in (matrix._stored, *halo.leaves()):
            places = self._keys.searchsorted(part.keys)
            inside = np.append(self._keys, -1)[places] == part.keys
            copy_leaves(addresses(values)[places[inside]], part.addresses()[inside], factor)
        return values

    def largest(self, values: np.ndarray) -> np.ndarray:
        """The largest absolute value in each of its blocks."""

        def of(span: slice) -> np.ndarray:
            return np.maximum(values[span].max((1, 2), initial=0), -values[span].min((1, 2), initial=0))

        return np.concatenate(for_each(of, spans(len(values))))

    def add_transpose(self, values: np.ndarray) -> np.ndarray:
        """Turn the values of M into those of M + M^T, in place."""
        mirrors = transposed(values)
        copy_leaves(addresses(values), addresses(mirrors)[self._mirror], add=True)
        return values

    def matrix(self, values: np.ndarray, tau: float = 0) -> SpammMatrix:
        """The sum of all ranks' values, filtered at tau."""
        return summed([Stored(self._keys, values, np.full(len(values), np.inf))], self._shape, tau=tau)
