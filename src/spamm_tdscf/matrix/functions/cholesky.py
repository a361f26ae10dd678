"""A rough pivoted Cholesky factor of a projector.

Pivots are taken in sweeps, each down to a lower level. Within a sweep the ranks take turns, since a column
depends on those before it, and each hands its new columns to the ranks whose rows they reach.
"""

import numpy as np

from spamm_tdscf.errors import ConvergenceError
from spamm_tdscf.kernels.arrays import LEAF
from spamm_tdscf.kernels.matrix.cholesky import Columns, link_segments, take_pivots
from spamm_tdscf.matrix.distribution.rows import by_other_holder, own_rows
from spamm_tdscf.matrix.pool import Stored, leaf_count
from spamm_tdscf.matrix.spamm import SpammMatrix, combine
from spamm_tdscf.matrix.summed import summed
from spamm_tdscf.runtime import ledger

ROUGH = 3e-4  # the threshold while the orbitals are being chosen
PROJECTOR_TAU = ROUGH / 10  # finer, since each orbital inherits the errors of those before it
PIVOT_SHARE = 0.85  # of the largest diagonal element; insisting on the largest would need a heap
SMALLEST_PIVOT = 1e-4  # below this the remainder is the noise of truncation
FOREIGN = -1  # in place of the pivot of another rank's column

Gift = tuple[np.ndarray, np.ndarray, np.ndarray]  # each column's number of segments, their leaves and values


def cholesky_rows(projector: SpammMatrix, rank: int) -> SpammMatrix:
    """The factor's `rank` columns as rows, in the order of their pivots."""
    factor, found = _Factor(projector, rank), 0
    team, level = factor.single.team, factor.diagonal.max()
    while found < rank and level > SMALLEST_PIVOT:
        level *= PIVOT_SHARE
        for turn in np.flatnonzero(team.collect(factor.has_pivots(level))):
            before = factor.count
            if turn == team.rank:
                factor.sweep(level, rank - found)
            found += int(team.collect(factor.count - before).sum())
            for gift in filter(None, team.swap(factor.gifts(before))):
                factor.adopt(*gift)
    if found < rank:
        raise ConvergenceError(f"the density holds {found} occupied orbitals where {rank} are expected")
    return factor.rows(rank)


class _Factor:
    """The `count` columns that reach this rank's rows."""

    def __init__(self, projector: SpammMatrix, rank: int) -> None:
        self.single, self.size = combine([1.0], [projector], PROJECTOR_TAU, np.float32), projector.shape[0]
        self.diagonal, self.count = np.pad(projector.diagonal(), (0, -self.size % LEAF)), 0
        own = own_rows(self.size)
        self.own = slice(LEAF * own.start, LEAF * own.stop)
        segments = np.empty((0, LEAF), np.float32), np.empty((0, 3), np.int64)
        newest = np.full(leaf_count(self.size), -1)
        self.columns = Columns(*segments, newest, np.zeros(rank + 1, np.int64), np.full(rank, FOREIGN))

    def has_pivots(self, level: float) -> bool:
        return bool((self.diagonal[self.own] >= level).any())

    @ledger.phase("pivoting")
    def sweep(self, level: float, most: int) -> None:
        pivot, last, single = self.own.start, self.count + most, self.single
        while pivot < self.own.stop:
            self._reserve(len(self.columns.newest))
            progress = pivot, self.own.stop, self.count, last
            pivot, self.count = take_pivots(
                single.by_rows(), single.leaves, self.diagonal, self.columns, progress, (float(level), ROUGH)
            )

    def gifts(self, since: int) -> list[Gift | None]:
        """For each other rank, the columns from `since` on that reach its rows."""
        team, new = self.single.team, slice(*self.columns.first[[since, self.count]])
        values, (column, leaf, _) = self.columns.values[new], self.columns.links[new].T
        gifts: list[Gift | None] = [None] * team.size
        for rank, places in by_other_holder(team, self.size, leaf).items():
            chosen = np.isin(column, column[places])
            gifts[rank] = np.unique(column[chosen], return_counts=True)[1], leaf[chosen], values[chosen]
        return gifts

    def adopt(self, lengths: np.ndarray, leaves: np.ndarray, values: np.ndarray) -> None:
        self._reserve(len(values))
        columns, numbers = self.columns, self.count + np.arange(len(lengths))
        begin = int(columns.first[self.count])
        new = slice(begin, begin + len(values))
        columns.values[new], columns.links[new, 0], columns.links[new, 1] = (
            values,
            numbers.repeat(lengths),
            leaves,
        )
        columns.first[numbers + 1], self.count = begin + lengths.cumsum(), self.count + len(lengths)
        link_segments(self.diagonal, columns, new.start, new.stop)

    def rows(self, rank: int) -> SpammMatrix:
        used, pivots = self.columns.first[self.count], self.columns.pivots
        before = (
            self.single.team.sum(np.bincount(pivots[pivots != FOREIGN], minlength=self.size)).cumsum() - 1
        )
        column, leaf, _ = self.columns.links[:used].T
        own = pivots[column] != FOREIGN
        row = before[pivots[column[own]]]
        keys, place = np.unique(row // LEAF << 32 | leaf[own], return_inverse=True)
        leaves = np.zeros((len(keys), LEAF, LEAF), np.float32)
        leaves[place, row % LEAF] = self.columns.values[:used][own]
        return summed([Stored(keys, leaves, np.full(len(keys), np.inf))], (rank, self.size), tau=ROUGH)

    def _reserve(self, segments: int) -> None:
        values, links, *_ = self.columns
        if (needed := self.columns.first[self.count] + segments) > len(values):
            more = (0, 2 * needed - len(values)), (0, 0)
            self.columns = self.columns._replace(values=np.pad(values, more), links=np.pad(links, more))
