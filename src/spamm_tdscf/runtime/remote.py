"""Reading another rank's memory, while that rank goes its own way."""

import threading
from typing import Any

import numpy as np

from spamm_tdscf.runtime import transfer
from spamm_tdscf.runtime.ranks import EAGER_SECONDS

POLL_SECONDS = 0.01  # a blocking receive would keep a core busy
REQUEST, REPLY = 1, 2  # tags


def exposed(memory: np.ndarray, comm: Any) -> "Served | OneSided":
    """All ranks of `comm` offer their bytes together, and nothing else may use it.

    mpi4py asks for THREAD_MULTIPLE, at which Open MPI 4 has no one-sided calls over TCP. At any lower level,
    only they can answer while a script is in its own calls of MPI.
    """
    from mpi4py import MPI

    threaded = comm.allreduce(MPI.Query_thread() == MPI.THREAD_MULTIPLE, MPI.LAND)
    return Served(memory, comm) if threaded else OneSided(memory, comm)


class OneSided:
    """A rank answers whenever it is within a call of MPI."""

    def __init__(self, memory: np.ndarray, comm: Any) -> None:
        from mpi4py import MPI

        self._window = MPI.Win.Create(memory, comm=comm)

    def read(self, rank: int, start: int, target: np.ndarray) -> None:
        from mpi4py import MPI

        self._window.Lock(rank, MPI.LOCK_SHARED)
        for offset, piece in transfer.pieces(target):
            self._window.Get(piece, rank, start + offset)
        self._window.Unlock(rank)

    def close(self) -> None:
        self._window.Free()


class Served:
    """A thread answers."""

    def __init__(self, memory: np.ndarray, comm: Any) -> None:
        self._memory, self._comm = memory, comm
        _server.add(self)

    def read(self, rank: int, start: int, target: np.ndarray) -> None:
        replies = [self._comm.Irecv(piece, rank, REPLY) for _, piece in transfer.pieces(target)]
        self._comm.Send(np.array([start, start + target.nbytes], np.int64), rank, REQUEST)
        transfer.wait(replies, EAGER_SECONDS)

    def answer(self) -> None:
        from mpi4py import MPI

        status, span = MPI.Status(), np.empty(2, np.int64)
        while self._comm.Iprobe(MPI.ANY_SOURCE, REQUEST, status):
            self._comm.Recv(span, status.source, REQUEST)
            pieces = transfer.pieces(self._memory[span[0] : span[1]])
            transfer.wait([self._comm.Isend(x, status.source, REPLY) for _, x in pieces], EAGER_SECONDS)

    def close(self) -> None:
        _server.remove(self)


class _Server:
    """One thread for all that is served. It is within MPI only while it holds the lock."""

    def __init__(self) -> None:
        self._served: list[Served] = []
        self._changed, self._thread = threading.Condition(), threading.Thread(target=self._run, daemon=True)

    def add(self, served: Served) -> None:
        with self._changed:
            self._served.append(served)
            self._changed.notify()
            if not self._thread.is_alive():
                self._thread.start()

    def remove(self, served: Served) -> None:
        with self._changed:
            self._served.remove(served)

    def clear(self) -> None:
        with self._changed:
            self._served.clear()

    def _run(self) -> None:
        with self._changed:
            while True:
                self._answer()
                self._changed.wait(POLL_SECONDS if self._served else None)

    def _answer(self) -> None:
        for served in self._served:
            served.answer()


_server = _Server()
stop_serving = _server.clear
