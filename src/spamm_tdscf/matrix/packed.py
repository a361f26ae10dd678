"""A matrix that is only kept for later sums, in as few bits as its threshold needs."""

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
