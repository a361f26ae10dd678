"""Keeps a job within its memory: large arrays ask before they are made, and solvers before they choose.

Outside `limited`, everything is granted. Nothing heavy is imported before the first request.
"""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic

# Kept free for the arrays that do not ask: so many bytes, and this share of what the process holds.
RESERVE, RESERVE_SHARE = 12e6, 0.04
GROWTH = 4e9  # bytes a second; the system is asked again before such growth could have filled the room
PAUSES = (0.005, 1.0)  # seconds between two such looks, at least and at most
NEAR = 0.15  # with less room than this share of what it holds, a job is near its limit


class MemoryLimitError(MemoryError):
    """The job would pass a bound on its memory; the message names it."""


class _Budget:
    """Threads share it without a lock: a request that is not subtracted shows at the next look."""

    def __init__(self, limit: float | None, sharers: int) -> None:
        self.limit, self.sharers = limit, sharers
        self.room, self.bound, self.held, self.next_look = 0.0, "", 0.0, 0.0
        self.was_near, self.economies = False, set[str]()

    def has(self, size: float) -> bool:
        if size > self.room or monotonic() > self.next_look:
            self._look()
        if size > self.room:
            from spamm_tdscf.runtime import heap

            heap.give_back()
            self._look()
        return size <= self.room

    def _look(self) -> None:
        from spamm_tdscf.runtime import memory

        # Only a job that was given a limit may count on swap.
        room, self.held = memory.room(self.limit is not None, self.sharers), memory.resident()
        if self.limit is not None:
            room = min(room, memory.Room(self.limit - self.held, f"--max-memory is {self.limit / 1e9:g} GB"))
        self.room, self.bound = room.size - RESERVE - RESERVE_SHARE * self.held, room.bound
        self.was_near |= self.room < NEAR * self.held
        self.next_look = monotonic() + min(max(self.room / GROWTH, PAUSES[0]), PAUSES[1])


_budget: _Budget | None = None  # not a context variable, since the kernels' threads ask too


@contextmanager
def limited(gigabytes: float | None, sharers: int = 1) -> Iterator[None]:
    """Within the system's bounds, and the user's if there is one. `sharers` are the ranks on this node."""
    global _budget
    before, _budget = _budget, _Budget(None if gigabytes is None else gigabytes * 1e9, sharers)
    try:
        yield
    finally:
        _budget = before


def require(size: float = 0) -> None:
    """Before so many bytes are allocated; with none, only whether the job is still within its bounds."""
    if not (budget := _budget):
        return
    if not budget.has(size):
        more = f" and needs {math.ceil((size - budget.room) / 1e6)} MB more than there is room for"
        raise MemoryLimitError(f"it holds {budget.held / 1e9:.2f} GB{more}, since {budget.bound}")
    budget.room -= size


def is_short_of(size: float, economy: str) -> bool:
    """Whether any rank lacks so many bytes, so that all must make the `economy`. All must ask together."""
    if not (budget := _budget):
        return False
    from spamm_tdscf.runtime import ranks

    if ranks.current().collect(budget.has(size)).all():
        return False
    if economy not in budget.economies:
        logging.getLogger("spamm_tdscf").info("memory is short, so %s", economy, extra={"phase": "response"})
    budget.economies.add(economy)
    return True


def has_limit() -> bool:
    """Whether the user has set one."""
    return bool(_budget and _budget.limit is not None)


def is_tight() -> bool:
    """Whether the job has come so near its limit that any iteration may be its last."""
    return bool(_budget and (_budget.was_near or _budget.economies))
