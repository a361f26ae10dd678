"""One pass over a window of quartets, task by task."""

import threading
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from queue import Empty, SimpleQueue
from typing import NamedTuple

import numpy as np

from spamm_tdscf.basis.pairs import ShellPairs
from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.fock.exact_exchange import ExactExchange
from spamm_tdscf.fock.exchange.batches import Batches, Task
from spamm_tdscf.fock.exchange.division import BY_SIDE, WORK
from spamm_tdscf.kernels.exchange import columns, onx, quartets
from spamm_tdscf.matrix import SpammMatrix
from spamm_tdscf.matrix.access.panels import Panel, Panels
from spamm_tdscf.matrix.access.running_sum import Addends
from spamm_tdscf.runtime import heap

PART_SHARE = 0.25  # of tau, for a task's leaves: several tasks add to each
BUFFER_GROWTH = 1.5  # spares a new buffer for each larger task; what is not touched takes no memory


class Window(NamedTuple):
    """The quartets whose Schwarz factors times density lie in (low, high], and their precision."""

    low: float
    high: float
    dtype: type


class Sides(NamedTuple):
    """This rank's rows of some matrices, and what it has of the others'.

    If they are `mirrored`, each density is followed by its transpose.
    """

    own: Sequence[SpammMatrix]
    halos: Sequence[SpammMatrix]
    mirrored: bool


class Done(NamedTuple):
    """A task's results, the memory in which those lie, and its counted work."""

    parts: list[Addends]
    room: np.ndarray | None
    counts: np.ndarray


class Tables:
    """What the kernels need of some pairs. That of each precision is made when it is first asked for."""

    def __init__(
        self, basis: Basis, pairs: ShellPairs, share: ExactExchange, sensitivity: np.ndarray
    ) -> None:
        self.pairs, self.batches = pairs, Batches(basis, pairs, sensitivity, share)
        self.records = records = cache(lambda dtype: [c.records.astype(dtype, copy=False) for c in pairs])
        self.routines = cache(lambda dtype: _routines(basis, pairs, records(dtype), share))
        self.largest = Counter[str]()  # of the work arrays so far, for one side


def _routines(
    basis: Basis, pairs: ShellPairs, records: list[np.ndarray], share: ExactExchange
) -> onx.Routines:
    dtype, shapes = records[0].dtype, [c.shapes for c in pairs]
    parts = quartets.Parts(bool(share.full), bool(share.long_range))
    plans = np.zeros((len(shapes), len(shapes), quartets.PLAN), np.int64)
    for bra, ket in zip(*np.tril_indices(len(shapes))):
        plans[bra, ket] = quartets.plan(shapes[bra], shapes[ket], 8 * dtype.itemsize, parts)
    rounded: np.ndarray = basis.shells.centre.astype(dtype)
    return onx.Routines(
        plans,
        np.array([own.ctypes.data for own in records], np.int64),
        np.hstack([rounded, basis.shells.centre - rounded]).astype(dtype),
        np.array([share.full, share.long_range, share.omega**-2 if share.long_range else 0], dtype),
        np.empty(0, np.int64),
        np.empty(0, np.int64),
    )


class Sweep:
    """One window of quartets for one set of densities."""

    def __init__(self, tables: Tables, sides: Sides, tau: float, window: Window) -> None:
        self.sides, self.tau, self.window, self.dtype = sides, tau, window, window.dtype
        self.batches, self.classes = tables.batches, tables.pairs
        self.records, self.width = tables.records(self.dtype), 64 // np.dtype(self.dtype).itemsize
        gather = [columns.gather(512 // self.width, 8 * side.dtype.itemsize) for side in sides.own]
        self.routines = tables.routines(self.dtype)._replace(
            gather=np.array(gather), scatter=np.full(len(gather), columns.scatter(512 // self.width))
        )
        sizes = _Sizes(tables.largest, len(sides.own), self.dtype)
        self.buffers, self.rooms = _Buffers(sizes), _Rooms(sizes)
        self.panels = Panels(sides.own, self.batches.coupling, self.rooms.take, sides.halos)
        self.largest_bound = float(self.batches.pairs.bound.max())
        self.partners = np.diff(self.batches.pairs.partner_start).sum(0)
        self.ket_vectors = max(np.diff(c.start).max() * c.records.shape[1] for c in self.classes)
        self.block = max(a.size + b.size for a, b in (c.shapes for c in self.classes))
        top = max(shape.top for c in self.classes for shape in c.shapes)
        self.work_vectors = quartets.work_vectors(quartets.layout_for(top))

    def run(self, job: tuple[Task, slice]) -> Done:
        """A task for some of the sides. All sides screen it, so its results do not depend on which."""
        (task, sides), counts, pairs = job, np.zeros(len(WORK), np.int64), self.batches.pairs
        strong, faint = (onx.ROUNDED_BOUND * x / self.largest_bound for x in (self.window.low, self.tau))
        task, shells, bounds = self.batches.above(task, self.panels.row_bounds, strong)
        if not len(shells) or (panel := self.panels.cut(shells, bounds, strong, faint, sides)) is None:
            return Done([], None, counts)
        scratch, routines = self._scratch(panel), self.routines._replace(gather=self.routines.gather[sides])
        for batches, records in zip(task, self.records):
            if len(batches):
                counts += onx.run_batches(
                    pairs, batches, records, routines, panel.view, scratch, self.tau, *self.window[:2]
                )
        if sides.start:  # the pairs and quartets are those that the first sides have counted
            counts *= BY_SIDE
        return Done(panel.results(PART_SHARE * self.tau, self.sides.mirrored), panel.room.base, counts)

    def _scratch(self, panel: Panel) -> onx.Scratch:
        slots, shells = panel.width, panel.view.column_shells
        bras = self.partners[shells].sum() + onx.BATCH + 1
        block, lanes = self.block, slots * len(panel.view.densities) * self.block * self.width
        return onx.Scratch(
            np.empty(slots, np.float32),
            np.empty(len(shells), np.int64),
            np.zeros(slots, np.uint8),
            np.empty((2, len(panel.columns), 2), np.int64),
            np.empty(bras, np.int32),
            np.zeros(len(self.classes) + 1, np.int64),
            np.empty((bras, quartets.BRA_ENTRY), np.int64),
            np.empty((bras, 2), self.dtype),
            np.empty(2 * block * self.width, np.int64),
            np.empty(block * self.width, np.int64),
            self.buffers.take("kets", (quartets.CENTRE + self.ket_vectors) * self.width).reshape(
                -1, self.width
            ),
            self.buffers.take("columns", lanes),
            self.buffers.take("sums", lanes),  # each scatter leaves them zero again
            self.buffers.take("work", self.work_vectors * self.width),
        )


class _Sizes:
    """Makes work arrays that later tasks will seldom outgrow, since each new page must be cleared."""

    def __init__(self, largest: Counter[str], sides: int, dtype: type) -> None:
        self._largest, self._sides, self._dtype = largest, sides, dtype

    def new(self, name: str, size: int) -> np.ndarray:
        """Zeros, at least `size` of them."""
        self._largest[name] = largest = max(self._largest[name], -(-size // self._sides))
        return heap.mapped(int(largest * self._sides * BUFFER_GROWTH), self._dtype)


class _Buffers(threading.local):
    """Each thread's arrays, kept from task to task: fresh pages cost more than small tasks."""

    def __init__(self, sizes: _Sizes) -> None:
        self.sizes, self.arrays = sizes, dict[str, np.ndarray]()

    def take(self, name: str, size: int) -> np.ndarray:
        """The aligned array of that name, which is zero when new."""
        if name not in self.arrays or len(self.arrays[name]) < size:
            self.arrays[name] = self.sizes.new(name, size)
        return self.arrays[name][:size]


class _Rooms:
    """The arrays for tasks' results. Each is used again once its results have been added up."""

    def __init__(self, sizes: _Sizes) -> None:
        self.sizes, self._free = sizes, SimpleQueue[np.ndarray]()

    def take(self, size: int) -> np.ndarray:
        with suppress(Empty):
            if len(room := self._free.get_nowait()) >= size:
                return room[:size]
        return self.sizes.new("room", size)[:size]

    def give_back(self, room: np.ndarray | None) -> None:
        if room is not None:
            self._free.put(room)
