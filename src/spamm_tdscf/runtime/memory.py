"""How much memory the system has for this process, and how much the process took."""

import math
import os
import re
import resource
import sys
from functools import cache
from pathlib import Path
from typing import NamedTuple

import psutil

from spamm_tdscf.runtime import heap

NO_LIMIT = 2**62  # a control group of version 1 gives a larger number where it has none


class Room(NamedTuple):
    """How many more bytes can be had, and the bound that says so, in a user's words."""

    size: float
    bound: str


class Group(NamedTuple):
    """A control group that limits memory, and the file that says what its processes hold."""

    limit: int
    statistics: Path


def resident() -> float:
    return psutil.Process().memory_info().rss


def available() -> float:
    """What this process holds and could still get, within all limits that are set from outside."""
    return resident() + room().size


def room(swapping: bool = False, sharers: int = 1) -> Room:
    """The tightest of the system's bounds. What the `sharers` of a node have in common is divided."""
    free = psutil.virtual_memory().available + (psutil.swap_memory().free if swapping else 0)
    rooms = [Room(free / sharers, "the machine has no more available"), _address_room()]
    for group in _groups():
        bound = f"the control group allows {group.limit / 1e9:.3g} GB"
        rooms.append(Room((group.limit - _held_by(group)) / sharers, bound))
    return min(rooms)


def peak() -> float:
    """The most that this process has held, in bytes."""
    status = Path("/proc/self/status")  # preferred, since getrusage starts from the parent's peak
    if status.exists() and (match := re.search(r"VmHWM:\s*(\d+) kB", status.read_text())):
        return 1024 * int(match[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _address_room() -> Room:
    """Freed memory keeps its addresses, but the next matrices will take them."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit == resource.RLIM_INFINITY:
        return Room(math.inf, "")
    unused = limit - psutil.Process().memory_info().vms + heap.freed()
    return Room(unused, f"the address space is limited to {limit / 1e9:.3g} GB (ulimit -v)")


@cache
def _groups(membership: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")) -> list[Group]:
    """This process's control group and those above it, in either version. Past memory.high a job crawls."""
    groups = []
    for line in membership.read_text().splitlines() if membership.exists() else []:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        base, inner = root / "memory" if controllers else root, Path(group.lstrip("/"))
        names = ["memory.limit_in_bytes"] if controllers else ["memory.max", "memory.high"]
        for file in (base / folder / name for folder in (inner, *inner.parents) for name in names):
            value = file.read_text().strip() if os.access(file, os.R_OK) else ""
            if value.isdigit() and int(value) < NO_LIMIT:
                groups.append(Group(int(value), file.with_name("memory.stat")))
    return groups


def _held_by(group: Group) -> float:
    """By all its processes, without cached files, which the system drops before it kills."""
    statistics = group.statistics.read_text() if os.access(group.statistics, os.R_OK) else ""
    parts = re.findall(r"^(?:total_rss|total_shmem) (\d+)$", statistics, re.MULTILINE)
    parts = parts or re.findall(r"^(?:anon|shmem) (\d+)$", statistics, re.MULTILINE)
    return sum(map(int, parts)) if parts else resident()
