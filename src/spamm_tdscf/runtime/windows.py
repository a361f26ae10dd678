"""Arrays that any rank can read alone.

A script may ask for a result on one rank while the others go on, or end. So a rank's memory stays until
every rank has let go of it, and at exit the ranks wait for each other.
"""

import atexit
import sys
import weakref
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from spamm_tdscf.runtime import transfer
from spamm_tdscf.runtime.ranks import EAGER_SECONDS, Team
from spamm_tdscf.runtime.remote import OneSided, Served, exposed, stop_serving

ALIGNMENT = 64  # bytes, of each array


class _Open(NamedTuple):
    remote: OneSided | Served
    comm: Any  # a duplicate that lasts as long as the window, whatever the user does with theirs
    user: Any
    owner: "weakref.ref[Window]"


_open: list[_Open] = []


class Window:
    """Holds `copies` of each rank's arrays. All ranks make it together, with arrays of like types."""

    def __init__(self, team: Team, arrays: Sequence[np.ndarray]) -> None:
        close_unused(team)
        sizes = np.array([-(-array.nbytes // ALIGNMENT) * ALIGNMENT for array in arrays], np.int64)
        memory = np.empty(sizes.sum() + ALIGNMENT, np.uint8)
        starts = -memory.ctypes.data % ALIGNMENT + sizes.cumsum() - sizes
        self.copies = [np.ndarray(x.shape, x.dtype, memory, start) for x, start in zip(arrays, starts)]
        for copy, array in zip(self.copies, arrays):
            copy[...] = array
        self._index = team.swap([(starts, [array.shape for array in arrays])] * team.size)
        self._rank, self._remote = team.rank, exposed(memory, comm := team.comm.Dup())
        _open.append(_Open(self._remote, comm, team.comm, weakref.ref(self)))
        _close_at_exit()

    def read(self, number: int) -> list[np.ndarray]:
        """That array of every rank."""
        found = []
        for rank, (starts, shapes) in enumerate(self._index):
            if rank == self._rank:
                found.append(self.copies[number])
                continue
            found.append(np.empty(shapes[number], self.copies[number].dtype))
            self._remote.read(rank, int(starts[number]), found[-1])
        return found


def close_unused(team: Team) -> None:
    """Free the team's windows that no rank holds any longer. All ranks call it together."""
    ours = [entry for entry in _open if entry.user == team.comm]
    holders = team.sum(np.array([entry.owner() is not None for entry in ours], float))
    for entry, count in zip(ours, holders):
        if not count:
            _close(entry)


def _close(entry: _Open) -> None:
    _open[:] = [other for other in _open if other is not entry]
    transfer.wait([entry.comm.Ibarrier()], EAGER_SECONDS)  # answers the others' reading meanwhile
    entry.remote.close()
    entry.comm.Free()


@cache
def _close_at_exit() -> None:
    """Or at a script's own MPI.Finalize, which starts by deleting the attributes of COMM_SELF."""
    from mpi4py import MPI

    def close_all(*_: object) -> None:
        while _open and not hasattr(sys, "last_value"):  # after an uncaught error the others may never come
            _close(_open[0])
        stop_serving()

    def before_exit() -> None:
        if not MPI.Is_finalized():
            MPI.COMM_SELF.Delete_attr(key)

    MPI.COMM_SELF.Set_attr(key := MPI.Comm.Create_keyval(delete_fn=close_all), True)
    atexit.register(before_exit)
