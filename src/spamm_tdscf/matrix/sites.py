"""Element-wise work on square matrices that depends on where the two functions sit."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from spamm_tdscf.kernels.arrays import LEAF
from spamm_tdscf.kernels.matrix.pair_weights import add_short_range_potentials, add_squares, times_coulomb_law
from spamm_tdscf.matrix.distribution.rows import own_rows, row_ends
from spamm_tdscf.matrix.pool import spans
from spamm_tdscf.matrix.spamm import SpammMatrix, combine
from spamm_tdscf.runtime import ledger, ranks
from spamm_tdscf.runtime.threads import for_each


class Sites:
    """A blob of charge for each row and column. Two meet by the law 1 / sqrt(distance^2 + their widths).

    In `times_law` alone, the distance has a fourth coordinate: the blobs' `lifts`.
    """

    def __init__(self, positions: np.ndarray, widths: np.ndarray, lifts: np.ndarray) -> None:
        self.size, table = len(positions), np.column_stack([positions, widths, lifts])
        table = np.pad(table, ((0, -self.size % LEAF), (0, 0)), mode="edge")
        self._table = np.ascontiguousarray(table.reshape(-1, LEAF, 5).swapaxes(1, 2), np.float32)

    @ledger.activity("algebra")
    def times_law(self, x: SpammMatrix, full: float, blurred: float, blur: float) -> SpammMatrix:
        """Each element times `full` laws, plus `blurred` laws with `blur` added to the widths."""
        given, leaves, shares = x.leaves, x.empty_leaves(), np.array([full, blurred, blur], np.float32)

        def weigh(part: slice) -> None:
            times_coulomb_law(given[part], x.rows[part], x.cols[part], self._table, shares, leaves[part])

        for_each(weigh, spans(len(leaves)))
        return x.with_leaves(leaves)

    def short_range_law(
        self, reach: float, needed: np.ndarray | None = None
    ) -> Callable[[np.ndarray], np.ndarray]:
        """From the charges to their potentials, by the law cut off smoothly at `reach`.

        It may be zero but between the `needed` sites.
        """
        centres = self._table[:, :3].mean(-1, dtype=float)
        radius = np.linalg.norm(self._table[:, :3] - centres[..., None], axis=1).max(-1)
        i, j = KDTree(centres).query_pairs(reach + 2 * radius.max(), output_type="ndarray").T
        near = np.linalg.norm(centres[i] - centres[j], axis=1) < reach + radius[i] + radius[j]
        own = np.arange(len(centres))
        rows, cols = np.hstack([[own, own], [i[near], j[near]], [j[near], i[near]]])
        used = np.ones(len(own), bool) if needed is None else np.logical_or.reduceat(needed, own * LEAF)
        kept = used[rows] & used[cols]
        pairs = sparse.csr_array((kept[kept], (rows[kept], cols[kept])), (len(own),) * 2)
        lists = pairs.indptr.astype(np.int64), pairs.indices.astype(np.int64)

        @ledger.activity("algebra")
        def potentials(charges: np.ndarray) -> np.ndarray:
            given, out = np.zeros((2, len(own), LEAF), np.float32)
            given.ravel()[: self.size], team, held = charges, ranks.current(), own[own_rows(self.size)]
            tasks = [held[span] for span in spans(len(held), pairs.nnz // team.size)]
            for_each(lambda at: add_short_range_potentials(at, lists, self._table, reach, given, out), tasks)
            team.fill(row_ends(team, self.size), out)
            return out.ravel()[: self.size]

        return potentials

    def squares(self, x: SpammMatrix) -> tuple[np.ndarray, float]:
        """The squared elements summed by row and by column, and their sum times the distance squared."""
        sums = np.zeros((2, len(self._table), LEAF))
        moment = add_squares(x.leaves, x.rows, x.cols, self._table, sums)
        return x.team.sum(sums).reshape(2, -1)[:, : self.size], float(x.team.collect(moment).sum())


def column_squares(x: SpammMatrix) -> np.ndarray:
    """For each column, the sum of its squared elements."""
    return x.with_leaves(np.square(x.leaves)).T.apply(np.ones(x.shape[0]))


def column_dots(x: SpammMatrix, y: SpammMatrix) -> np.ndarray:
    """For each column, the sum of the products of their elements."""
    size = (y.norm() or 1.0) / (x.norm() or 1.0)  # or the smaller would be lost to rounding
    plus, minus = (column_squares(combine([size, sign], [x, y])) for sign in (1.0, -1.0))
    return (plus - minus) / (4 * size)


def row_means(rows: SpammMatrix, values: np.ndarray) -> np.ndarray:
    """For each row, the mean of `values` over the columns, weighted by its squared elements."""
    weights = rows.with_leaves(np.square(rows.leaves))
    return weights.apply(values) / weights.apply(np.ones(len(values)))
