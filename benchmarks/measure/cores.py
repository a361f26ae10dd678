"""The time of every task in a run on one thread, and from those the time on many."""

import heapq
import math
import sys
import time
from collections.abc import Callable
from typing import NamedTuple
from unittest.mock import patch

from benchmarks.measure.surroundings import surrounded
from spamm_tdscf.runtime import threads

CORES = (2, 8, 32, 128)


class Loop(NamedTuple):
    lead: float  # as for `in_order`
    tasks: list[tuple[float, float]]  # when each began and ended; in between, the caller took its result

    @property
    def seconds(self) -> float:
        return self.tasks[-1][1] - self.tasks[0][0]

    def simulated(self, cores: int) -> float:
        """Each task goes to the core that is free first, and the caller takes the results in order."""
        free, taken, shared = [0.0] * cores, [0.0], 0.0
        following = [start for start, _ in self.tasks[1:]] + [self.tasks[-1][1]]
        for number, ((start, end), resumed) in enumerate(zip(self.tasks, following)):
            allowed = taken[number - int(min(self.lead * cores, number))]
            heapq.heapreplace(free, done := max(free[0], allowed) + end - start)
            taken.append(max(taken[-1], done) + resumed - end)
            shared += resumed - start
        return max(taken[-1], shared / cores)


class _Recorder:
    """Stands between a loop over tasks and each task. A loop inside a task is part of that task."""

    def __init__(self) -> None:
        self.loops: list[Loop] = []
        self._frame, self._inside = None, False

    def __call__(self, work: Callable, task: object) -> object:
        if self._inside:
            return work(task)
        if (frame := sys._getframe(1)) is not self._frame:
            self._frame = frame
            self.loops.append(Loop(frame.f_locals.get("lead", math.inf), []))
        start, self._inside = time.perf_counter(), True
        try:
            return work(task)
        finally:
            self._inside = False
            self.loops[-1].tasks.append((start, time.perf_counter()))


def task_times(**job: object) -> dict:
    """`serial` is all that happens outside loops of two tasks or more."""
    with patch.object(threads, "_within_budget", recorder := _Recorder()):
        point = surrounded(**job)
    begun = time.perf_counter() - point["seconds"]
    loops = [loop for loop in recorder.loops if loop.tasks[0][0] > begun and len(loop.tasks) > 1]
    serial = point["seconds"] - sum(loop.seconds for loop in loops)
    simulated = {cores: serial + sum(loop.simulated(cores) for loop in loops) for cores in CORES}
    return point | {"serial": serial, "simulated": simulated}
