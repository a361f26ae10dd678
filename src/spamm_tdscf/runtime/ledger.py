"""Where the time went and how much work was done."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from threading import Lock
from time import perf_counter


@dataclass
class Ledger:
    """Seconds by activity ("exchange", "algebra") and counted work by kind ("quartets")."""

    seconds: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))
    work: Counter[str] = field(default_factory=Counter)


_ledgers: ContextVar[tuple[Ledger, ...]] = ContextVar("ledgers", default=())
_busy: ContextVar[bool] = ContextVar("busy", default=False)
_counting = Lock()


@contextmanager
def recording(ledger: Ledger | None = None) -> Iterator[Ledger]:
    """Collect what this thread reports inside the block. Recordings nest."""
    ledger = ledger or Ledger()
    token = _ledgers.set((*(other for other in _ledgers.get() if other is not ledger), ledger))
    try:
        yield ledger
    finally:
        _ledgers.reset(token)


@contextmanager
def phase(name: str) -> Iterator[None]:
    """Time a stretch of the run ("setup", "scf", "response"), whatever happens inside it."""
    start = perf_counter()
    try:
        yield
    finally:
        for ledger in _ledgers.get():
            ledger.seconds[name] += perf_counter() - start


@contextmanager
def activity(name: str) -> Iterator[None]:
    """Time one kind of work; also a decorator. Only the outermost counts, so activities add up."""
    if _busy.get():
        yield
        return
    token = _busy.set(True)
    try:
        with phase(name):
            yield
    finally:
        _busy.reset(token)


def count(kind: str, amount: int) -> None:
    """Report counted work. A worker thread's is lost, unless it runs in a copy of the caller's context."""
    with _counting:
        for ledger in _ledgers.get():
            ledger.work[kind] += int(amount)
