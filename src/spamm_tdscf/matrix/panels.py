"""Panels: some rows of several matrices, as far as they reach, and room for a kernel's result on each."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spamm_tdscf.kernels.arrays import LEAF
from spamm_tdscf.kernels.exchange import onx
from spamm_tdscf.matrix.pool import Stored
from spamm_tdscf.matrix.spamm import Shape, SpammMatrix


class Coupling:
    """Blocks of indices, `starts[k]:starts[k + 1]`, and the `pairs` of them that a kernel needs together."""

    def __init__(self, starts: np.ndarray, pairs: np.ndarray) -> None:
        self.starts = starts
        self.ends = np.column_stack([starts[:-1], starts[1:] - 1]) // LEAF  # a block's first and last leaf
        ends, size = self.ends[pairs].reshape(-1, 4), self.ends[-1, 1] + 1
        keys = np.unique(ends[:, :, None] * size + ends[:, None])
        # Joins the leaves that share a block or a pair.
        self.graph = sparse.csr_array((np.ones(len(keys)), np.divmod(keys, size)), shape=(size, size))


class Panel(NamedTuple):
    view: onx.Panel  # what the kernel takes
    columns: np.ndarray  # the leaf columns
    sums: np.ndarray  # (matrix, leaf column, leaf row, LEAF, LEAF), to which the kernel adds
    shape: Shape

    @property
    def width(self) -> int:
        return len(self.columns) * LEAF

    @property
    def n_strips(self) -> int:
        """The kernel moves the columns in this many strips."""
        return len(self.columns)

    def results(self, tau: float) -> list[SpammMatrix]:
        """A copy of what the kernel has added for each matrix, filtered at tau."""
        results = []
        for sums in self.sums:
            norms = np.sqrt(np.einsum("crij,crij->cr", sums, sums), dtype=float)
            column, row = np.nonzero(norms > tau)
            keys = self.view.row_leaves[row] << 32 | self.columns[column]
            results.append(SpammMatrix(Stored(keys, sums[column, row], norms[column, row]), self.shape))
        return results


class Panels:
    """Cuts panels from matrices of one shape. A thread may use only the last one that it has cut.

    `room(count)` gives the calling thread a flat, aligned array in the precision of the results.
    """

    def __init__(
        self, matrices: Sequence[SpammMatrix], coupling: Coupling, room: Callable[[int], np.ndarray]
    ) -> None:
        self._matrices, self._coupling, self._room = matrices, coupling, room
        self._by_rows = [(*m.by_rows(), m.norms[m.by_rows()[2]]) for m in matrices]
        self._zero_leaf = np.zeros((LEAF, LEAF))

    def cut(self, blocks: np.ndarray, floor: float) -> Panel | None:
        """The rows of these sorted blocks, or None if they have no elements above `floor`.

        The columns are those with such elements, and all that are coupled to them.
        """
        rows = np.unique(self._coupling.ends[blocks])
        columns = self._reach(rows, floor)
        if not len(columns):
            return None
        shape = (len(self._matrices), len(columns), len(rows))
        places = np.arange(np.prod(shape)).reshape(shape)
        sums = self._room(places.size * LEAF * LEAF).reshape(*shape, LEAF, LEAF)
        sums[:] = 0
        column_leaf = np.full(self._coupling.graph.shape[0], -1)
        column_leaf[columns] = np.arange(len(columns))
        view = onx.Panel(
            blocks,
            rows,
            np.flatnonzero((column_leaf[self._coupling.ends] >= 0).all(1)),
            column_leaf,
            np.zeros((len(blocks), len(columns) * LEAF), np.float32),
            np.full(shape, self._zero_leaf.ctypes.data, np.int64),
            sums.ctypes.data + places * sums.strides[2],
        )
        for n, (matrix, by_rows) in enumerate(zip(self._matrices, self._by_rows)):
            onx.load_density(*by_rows[:3], matrix.leaves, self._coupling.starts, n, view)
        return Panel(view, columns, sums, self._matrices[0].shape)

    def _reach(self, rows: np.ndarray, floor: float) -> np.ndarray:
        graph = self._coupling.graph
        connected, reached = np.zeros((2, graph.shape[0]), bool)
        for start, cols, _, norms in self._by_rows:
            onx.mark_columns(start, cols, norms, rows, floor, connected)
        start, cols = graph.indptr.astype(np.int64), graph.indices.astype(np.int64)
        onx.mark_columns(start, cols, graph.data, np.flatnonzero(connected), 0.0, reached)
        return np.flatnonzero(reached)
