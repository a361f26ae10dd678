"""Whether the command is one of several ranks, and joining the others. Nothing heavy is imported if not."""

import os
import sys
import time
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

from spamm_tdscf.errors import InputError
from spamm_tdscf.runtime.threads import thread_count

if TYPE_CHECKING:
    from spamm_tdscf.runtime.ranks import Team

# Each launcher's variables for the number of ranks and the rank within its node. Slurm's come last, since an
# mpiexec may run inside its step; SLURM_NTASKS would not do, since a batch script has it too.
LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_LOCAL_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_LOCAL_RANK"),
    ("PMI_SIZE", "MPI_LOCALRANKID"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_LOCALID"),
)
GRACE_SECONDS = 1.0  # a launcher may end all ranks when one exits, before the one that speaks has spoken


class Launch(NamedTuple):
    size: int = 1
    first_on_node: bool = True
    exact: bool = True  # or else `size` is a lower bound, and only MPI knows


class Node(NamedTuple):
    """How many ranks share this one's memory, and the default number of threads for every rank."""

    ranks: int
    threads: int


def detect(environment: Mapping[str, str]) -> Launch:
    if environment.get("SPAMM_TDSCF_MPI") == "0":
        return Launch()
    if environment.get("PMI_ID", "").isdecimal() and "PMI_PORT" in environment:  # mpiexec -pmi-port
        least = max(int(environment["PMI_ID"]) + 1, int(environment.get("MPI_LOCALNRANKS", 1)))
        return Launch(least, environment.get("MPI_LOCALRANKID", "0") == "0", exact=False)
    inherited = set()
    if _in_pty_shell(environment):
        inherited.add("SLURM_STEP_NUM_TASKS")
        if "MPI_LOCALRANKID" not in environment:  # with it, an mpiexec has set PMI_SIZE anew
            inherited.add("PMI_SIZE")
    for size, local in LAUNCHERS:
        if size not in inherited and environment.get(size, "").isdecimal():
            place = environment.get(local, environment.get("SLURM_LOCALID", "0"))
            return Launch(int(environment[size]), place == "0")
    return Launch()


def _in_pty_shell(environment: Mapping[str, str]) -> bool:
    """A shell from `srun --pty` has all the variables of a task, PMI's too, and hands them on.

    The tasks of a second srun inherit its port in turn, but they have no terminal.
    """
    if "SLURM_PTY_PORT" not in environment:
        return False
    import psutil

    task = environment.get("SLURM_TASK_PID", "")
    if not (task.isdecimal() and psutil.pid_exists(int(task))):  # a container may hide it
        return True
    return int(task) != os.getpid() and psutil.Process(int(task)).terminal() is not None


def join() -> "Team | None":
    """All launched ranks, if there are several. From here on only rank 0 is heard."""
    launch = detect(os.environ)
    if launch.exact and launch.size < 2:
        return None
    try:
        team = _world(launch)
    except InputError:
        if not launch.first_on_node:
            _mute()
            time.sleep(GRACE_SECONDS)
        raise
    if team and team.rank:
        _mute()
    return team


def node_of(team: "Team") -> Node:
    """Ranks that may run on the same cores divide them."""
    from mpi4py import MPI

    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else {0}
    node = team.comm.Split_type(MPI.COMM_TYPE_SHARED)
    neighbours = node.allgather(cores)
    node.Free()
    rivals = 1 if os.environ.get("OMP_NUM_THREADS") else sum(bool(cores & other) for other in neighbours)
    # One number for all, since they wait for the slowest.
    return Node(len(neighbours), int(team.collect(max(1, thread_count() // rivals)).min()))


def _world(launch: Launch) -> "Team | None":
    size = f"{launch.size}" if launch.exact else f"{launch.size} or more"
    try:
        import mpi4py

        mpi4py.rc.thread_level = "funneled"
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:  # the second if it finds no MPI library
        raise InputError(
            f"{size} ranks were launched, but mpi4py cannot be loaded ({error}); "
            "install spamm-tdscf[mpi], or launch one rank"
        ) from None
    if (seen := MPI.COMM_WORLD.Get_size()) < launch.size or (launch.exact and seen > launch.size):
        raise InputError(
            f"{size} ranks were launched, but mpi4py sees {seen}; use the launcher of the MPI library "
            "that it loads (with srun, choose --mpi), or set SPAMM_TDSCF_MPI=0 for separate jobs"
        )
    from spamm_tdscf.runtime.ranks import Team

    return Team(MPI.COMM_WORLD) if seen > 1 else None


def _mute() -> None:
    sys.stdout = sys.stderr = open(os.devnull, "w")  # noqa: SIM115
