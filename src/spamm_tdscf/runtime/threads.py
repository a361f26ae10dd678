"""The threads that run kernels. Kernels release the GIL, so plain threads use every core."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import Context
from functools import cache, cached_property, partial
from math import isqrt
from numbers import Integral
from threading import Lock
from typing import Any, TypeVar

from spamm_tdscf.errors import InputError
from spamm_tdscf.runtime import budget

Task = TypeVar("Task")
Result = TypeVar("Result")

STARTS_PER_TASK = 10  # the shortest task takes about as long as starting so many
FINEST_TASKS = 56  # with four more for each thread: the smallest task is so small a part of its loop

_limit: int | None = None
_helping: list[None] = []  # an entry for each of the pool's threads that is at work
_waiting: list[None] = []  # and for each thread that waits for those


def thread_count() -> int:
    """The limit that was set, else OMP_NUM_THREADS, else the cores that this process may use."""
    if _limit:
        return _limit
    if setting := os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip():
        if not setting.isdigit() or int(setting) < 1:
            raise InputError(f"OMP_NUM_THREADS must be a positive whole number, not {setting!r}")
        return int(setting)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def limit_threads(count: int) -> None:
    """Bound our kernels and PySCF's OpenMP together, for the whole process. BLAS gets one thread."""
    from threadpoolctl import threadpool_limits

    global _limit
    if count < 1:
        raise InputError(f"the number of threads must be at least 1, not {count}")
    _limit = count
    os.environ.update(OMP_NUM_THREADS=str(count), OPENBLAS_NUM_THREADS="1")  # for later imports
    threadpool_limits({"openmp": count, "blas": 1})


def check_threads(count: object) -> None:
    if count is not None and (not isinstance(count, Integral) or isinstance(count, bool) or int(count) < 1):
        raise InputError(f"threads must be a positive whole number, not {count!r}")


@contextmanager
def using_threads(count: int | None) -> Iterator[None]:
    """As `limit_threads`, but only within the block. None keeps the number of threads."""
    global _limit
    check_threads(count)
    if count is None:
        with _serial_blas:
            yield
        return
    from threadpoolctl import threadpool_limits

    before, _limit = _limit, int(count)
    try:
        with threadpool_limits(_limit, "openmp"), _serial_blas:
            yield
    finally:
        _limit = before


class _SerialBlas:
    """Our dense algebra is small. After each call, BLAS's threads would spin on the cores that ours need."""

    def __init__(self) -> None:
        self._lock, self._users, self._limits = Lock(), 0, ExitStack()

    @cached_property
    def _libraries(self) -> Any:
        from threadpoolctl import ThreadpoolController

        return ThreadpoolController().select(user_api="blas")

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limits.enter_context(self._libraries.limit(limits=1))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limits.close()


_serial_blas = _SerialBlas()


@cache
def _pool(count: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process, since threads do not survive a fork."""
    return ThreadPoolExecutor(count, thread_name_prefix="spamm-tdscf")


def _start(threads: int, work: Callable[..., Result], *arguments: Any) -> Future[Result]:
    """In an empty context: without the GIL, a thread would keep that of the calculation which began it."""
    return Context().run(_pool(threads, os.getpid()).submit, _counted, _helping, work, *arguments)


def free_threads() -> int:
    """How many could work on a loop that this thread starts now, itself included."""
    return max(thread_count() - len(_helping) + len(_waiting), 1)


def cuts(total: int, least: int, most: int) -> list[int]:
    """From 0 to `total`, into tasks of about `least` to `most` units, for the threads that are free now.

    Tasks shrink towards the end, so that the threads finish together. No result may depend on these cuts.
    """
    if total < 2 * least:
        return [0, total]
    ends, threads = [0], free_threads()
    # Python starts one task at a time, so with too many of them it would take longer than each.
    smallest = max(least, total // (FINEST_TASKS + 4 * threads), isqrt(total * least // STARTS_PER_TASK))
    smallest = total if threads == 1 else smallest
    while left := total - ends[-1]:
        size = min(max(left // (2 * threads), smallest), most)
        ends.append(total if left - size < least else ends[-1] + size)
    return ends


def in_order(work: Callable[[Task], Result], tasks: Iterable[Task], lead: float = 2) -> Iterator[Result]:
    """`map` on all threads. Results come in order, so sums over them do not depend on the thread count.

    Only `lead` tasks for each thread run ahead of the consumer, which bounds memory.
    `work` must not call this again.
    """
    threads, tasks = thread_count(), list(tasks)
    if threads == 1 or len(tasks) < 2:
        yield from map(partial(_within_budget, work), tasks)
        return
    pending: deque[Future[Result]] = deque()
    try:
        for task in tasks:
            pending.append(_start(threads, _within_budget, work, task))
            if len(pending) > lead * threads:
                yield _counted(_waiting, pending.popleft().result)
        while pending:
            yield _counted(_waiting, pending.popleft().result)
    finally:
        for future in pending:
            future.cancel()


def for_each(work: Callable[[Task], Result], tasks: Iterable[Task]) -> list[Result]:
    """All results of `work`, in order, with no limit on running ahead. The caller works too."""
    if len(tasks := list(tasks)) == 1:
        return [work(tasks[0])]
    queue = deque(enumerate(tasks))
    results: dict[int, Result] = {}

    def drain() -> None:
        try:
            while item := _take(queue):
                results[item[0]] = _within_budget(work, item[1])
        finally:
            queue.clear()  # after an error or Ctrl-C the other threads stop early

    threads = thread_count()
    others = [_start(threads, drain) for _ in range(min(threads, len(queue)) - 1)]
    drain()
    for other in others:
        if not other.cancel():
            _counted(_waiting, other.result)
    return [results[index] for index in range(len(results))]


def _counted(among: list[None], work: Callable[..., Result], *arguments: Any) -> Result:
    among.append(None)
    try:
        return work(*arguments)
    finally:
        among.pop()


def _within_budget(work: Callable[[Task], Result], task: Task) -> Result:
    """Many tasks allocate a little each, without asking."""
    budget.require()
    return work(task)


def _take(queue: deque[tuple[int, Task]]) -> tuple[int, Task] | None:
    try:
        return queue.popleft()
    except IndexError:  # testing for emptiness first would race with the other threads
        return None
