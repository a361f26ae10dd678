"""The time of every task of a run, taken on one core, and from those the time on many."""

import heapq
import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from unittest.mock import patch

from numba.core.registry import CPUDispatcher
from pyscf.dft import libxc

from benchmarks.measure.calculations import excitation
from spamm_tdscf.runtime import threads

CORES = (2, 8, 32, 128)
PLANNED_FOR = 32  # the threads for which the recorded run cuts its work


@dataclass
class Stretch:
    """What one thread does: some steps alone, and loops over tasks in between."""

    seconds: float = 0.0
    locked: float = 0.0  # of those, the seconds outside libxc and the kernels that release the GIL
    loops: list["Loop"] = field(default_factory=list)

    @property
    def alone(self) -> float:
        return self.seconds - sum(loop.seconds for loop in self.loops)

    def simulated(self, cores: int) -> float:
        return self.alone + sum(loop.simulated(cores) for loop in self.loops)


@dataclass
class Loop:
    lead: float  # as for `in_order`
    tasks: list[tuple[Stretch, Stretch]] = field(default_factory=list)  # with the caller's work on its result
    handing_out: float = 0.0  # the seconds between those, which threads share as they do other Python

    @property
    def seconds(self) -> float:
        return self.handing_out + sum(part.seconds for task in self.tasks for part in task)

    def simulated(self, cores: int) -> float:
        """Each task goes to the core that is free first, and the caller takes the results in order.

        Cores beyond one for each task serve the tasks' own loops. Outside kernels, one thread runs at a time.
        """
        free, taken, each = [0.0] * cores, [0.0], max(cores // len(self.tasks), 1)
        for number, (task, taking) in enumerate(self.tasks):
            allowed = taken[number - int(min(self.lead * cores, number))]
            heapq.heapreplace(free, done := max(free[0], allowed) + task.simulated(each))
            taken.append(max(taken[-1], done) + taking.simulated(cores))
        locked = self.handing_out + sum(part.locked for task in self.tasks for part in task)
        return max(taken[-1], self.seconds / cores, locked)


class Recorder:
    """Takes the place of the loops over tasks. It runs them on one thread, and notes their times."""

    def __init__(self) -> None:
        self._open, self._in_kernels = [Stretch()], 0.0
        self._free = [PLANNED_FOR]  # the threads that a task has to itself, in each of the open loops

    @contextmanager
    def recording(self) -> Iterator[None]:
        modules = [m for name, m in sys.modules.items() if name.startswith("spamm_tdscf")]
        users = [(m, x) for m in modules for x in ("in_order", "for_each") if x in vars(m)]
        with ExitStack() as patches:
            for module, name in users:
                patches.enter_context(patch.object(module, name, getattr(self, name)))
            for owner, name in ((CPUDispatcher, "__call__"), (libxc._itrf, "LIBXC_eval_xc")):
                patches.enter_context(patch.object(owner, name, self._timed(getattr(owner, name))))
            patches.enter_context(patch.object(threads, "free_threads", lambda: self._free[-1]))
            patches.enter_context(threads.using_threads(PLANNED_FOR))
            with self._stretch() as self.run:
                yield

    def in_order(self, work: Callable, tasks: Iterable, lead: float = 2) -> Iterator:
        if len(tasks := list(tasks)) < 2:
            yield from map(work, tasks)
            return
        self._open[-1].loops.append(loop := Loop(lead))
        start = time.perf_counter()
        for number, task in enumerate(tasks, 1):
            self._free.append(max(self._free[-1] // len(tasks), 1))
            with self._stretch() as working:
                result = work(task)
            self._free.pop()
            with self._stretch() as taking:
                loop.tasks.append((working, taking))
                if number < len(tasks):  # the caller may never come back after the last
                    yield result
        loop.handing_out = time.perf_counter() - start - loop.seconds
        yield result

    def for_each(self, work: Callable, tasks: Iterable) -> list:
        return list(self.in_order(work, tasks, math.inf))

    def _timed(self, kernel: Callable) -> Callable:
        def run(*arguments: object) -> object:
            start = time.perf_counter()
            try:
                return kernel(*arguments)
            finally:
                if getattr(arguments[0], "targetoptions", {}).get("nogil", True):
                    self._in_kernels += time.perf_counter() - start

        return run

    @contextmanager
    def _stretch(self) -> Iterator[Stretch]:
        self._open.append(stretch := Stretch())
        start, in_kernels = time.perf_counter(), self._in_kernels
        try:
            yield stretch
        finally:
            self._open.pop()
            stretch.seconds = time.perf_counter() - start
            stretch.locked = stretch.seconds - (self._in_kernels - in_kernels)


def task_times(**job: object) -> dict:
    """`serial` is all that happens outside loops of two tasks or more."""
    recorder = Recorder()
    with recorder.recording():
        point, run = excitation(**job), recorder.run
    simulated = {cores: run.simulated(cores) for cores in CORES}
    return point | {"seconds": run.seconds, "serial": run.alone, "locked": run.locked, "simulated": simulated}
