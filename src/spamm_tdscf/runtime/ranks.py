"""Sharing one calculation between MPI ranks.

Every rank runs the same program, and holds a run of the rows of every matrix. So all ranks must go through
the same operations in the same order. Each exchange starts with a roll call, which a rank that has failed
answers too, so that nobody is left waiting.

The roll call carries a checksum of the decisions so far, so ranks that part ways stop. Only the main thread
calls MPI, but for the one that answers a script's fetches.
"""

import logging
import pickle
import signal
import sys
import traceback
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from spamm_tdscf.errors import InputError
from spamm_tdscf.runtime import ledger
from spamm_tdscf.runtime.transfer import Message, Transfer, pieces, wait

Result = TypeVar("Result")

NUMBERS = 3  # that a roll call carries to each rank
SHORT_SUM = 2000  # elements; a longer array is added up in parts, one on each rank
EAGER_SECONDS = 0.02  # after this a rank that waits for the others sleeps between its polls
DIVERGED = "the ranks have parted ways; all need the same input, software and kind of CPU"


class _Stopped(BaseException):
    """Carries a failure that all ranks know of past the solvers' own handlers."""


class Team:
    """The ranks of an mpi4py communicator, or without one this process alone.

    Rank r holds the rows of any matrix between the fractions `shares[r]` and `shares[r + 1]`. In a
    `scripted` team, a user's code may ask for results on one rank alone.
    """

    def __init__(self, comm: Any = None, shares: np.ndarray | None = None, scripted: bool = False) -> None:
        self.comm, self.scripted = comm, scripted
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        self.shares = np.linspace(0, 1, self.size + 1) if shares is None else shares
        self._trail = 0  # a checksum of what was decided since the last roll call

    def __bool__(self) -> bool:
        return self.comm is not None

    def is_like(self, other: "Team") -> bool:
        """Whether both hold matrices in the same way."""
        return self is other or (self.comm == other.comm and np.array_equal(self.shares, other.shares))

    def dividing(self, places: np.ndarray, costs: np.ndarray) -> "Team":
        """These ranks with shares of equal cost. The rows from `places[k]` to the next cost `costs[k]`."""
        before = np.append(0, costs.cumsum())
        shares = np.interp(np.linspace(0, before[-1], self.size + 1), before, places / places[-1])
        shares[0], shares[-1] = 0, 1
        return Team(self.comm, shares, self.scripted)

    def cut(self, kind: str, costs: ArrayLike) -> np.ndarray:
        """Rank r is to do the tasks from `ends[r]` up to `ends[r + 1]`."""
        costs = np.asarray(costs, float)
        self._note(kind.encode() + costs.tobytes())
        return balanced(costs, self.size)

    def mine(self, ends: np.ndarray) -> slice:
        return slice(int(ends[self.rank]), int(ends[self.rank + 1]))

    def collect(self, number: float) -> np.ndarray:
        """Each rank's number."""
        return self.table([number])[:, 0]

    def table(self, numbers: Sequence[float]) -> np.ndarray:
        """A row with each rank's few numbers."""
        return self._roll_call([numbers])[:, : len(numbers)] if self else np.array([numbers], float)

    def sum(self, array: np.ndarray) -> np.ndarray:
        """Over the ranks, with the same bits on all."""
        if not self:
            return array
        if array.size <= NUMBERS:
            return self.table(array.ravel().tolist()).sum(0).reshape(array.shape).astype(array.dtype)
        if array.size <= SHORT_SUM:
            everyones = np.repeat(array[None], self.size, 0)
            self.fill(np.arange(self.size + 1), everyones)
            return everyones.sum(0)
        total, ends = np.empty(array.size, array.dtype), np.arange(self.size + 1) * array.size // self.size
        parts = self.swap([part if part.any() else None for part in np.split(array.ravel(), ends[1:-1])])
        total[self.mine(ends)] = sum(part for part in parts if part is not None)
        self.fill(ends, total)
        return total.reshape(array.shape)

    def swap(self, gifts: Sequence[Any]) -> list[Any]:
        """Sends `gifts[r]` to rank r, and returns what each has sent to this one. None costs nothing."""
        if not self:
            return list(gifts)
        sent = {r: pickle.dumps(x, 5) for r, x in enumerate(gifts) if x is not None and r != self.rank}
        self._note(b"swap")
        sizes = self._roll_call([[len(sent.get(rank, b""))] for rank in range(self.size)])[:, 0]
        with self._committed():
            got = {rank: np.empty(int(size), np.uint8) for rank, size in enumerate(sizes) if size}
        outgoing = [(rank, np.frombuffer(data, np.uint8)) for rank, data in sent.items()]
        Transfer(self.comm, outgoing, list(got.items()), self._committed).finish()
        found = {rank: pickle.loads(data.data) for rank, data in got.items()} | {self.rank: gifts[self.rank]}
        return [found.get(rank) for rank in range(self.size)]

    def transfer(self, outgoing: Sequence[Message], incoming: Sequence[Message]) -> Transfer:
        """Starts sending arrays whose sizes both ends know. It must be finished, even after an error."""
        self._note(b"transfer")
        self._roll_call()
        return Transfer(self.comm, outgoing, incoming, self._committed)

    def ends(self, count: int) -> np.ndarray:
        """Where each rank's `count` items lie when they are laid end to end."""
        return np.append(0, self.collect(count).cumsum()).astype(np.int64)

    def fill(self, ends: np.ndarray, *arrays: np.ndarray) -> None:
        """Each rank has its own rows of these contiguous arrays, and gets all the others, in place."""
        if self:
            self._note(repr([(a.shape, a.itemsize) for a in arrays]).encode())
            self._roll_call()
            for array in arrays:
                self._gather(array, ends)

    def on_first(self, make: Callable[[], Result]) -> Result:
        """What `make` returns on rank 0, which alone calls it. Arrays travel as buffers."""
        if not self:
            return make()
        parts: list[Any] = []
        if self.rank == 0:
            parts.insert(0, pickle.dumps(make(), 5, buffer_callback=lambda part: parts.append(part.raw())))
        sizes = np.array([len(part) for part in parts], np.int64)
        sizes = np.resize(sizes, self.ends(len(parts))[-1])
        self.fill(self._all_from(0, len(sizes)), sizes)
        arrays = [np.empty(size, np.uint8) for size in sizes]
        for n, array in enumerate(arrays):
            if parts:
                array[:] = np.frombuffer(parts[n], np.uint8)
            self.fill(self._all_from(0, len(array)), array)
        return pickle.loads(arrays[0].data, buffers=arrays[1:])

    def require_same(self, what: str, value: object) -> None:
        if self and len(set(self.collect(zlib.crc32(repr(value).encode())))) > 1:
            raise InputError(f"the ranks share one calculation, but differ in {what}")

    def _all_from(self, rank: int, count: int) -> np.ndarray:
        return count * (np.arange(self.size + 1) > rank)

    def _note(self, decision: bytes) -> None:
        if self:
            self._trail = zlib.crc32(decision, self._trail)

    def _roll_call(
        self, numbers: Sequence[Sequence[float]] = ((),), failure: BaseException | None = None
    ) -> np.ndarray:
        """Every rank's numbers, unless one has failed or has gone another way.

        `numbers` has a row for each rank, or one for all.
        """
        report, (own, table) = (
            _pickled(failure, self.rank) if failure else b"",
            np.zeros((2, self.size, 2 + NUMBERS)),
        )
        own[:, :2], own[:, 2 : 2 + len(numbers[0])], self._trail = (len(report), self._trail), numbers, 0
        _count_to_all(own[1:].nbytes)
        ledger.count("roll_calls", 1)
        with self._committed():
            wait([self.comm.Ialltoall(own, table)], EAGER_SECONDS)
            if table[:, 0].any():
                first = int(table[:, 0].nonzero()[0][0])
                message = np.resize(np.frombuffer(report, np.uint8), int(table[first, 0]))
                self._gather(message, self._all_from(first, len(message)))
                raise _Stopped(failure if failure and first == self.rank else pickle.loads(message.data))
        if (table[:, 1] != table[0, 1]).any():
            raise _Stopped(InputError(DIVERGED))
        return table[:, 2:]

    def _gather(self, array: np.ndarray, ends: np.ndarray) -> None:
        from mpi4py import MPI

        if not array.size:
            return
        with self._committed():
            bounds = ends * (array.nbytes // len(array))
            for start, piece in pieces(array):
                cuts = (bounds - start).clip(0, len(piece))
                layout = np.diff(cuts).tolist(), cuts[:-1].tolist()
                wait([self.comm.Iallgatherv(MPI.IN_PLACE, [piece, layout, MPI.BYTE])], np.inf)
        _count_to_all((bounds[self.rank + 1] - bounds[self.rank]) * (self.size - 1))

    @contextmanager
    def _committed(self) -> Iterator[None]:
        """In the middle of an exchange the others cannot be told of a failure, so MPI must end them."""
        try:
            with ledger.phase("communication"):
                yield
        except (Exception, KeyboardInterrupt) as error:
            interrupted = isinstance(error, KeyboardInterrupt)
            reason = "interrupted" if interrupted else repr(error)
            print(f"error: rank {self.rank}: {reason}", file=sys.__stderr__, flush=True)
            self.comm.Abort(128 + signal.SIGINT if interrupted else 1)
            raise


ALONE = Team()
_team: ContextVar[Team] = ContextVar("team", default=ALONE)


def current() -> Team:
    return _team.get()


def team_of(comm: Any) -> Team:
    if comm is None or isinstance(comm, Team):
        return ALONE if comm is None else comm
    mpi = sys.modules.get("mpi4py.MPI")
    if not (mpi and isinstance(comm, mpi.Intracomm) and comm != mpi.COMM_NULL):
        raise InputError(f"comm must be an mpi4py communicator such as MPI.COMM_WORLD, not {comm!r}")
    return Team(comm, scripted=True) if comm.Get_size() > 1 else ALONE


@contextmanager
def sharing(comm: Any) -> Iterator[Team]:
    """Share the work of the block between the ranks of `comm`; with None, do all of it here."""
    with using(team := team_of(comm)), together(team):
        yield team


@contextmanager
def using(team: Team) -> Iterator[None]:
    """The block's matrices are held by this team."""
    token = _team.set(team)
    try:
        yield
    finally:
        _team.reset(token)


@contextmanager
def together(team: Team) -> Iterator[None]:
    """All ranks enter the block. Either all finish it, or all raise the error of the lowest that failed."""
    if not team:
        yield
        return
    log, speaks = logging.getLogger("spamm_tdscf"), lambda record: team.rank == 0
    log.addFilter(speaks)
    try:
        try:
            yield
        except BaseException as error:
            if isinstance(error, _Stopped) or hasattr(error, "known_to_all_ranks"):
                raise
            team._roll_call(failure=error)
        team._trail = 1  # tells the end of the block from any other roll call
        team._roll_call()
    except _Stopped as stopped:
        (agreed,) = stopped.args
        agreed.known_to_all_ranks = True
        raise agreed from agreed.__cause__
    finally:
        log.removeFilter(speaks)


def balanced(costs: np.ndarray, parts: int) -> np.ndarray:
    """The ends of runs of about equal cost. Tasks are in spatial order, so each run is a region."""
    middles = costs.cumsum() - costs / 2
    inner = middles.searchsorted(costs.sum() * np.arange(1, parts) / parts)
    return np.concatenate([[0], inner.clip(min(1, len(costs))), [len(costs)]])  # rank 0 meets every kernel


def _count_to_all(size: int) -> None:
    """Unlike a halo, these bytes grow with the whole molecule and the number of ranks."""
    ledger.count("bytes_sent", size)
    ledger.count("bytes_to_all", size)


def _pickled(error: BaseException, rank: int) -> bytes:
    """For the other ranks, with the traceback as a note."""
    try:
        copy = pickle.loads(pickle.dumps(error))
    except Exception:  # not every exception survives pickling, but its message must
        copy = RuntimeError(f"{type(error).__name__}: {error}")
    copy.add_note(f"on rank {rank}:\n{''.join(traceback.format_tb(error.__traceback__))}")
    return pickle.dumps(copy)
