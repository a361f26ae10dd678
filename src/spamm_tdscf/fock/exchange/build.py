"""The exchange matrix of sparse densities, in ONX's manner."""

import threading
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from queue import Empty, SimpleQueue
from typing import NamedTuple

import numpy as np

from spamm_tdscf.basis.pairs import PairClass
from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.fock.exact_exchange import ExactExchange
from spamm_tdscf.fock.exchange.batches import Batches, Task
from spamm_tdscf.kernels.exchange import columns, onx, quartets
from spamm_tdscf.matrix import SpammMatrix, combine
from spamm_tdscf.matrix.access.panels import Panel, Panels
from spamm_tdscf.matrix.access.running_sum import Addend, RunningSum
from spamm_tdscf.matrix.spamm import summed
from spamm_tdscf.runtime import heap, ledger, ranks
from spamm_tdscf.runtime.threads import in_order

# Quartets up to this multiple of the threshold go in float32: their rounding errors stay below it.
SINGLE_RANGE = 1e6
LARGEST_SINGLE = 1e33  # float32 ends at 3e38, and the recursion's factors need the rest
PART_SHARE = 0.25  # of tau, for a task's leaves: several tasks add to each
BUFFER_GROWTH = 1.5  # spares a new buffer for each larger task; what is not touched takes no memory
LEAD = 1.25  # tasks for each thread that may run ahead of the sum, each with room for its results
WORK = ("pairs_tested", "elements_gathered", "quartets")
WORK_COSTS = (0, 1, 9)  # their relative times, as fitted on PPV


class Window(NamedTuple):
    """The quartets whose Schwarz factors times density lie in (low, high], and their precision."""

    low: float
    high: float
    dtype: type


class _Done(NamedTuple):
    """A task's result for each side, the memory in which those lie, and its counted work."""

    parts: list[Addend]
    room: np.ndarray | None
    counts: np.ndarray


class Exchange:
    """K[D]_ac = (ab|cd) D_bd.

    Each quartet is computed once, and gives the half of K whose row belongs to its ket. The same pass over
    the transposed density gives the transpose of the other half; so a density is one side or two.
    """

    def __init__(self, basis: Basis, pairs: list[PairClass], share: ExactExchange = ExactExchange()) -> None:
        self.basis, self.classes, self.share = basis, pairs, share
        self._batches = cache(lambda: Batches(basis, pairs))
        self._records = cache(lambda dtype: [c.records.astype(dtype, copy=False) for c in pairs])
        self._routines = cache(self._load_routines)
        self._costs: np.ndarray | None = None  # of each piece, as counted in the last pass that ranks shared
        # R_tuv grows as exponent^order, which the tightest functions of heavy atoms take beyond float32.
        tightest = [(c.records[:, 1].max(), c.shapes[0].top + c.shapes[1].top) for c in pairs]
        self._fits_single = all(
            (2 * p * q / (p + q)) ** (m + n) < LARGEST_SINGLE for p, m in tightest for q, n in tightest
        )

    @ledger.activity("exchange")
    def __call__(
        self, densities: Sequence[SpammMatrix], tau: float, symmetric: bool = False
    ) -> list[SpammMatrix]:
        """K of each density, without the quartets whose Schwarz factors times density are below `tau`."""
        if not (self.share.largest and self.classes and densities):
            return [SpammMatrix.zeros(density.shape) for density in densities]
        sums, team = self._sums(densities, tau / self.share.largest, symmetric), ranks.current()
        weight = 1.0 if self.share.long_range else self.share.full  # attenuated routines apply the shares
        results = []
        for density in densities:
            if symmetric:
                half = summed(team, sums.pop(0).total())
                results.append(combine([weight, weight], [half, half.T], tau, density.dtype))
            else:
                results.append(summed(team, sums.pop(0).total(weight, tau, density.dtype)))
        return results

    def _sums(self, densities: Sequence[SpammMatrix], tau: float, symmetric: bool) -> list[RunningSum]:
        """This rank's part of each K, or of its half if the densities are `symmetric`."""
        sides = list(densities) if symmetric else [side for d in densities for side in (d, d.T)]
        batches, split = self._batches(), tau * SINGLE_RANGE
        largest = max(d.max_abs() for d in densities) * float(batches.pairs.bound.max()) ** 2
        windows = [Window(tau, np.inf, np.float32)]
        if not self._fits_single:
            windows = [Window(tau, np.inf, np.float64)]
        elif largest > split:
            windows = [Window(tau, split, np.float32), Window(split, np.inf, np.float64)]
        sums = [RunningSum(d.shape, min(d.dtype, np.dtype(windows[-1].dtype))) for d in densities]
        team, counted = ranks.current(), np.zeros((len(batches.costs), len(WORK)))
        ends = team.cut("exchange", batches.costs if self._costs is None else self._costs)
        work = batches.share(team.mine(ends))
        for window in windows:  # one at a time, since each has large buffers
            sweep = _Pass(
                self, sides, [False] * len(sides) if symmetric else [False, True] * len(sums), tau, window
            )
            for done, (_, pieces) in zip(in_order(sweep.run, [task for task, _ in work], LEAD), work):
                counted[pieces] += done.counts / (pieces.stop - pieces.start)
                for side, part in enumerate(done.parts):
                    sums[side * len(sums) // len(sides)].add(part)
                sweep.rooms.give_back(done.room)
            del sweep
        ledger.count("exchange_leaves", sum(side.leaves_added for side in sums))
        for kind, amount in zip(WORK, counted.sum(0)):
            ledger.count(kind, round(amount))
        if team:
            team.fill(ends, counted)
            self._costs = counted @ WORK_COSTS + batches.costs
        return sums

    def _load_routines(self, dtype: type) -> onx.Routines:
        bits, share, shapes = np.dtype(dtype).itemsize * 8, self.share, [c.shapes for c in self.classes]
        plans = np.zeros((len(shapes), len(shapes), quartets.PLAN), np.int64)
        for bra, ket in zip(*np.tril_indices(len(shapes))):
            plans[bra, ket] = quartets.plan(shapes[bra], shapes[ket], bits, bool(share.long_range))
        rounded: np.ndarray = self.basis.shells.centre.astype(dtype)
        return onx.Routines(
            plans,
            np.array([records.ctypes.data for records in self._records(dtype)], np.int64),
            np.hstack([rounded, self.basis.shells.centre - rounded]).astype(dtype),
            np.array([share.full, share.long_range, share.omega**2], dtype),
            np.empty(0, np.int64),
            np.empty(0, np.int64),
        )


class _Pass:
    """One window of quartets for one set of densities."""

    def __init__(
        self, exchange: Exchange, sides: list[SpammMatrix], transposed: list[bool], tau: float, window: Window
    ) -> None:
        self.transposed = transposed
        self.sides, self.tau, self.window, self.dtype = sides, tau, window, window.dtype
        self.batches, self.classes = exchange._batches(), exchange.classes
        self.records, self.width = exchange._records(self.dtype), 64 // np.dtype(self.dtype).itemsize
        gather = [columns.gather(512 // self.width, 8 * side.dtype.itemsize) for side in sides]
        self.routines = exchange._routines(self.dtype)._replace(
            gather=np.array(gather), scatter=np.full(len(sides), columns.scatter(512 // self.width))
        )
        self.buffers, self.rooms = _Buffers(self.dtype), _Rooms(self.dtype)
        self.panels = Panels(sides, self.batches.coupling, self.rooms.take)
        self.largest_bound = float(self.batches.pairs.shell_bound.max())
        self.partners = np.diff(self.batches.pairs.partner_start).sum(0)
        self.ket_vectors = max(np.diff(c.start).max() * c.records.shape[1] for c in self.classes)

    def run(self, task: Task) -> _Done:
        counts, pairs = np.zeros(len(WORK), np.int64), self.batches.pairs
        strong, faint = (onx.ROUNDED_BOUND * x / self.largest_bound for x in (self.window.low, self.tau))
        task, shells, bounds = self.batches.above(task, self.panels.row_bounds, strong)
        if not len(shells) or (panel := self.panels.cut(shells, bounds, strong, faint)) is None:
            return _Done([], None, counts)
        scratch = self._scratch(panel)
        for batches, records in zip(task, self.records):
            counts += onx.run_batches(
                pairs, batches, records, self.routines, panel.view, scratch, self.tau, *self.window[:2]
            )
        return _Done(panel.results(PART_SHARE * self.tau, self.transposed), panel.view.room.base, counts)

    def _scratch(self, panel: Panel) -> onx.Scratch:
        slots, shells = panel.width, panel.view.column_shells
        bras = self.partners[shells].sum() + onx.BATCH + 1
        block = max(a.size + b.size for a, b in (c.shapes for c in self.classes))
        lanes = slots * len(self.sides) * block * self.width
        top = max(shape.top for c in self.classes for shape in c.shapes)
        work = quartets.work_vectors(quartets.layout_for(top))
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
            self.buffers.take("work", work * self.width),
        )


class _Buffers(threading.local):
    """Each thread's arrays, kept from task to task: fresh pages cost more than small tasks."""

    def __init__(self, dtype: type) -> None:
        self.dtype, self.arrays = dtype, dict[str, np.ndarray]()

    def take(self, name: str, size: int) -> np.ndarray:
        """The aligned array of that name, which is zero when new."""
        if name not in self.arrays or len(self.arrays[name]) < size:
            self.arrays[name] = heap.mapped(int(size * BUFFER_GROWTH), self.dtype)
        return self.arrays[name][:size]


class _Rooms:
    """The arrays for tasks' results. Each is used again once its results have been added up."""

    def __init__(self, dtype: type) -> None:
        self.dtype, self._free = dtype, SimpleQueue[np.ndarray]()

    def take(self, size: int) -> np.ndarray:
        with suppress(Empty):
            if len(room := self._free.get_nowait()) >= size:
                return room[:size]
        return heap.mapped(int(size * BUFFER_GROWTH), self.dtype)[:size]

    def give_back(self, room: np.ndarray | None) -> None:
        if room is not None:
            self._free.put(room)
