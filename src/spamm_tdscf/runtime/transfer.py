"""Arrays on their way between ranks, while those go on computing."""

import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import numpy as np

from spamm_tdscf.runtime import ledger

PIECE = 2**30  # bytes in one call; MPI's counts and offsets end at 2^31
Message = tuple[int, np.ndarray]  # the other rank, and a contiguous array


def wait(requests: list[Any], eager: float) -> None:
    """MPI's own wait would hold on to a core that the awaited rank may need, and be deaf to Ctrl-C."""
    until = time.monotonic() + eager
    for request in requests:
        while not request.Test():
            if time.monotonic() < until:
                os.sched_yield()
            else:
                time.sleep(2e-4)


def pieces(array: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """A contiguous array's bytes, in views that fit one call, and where each starts."""
    data = array.reshape(-1).view(np.uint8)
    return ((start, data[start : start + PIECE]) for start in range(0, len(data), PIECE))


def private(comm: Any) -> Any:
    """A duplicate, on which no message can be mistaken for the user's. All ranks must ask together."""
    if (twin := comm.Get_attr(_key())) is None:
        comm.Set_attr(_key(), twin := comm.Dup())
    return twin


@cache
def _key() -> int:
    from mpi4py import MPI

    return MPI.Comm.Create_keyval(delete_fn=lambda comm, key, twin: twin.Free())


class Transfer:
    """Both ends list their messages in the same order. `guard` surrounds every call of MPI."""

    def __init__(
        self,
        comm: Any,
        outgoing: Sequence[Message],
        incoming: Sequence[Message],
        guard: Callable[[], AbstractContextManager[None]],
    ) -> None:
        self._guard, self._thread = guard, threading.get_ident()
        with guard():
            comm = private(comm)
            self._requests = [comm.Irecv(part, rank) for rank, x in incoming for _, part in pieces(x)]
            self._requests += [comm.Isend(part, rank) for rank, x in outgoing for _, part in pieces(x)]
        ledger.count("bytes_sent", sum(array.nbytes for _, array in outgoing))

    def advance(self) -> None:
        """MPI moves data only within its calls, and takes those from one thread only."""
        if self._requests and threading.get_ident() == self._thread:
            with self._guard():
                self._requests = [request for request in self._requests if not request.Test()]

    def finish(self) -> None:
        requests, self._requests = self._requests, []
        with self._guard():
            wait(requests, np.inf)
