"""Measuring one point in a fresh process, with a warm kernel cache."""

import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from datetime import date
from functools import cache
from importlib.metadata import version
from pathlib import Path

import psutil

ROOT = Path(__file__).resolve().parent.parent
SLOW_BLAS = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")
WORTH_REPEATING = 60  # seconds


class PointError(Exception):
    """The point has no result; those after it may still have one."""


def run_fresh(parameters: dict, limit: float | None) -> dict:
    if "basis" in parameters and parameters["kind"] != "psi4":
        _warm(json.dumps(_tiny(parameters)))
    point = _launch(parameters, limit)
    if point["compiled"] and point["wall"] < WORTH_REPEATING:  # a kernel that the tiny molecule lacks
        point = _launch(parameters, limit)
    return point


def run_here(parameters: dict) -> dict:
    """For the quick forms, which would otherwise spend most of their time on imports."""
    from benchmarks.worker import measure

    circumstances, start = _circumstances(), time.perf_counter()
    measured = measure(parameters)
    return circumstances | {"wall": time.perf_counter() - start} | measured


def _tiny(parameters: dict) -> dict:
    """Benzene or two waters, with the same basis, functional and thresholds."""
    molecule, size = ("water", 2) if parameters.get("molecule") == "water" else ("ppv", 1)
    same = {key: parameters[key] for key in ("basis", "xc", "accuracy", "gradient") if key in parameters}
    return {"kind": "excitation", "molecule": molecule, "size": size, "threads": 1} | same


@cache
def _warm(parameters: str) -> None:
    _launch(json.loads(parameters), None)


def _launch(parameters: dict, limit: float | None) -> dict:
    """A measurement that times a command of its own reports that as `wall`."""
    environment = {name: value for name, value in os.environ.items() if name not in SLOW_BLAS}
    environment |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(parameters["threads"]))
    circumstances, stolen = _circumstances(), _stolen()
    with tempfile.TemporaryDirectory() as folder:
        result, start = Path(folder, "point.json"), time.perf_counter()
        command = [sys.executable, "-m", "benchmarks.worker", json.dumps(parameters), result]
        child = subprocess.Popen(command, cwd=ROOT, env=environment, stdout=sys.stderr)
        try:
            status = _wait(child, limit)
        finally:
            if child.poll() is None:
                _end(child)
        wall = time.perf_counter() - start
        if status:
            raise PointError(f"its process ended with status {status} after {wall:.0f} s")
        circumstances["steal"] = round((_stolen() - stolen) / wall, 3)
        return circumstances | {"wall": wall} | json.loads(result.read_text())


def _stolen() -> float:
    """The seconds for which the host of a virtual machine has kept each of its cores from it."""
    return getattr(psutil.cpu_times(), "steal", 0.0) / psutil.cpu_count()


def _wait(child: subprocess.Popen, limit: float | None) -> int:
    try:
        return child.wait(limit)
    except subprocess.TimeoutExpired:
        raise PointError(f"it took more than {limit:g} s") from None


def _end(child: subprocess.Popen) -> None:
    process = psutil.Process(child.pid)
    for member in [process, *process.children(recursive=True)]:
        with suppress(psutil.NoSuchProcess):
            member.kill()
    child.wait()


def _circumstances() -> dict:
    return {
        "commit": _commit(),
        "date": date.today().isoformat(),
        "cpu": _cpu(),
        "cores": os.cpu_count(),
        "load": round(os.getloadavg()[0], 2),
        "versions": {name: version(name) for name in ("numpy", "numba", "pyscf")},
    }


def _commit() -> str:
    """The last that changed the package, with a plus sign if that has changed since."""
    if not (shutil.which("git") and (ROOT / ".git").exists()):
        return "unknown"

    def git(*arguments: str) -> str:
        command = ["git", "--no-optional-locks", *arguments]
        return subprocess.check_output(command, cwd=ROOT, text=True).strip()

    return git("log", "-1", "--format=%h", "--", "src") + "+" * bool(git("status", "--porcelain", "src"))


def _cpu() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    fields = {key.strip(): value.strip() for key, _, value in (line.partition(":") for line in lines)}
    if "model name" not in fields:
        return platform.processor() or platform.machine()
    vectors = ", AVX-512" * ("avx512f" in fields.get("flags", ""))
    return f"{fields['model name']} (family {fields.get('cpu family')}, model {fields.get('model')}{vectors})"
