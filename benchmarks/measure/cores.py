"""The time of every task in a run on one thread, and from those the time on many."""

import heapq
import sys
import time
from collections.abc import Callable
from unittest.mock import patch

from benchmarks.measure.surroundings import surrounded
from spamm_tdscf.runtime import threads

CORES = (2, 8, 32, 128)


class _Recorder:
    """Stands between a loop over tasks and each task. A loop inside a task is part of that task."""

    def __init__(self) -> None:
        self.loops: list[tuple[float, list[float]]] = []  # when each began, and its tasks' seconds
        self._frame, self._inside = None, False

    def __call__(self, work: Callable, task: object) -> object:
        if self._inside:
            return work(task)
        start, self._inside = time.perf_counter(), True
        if (frame := sys._getframe(1)) is not self._frame:
            self._frame = frame
            self.loops.append((start, []))
        try:
            return work(task)
        finally:
            self._inside = False
            self.loops[-1][1].append(time.perf_counter() - start)


def task_times(**job: object) -> dict:
    """`serial` is all that happens outside loops of two tasks or more."""
    with patch.object(threads, "_within_budget", recorder := _Recorder()):
        point = surrounded(**job)
    begun = time.perf_counter() - point["seconds"]
    loops = [tasks for start, tasks in recorder.loops if start > begun and len(tasks) > 1]
    serial = point["seconds"] - sum(map(sum, loops))
    simulated = {cores: serial + sum(_finish(tasks, cores) for tasks in loops) for cores in CORES}
    return point | {"serial": serial, "simulated": simulated}


def _finish(tasks: list[float], cores: int) -> float:
    """Each task, in order, goes to the core that is free first."""
    busy = [0.0] * cores
    for seconds in tasks:
        heapq.heapreplace(busy, busy[0] + seconds)
    return max(busy)
