"""How much memory the system has for this process, and how much the process took."""

import math
import os
import re
import resource
import sys
from pathlib import Path

import psutil


def available() -> float:
    """What this process holds and could still get, within the limit that a container or scheduler sets."""
    return min(psutil.virtual_memory().available + psutil.Process().memory_info().rss, _group_limit())


def peak() -> float:
    """The most that this process has held, in bytes."""
    status = Path("/proc/self/status")  # preferred, since getrusage starts from the parent's peak
    if status.exists() and (match := re.search(r"VmHWM:\s*(\d+) kB", status.read_text())):
        return 1024 * int(match[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _group_limit(membership: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")) -> float:
    """The lowest memory limit of this process's control group and those above it, in either version."""
    limits = [math.inf]
    for line in membership.read_text().splitlines() if membership.exists() else []:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        base, name = (root / "memory", "memory.limit_in_bytes") if controllers else (root, "memory.max")
        inner = Path(group.lstrip("/"))
        files = [base / folder / name for folder in (inner, *inner.parents)]
        values = [file.read_text().strip() for file in files if os.access(file, os.R_OK)]
        limits += [int(value) for value in values if value.isdigit()]
    return min(limits)
