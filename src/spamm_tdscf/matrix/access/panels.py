"""Panels: some rows of several matrices, as far as they reach, and room for a kernel's result on each."""

import math
import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from spamm_tdscf.kernels.arrays import LEAF
from spamm_tdscf.kernels.exchange import onx
from spamm_tdscf.kernels.exchange.panels import load_densities
from spamm_tdscf.kernels.matrix.accumulation import transpose_in_place
from spamm_tdscf.kernels.matrix.leaf_simd import transpose_leaf
from spamm_tdscf.kernels.matrix.leafwise import AREA, leaf_norms
from spamm_tdscf.matrix.access.running_sum import Addends
from spamm_tdscf.matrix.distribution.halo import Halo, Wish
from spamm_tdscf.matrix.layout import runs
from spamm_tdscf.matrix.pool import address, addresses, distinct_keys, leaf_count
from spamm_tdscf.matrix.spamm import SpammMatrix


class Coupling:
    """Blocks of indices, `starts[k]:starts[k + 1]`, and the `pairs` of them that a kernel needs together."""

    def __init__(self, starts: np.ndarray, pairs: np.ndarray) -> None:
        self.starts = starts
        self.ends = _end_leaves(starts)
        ends, size = self.ends[pairs].reshape(-1, 4), self.ends[-1, 1] + 1
        keys = np.unique(ends[:, :, None] * size + ends[:, None])
        rows, self._joined = np.divmod(keys, size)  # the leaves that share a block or a pair
        self._joined_start = rows.searchsorted(np.arange(size + 1))
        self._first_block = self.ends[:, 0].searchsorted(np.arange(size + 1))

    def joined_to(self, leaves: np.ndarray) -> np.ndarray:
        return np.unique(self._joined[_entries(self._joined_start, leaves)])

    def blocks_beginning_in(self, leaves: np.ndarray) -> np.ndarray:
        return _entries(self._first_block, leaves)


class Panel(NamedTuple):
    view: onx.Panel  # what the kernel takes
    columns: np.ndarray  # the leaf columns
    room: np.ndarray  # the view's, which has it as words so that one compiled kernel serves both precisions

    @property
    def width(self) -> int:
        return len(self.columns) * LEAF

    def results(self, tau: float, mirrored: bool) -> list[Addends]:
        """What the kernel has added for each matrix, filtered at tau. It stays in the panel's room.

        With `mirrored`, the result for every second matrix is transposed, and belongs to the one before.
        """
        view = self.view
        norms, (column, row) = np.empty((view.used[0], len(view.results))), np.nonzero(view.results[0])
        leaf_norms(address(self.room), norms.ravel(), 0, norms.size)
        order = view.results[0, column, row].argsort()
        rows, cols = view.row_leaves[row[order]], self.columns[column[order]]
        places = addresses(self.room[: len(norms)].reshape(-1, AREA)).reshape(norms.shape) * ~(norms <= tau)
        if not mirrored:
            return [Addends(rows << 32 | cols, places)]
        plain, turned = places[:, ::2], places[:, 1::2]
        transpose_in_place(transpose_leaf(8 * self.room.itemsize), turned[turned != 0])
        return [Addends(rows << 32 | cols, plain), Addends(cols << 32 | rows, turned)]


class Panels:
    """Cuts panels from `uniform` matrices of one shape. A thread may use only the last one that it has cut.

    `room(count)` gives a flat, aligned array in the precision of the results. `halos` has more rows
    of each matrix, or of none.
    """

    def __init__(
        self,
        matrices: Sequence[SpammMatrix],
        coupling: Coupling,
        room: Callable[[int], np.ndarray],
        halos: Sequence[SpammMatrix] = (),
    ) -> None:
        self._matrices, self._coupling, self._room = matrices, coupling, room
        self._parts = [*enumerate(matrices), *enumerate(halos)]  # kept alive, for the table of addresses
        self._arrays = [(n, (*m.by_rows(), m.norms, m._stored.addresses())) for n, m in self._parts]
        self._table = np.array([(n, *(x.ctypes.data for x in arrays)) for n, arrays in self._arrays])
        self._zero_leaf = np.zeros((LEAF, LEAF))
        height, width = map(leaf_count, matrices[0].shape)
        self._places = _Places(width)
        rows, self._cols, self._norms = _largest_norms([m for _, m in self._parts])
        self._start, peaks = rows.searchsorted(np.arange(height + 1)), np.zeros(height)
        np.maximum.at(peaks, rows, self._norms)
        self.row_bounds = peaks[coupling.ends].max(1)  # no element in a block's rows is larger

    def cut(
        self,
        blocks: np.ndarray,
        weights: np.ndarray,
        strong: float,
        faint: float,
        chosen: slice = slice(None),
    ) -> Panel | None:
        """The rows of these sorted blocks, or None if no element times its block's weight is `strong`.

        The columns are those with such elements, and all that are coupled to them. Within them, elements
        count from `faint` up. The work depends on their number alone, not on the size of the matrices.
        All matrices set the panel's reach and largest elements, but only the `chosen` ones are in it.
        """
        rows, place = distinct_keys(self._coupling.ends[blocks].ravel())
        row_weights = np.zeros(len(rows))
        np.maximum.at(row_weights, place, weights.repeat(2))
        columns = self._reach(rows, strong / row_weights)
        if not len(columns):
            return None
        shape = (len(self._matrices[chosen]), len(columns), len(rows))
        column_leaf, begun = self._places.of(columns), self._coupling.blocks_beginning_in(columns)
        room = self._room(math.prod(shape) * AREA).reshape(-1, shape[0], AREA)
        view = onx.Panel(
            blocks,
            rows,
            begun[column_leaf[self._coupling.ends[begun, 1]] >= 0],
            column_leaf,
            np.zeros((len(blocks), len(columns) * LEAF), np.float32),
            np.full((len(self._matrices), *shape[1:]), self._zero_leaf.ctypes.data, np.int64),
            np.zeros(shape, np.int64),
            room.view(np.int32),
            np.zeros(1, np.int64),
        )
        load_densities(self._table, self._coupling.starts, faint / row_weights, view)
        return Panel(view._replace(densities=view.densities[chosen]), columns, room)

    def _reach(self, rows: np.ndarray, floors: np.ndarray) -> np.ndarray:
        entries, counts = _entries(self._start, rows), self._start[rows + 1] - self._start[rows]
        strong = entries[self._norms[entries] > floors.repeat(counts)]
        return self._coupling.joined_to(np.unique(self._cols[strong]))


def _largest_norms(matrices: Sequence[SpammMatrix]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sorted rows and columns at which any of the matrices has a leaf, and the largest norm at each."""
    keys, place = distinct_keys(np.concatenate([m._stored.keys for m in matrices]))
    norms = np.zeros(len(keys))
    np.maximum.at(norms, place, np.concatenate([m.norms for m in matrices]))
    return *np.divmod(keys, 1 << 32), norms


class _Places(threading.local):
    """Each thread's table of every leaf column's place in its panel, or -1. Only what changes is written."""

    def __init__(self, size: int) -> None:
        self._table, self._columns = np.full(size, -1), np.empty(0, np.int64)

    def of(self, columns: np.ndarray) -> np.ndarray:
        self._table[self._columns] = -1
        self._table[columns], self._columns = np.arange(len(columns)), columns
        return self._table


def halos_of(matrices: Sequence[SpammMatrix], starts: np.ndarray, floors: np.ndarray) -> list[SpammMatrix]:
    """Of other ranks' rows, the leaves that reach the floor of a block of rows in them."""
    wishes, heights = [Wish.of_rows(_by_leaf(starts, floors))] * len(matrices), [m.shape[0] for m in matrices]
    halo = Halo(matrices[0].team, [m._stored for m in matrices], heights, wishes, whole=True)
    return [SpammMatrix(stored, m.shape) for stored, m in zip(halo.leaves(), matrices)]


def blocks_reached(matrices: Sequence[SpammMatrix], starts: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """For each block of columns, whether it lies in a leaf that reaches the floor of a block of its rows."""
    by_leaf, reached = _by_leaf(starts, floors), np.zeros(leaf_count(starts[-1]), bool)
    for matrix in matrices:
        reached[matrix.cols[~(matrix.norms < by_leaf[matrix.rows])]] = True
    return reached[_end_leaves(starts)].any(1)


def _end_leaves(starts: np.ndarray) -> np.ndarray:
    """Each block's first and last leaf."""
    return np.column_stack([starts[:-1], starts[1:] - 1]) // LEAF


def _by_leaf(starts: np.ndarray, floors: np.ndarray) -> np.ndarray:
    lowest = np.full(leaf_count(starts[-1]), np.inf)
    np.minimum.at(lowest, _end_leaves(starts), floors[:, None])
    return lowest


def _entries(start: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Those of some rows in a compressed table."""
    return runs(start[rows], start[rows + 1] - start[rows])
