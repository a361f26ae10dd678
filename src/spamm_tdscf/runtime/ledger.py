"""Where the time went and how much work was done."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import wraps
from threading import Lock
from time import perf_counter
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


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
        _add_seconds(name, start)


class activity:
    """Time one kind of work; also a decorator. Only the outermost counts, so activities add up."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __enter__(self) -> None:
        self._token, self._start = None if _busy.get() else _busy.set(True), perf_counter()

    def __exit__(self, *_: object) -> None:
        if self._token:
            _busy.reset(self._token)
            _add_seconds(self._name, self._start)

    def __call__(self, function: Function) -> Function:
        @wraps(function)
        def timed(*arguments: Any, **options: Any) -> Any:
            if _busy.get():
                return function(*arguments, **options)
            with activity(self._name):
                return function(*arguments, **options)

        return cast(Function, timed)


def _add_seconds(name: str, start: float) -> None:
    with _counting:
        for ledger in _ledgers.get():
            ledger.seconds[name] += perf_counter() - start


def count(kind: str, amount: int) -> None:
    """Report counted work. A worker thread's is lost, unless it runs in a copy of the caller's context."""
    with _counting:
        for ledger in _ledgers.get():
            ledger.work[kind] += int(amount)
