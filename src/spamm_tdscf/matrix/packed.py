"""A matrix that is only kept for later sums, in as few bits as its threshold needs."""

from typing import Any, Self

import numpy as np

from spamm_tdscf.kernels.matrix.leafwise import AREA
from spamm_tdscf.kernels.matrix.packing import choose_widths, pack_leaves
from spamm_tdscf.matrix.pool import spans
from spamm_tdscf.matrix.spamm import SpammMatrix
from spamm_tdscf.runtime import ledger
from spamm_tdscf.runtime.threads import for_each

ROUNDING_SHARE = 0.2  # of the threshold: rounding touches every leaf, and dropping only the small ones


class PackedMatrix:
    """Each leaf as 8-bit or 16-bit multiples of its own `scales` entry, or as it was where that is zero.

    Most leaves of a decaying matrix are not far above the threshold. Only a `Stack` reads this form.
    """

    @ledger.activity("algebra")
    def __init__(self, matrix: SpammMatrix, tau: float) -> None:
        self.shape, self.dtype, self.n_leaves = matrix.shape, matrix.dtype, matrix.n_leaves
        self.keys, self.norms, self.scales = matrix._stored.keys, matrix.norms, np.empty(self.n_leaves)
        leaves, widths, tasks = (
            matrix.leaves.reshape(-1, AREA),
            np.empty(self.n_leaves, np.int64),
            spans(self.n_leaves),
        )
        error = ROUNDING_SHARE * tau
        for_each(lambda part: choose_widths(leaves[part], error, widths[part], self.scales[part]), tasks)
        self._bytes = np.empty(AREA * widths.sum(), np.uint8)
        self.addresses = self._bytes.ctypes.data + AREA * (widths.cumsum() - widths) + (widths == 1)
        for_each(lambda part: pack_leaves(leaves[part], self.addresses[part], self.scales[part]), tasks)

    @property
    def nbytes(self) -> int:
        return self._bytes.nbytes

    def to_arrays(self) -> dict[str, np.ndarray]:
        """What a file holds. The leaves are not copied."""
        form, offsets = np.array([*self.shape, self.dtype.itemsize]), self.addresses - self._bytes.ctypes.data
        return {
            "form": form,
            "index": np.array([self.keys, offsets]),
            "sizes": np.array([self.norms, self.scales]),
            "bytes": self._bytes,
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any]) -> Self:
        matrix, (rows, columns, width) = cls.__new__(cls), arrays["form"].tolist()
        matrix.shape, matrix.dtype, matrix._bytes = (rows, columns), np.dtype(f"f{width}"), arrays["bytes"]
        (matrix.keys, offsets), (matrix.norms, matrix.scales) = arrays["index"], arrays["sizes"]
        matrix.n_leaves, matrix.addresses = len(offsets), offsets + matrix._bytes.ctypes.data
        return matrix
