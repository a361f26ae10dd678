"""The command line, timed from outside as a user would."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import time
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

from benchmarks.measure.surroundings import find
from benchmarks.molecules import write_xyz


def timed(arguments: list, folder: Path | str) -> tuple[float, str]:
    """The seconds that a command takes, and all that it prints."""
    start = time.perf_counter()
    done = subprocess.run(arguments, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    if done.returncode:
        raise RuntimeError(f"{arguments[0]} ended with status {done.returncode}:\n{done.stdout}")
    return time.perf_counter() - start, done.stdout


def mpiexec() -> str | None:
    """This environment's own first, since it matches its mpi4py."""
    return shutil.which("mpiexec", path=os.pathsep.join([sysconfig.get_path("scripts"), *os.get_exec_path()]))


def command(
    basis: str,
    molecule: str = "",
    size: int = 0,
    file: str = "",
    repeats: int = 1,
    release: bool = False,
    **options: object,
) -> dict:
    """The fastest of `repeats` runs of `spamm-tdscf run`, with such `options` as `xc` and `nstates`."""
    python = [os.environ["BENCHMARK_RELEASE"], "-I"] if release else [sys.executable]
    flags = [f"--{name}" if value is True else f"--{name}={value}" for name, value in options.items()]
    with TemporaryDirectory() as folder:
        if file or release:  # a small run compiles the kernels
            small = [flag for flag in flags if not flag.startswith(("--charge", "--nstates"))]
            _run(_job(folder, write_xyz(folder, "formaldehyde", 1), basis, python) + small, folder)
        job = (
            _job(folder, find(file).resolve() if file else write_xyz(folder, molecule, size), basis, python)
            + flags
        )
        return min((_run(job, folder) for _ in range(repeats)), key=lambda run: run["wall"])


def parallel(molecule: str, size: int, basis: str, rounds: int) -> dict:
    """One thread, two ranks and two threads in turns, so that all meet the same moods of a shared host."""
    with TemporaryDirectory() as folder:
        job = [*_job(folder, write_xyz(folder, molecule, size), basis), "--threads"]
        jobs = {"two ranks": [mpiexec(), "-n", "2", *job, "1"]} if mpiexec() else {}
        jobs |= {"one thread": [*job, "1"], "two threads": [*job, "2"]}
        turns = [{name: _run(job, folder) for name, job in jobs.items()} for _ in range(rounds)]
    runs = {name: [turn[name] for turn in turns] for name in jobs}
    compiled = any(run["compiled"] for turn in turns for run in turn.values())
    return {"runs": runs, "compiled": compiled, "thresholds": turns[0]["one thread"]["thresholds"]}


def startup(molecule: str, size: int, basis: str, repeats: int) -> dict:
    """Later runs on a tiny molecule, in turns with the imports that no run can avoid."""
    with TemporaryDirectory() as folder:
        job, imports = (
            _job(folder, write_xyz(folder, molecule, size), basis),
            [sys.executable, "-c", "import pyscf.scf, numba"],
        )
        _run(job, folder)
        runs, floors = zip(*((_run(job, folder), timed(imports, folder)[0]) for _ in range(repeats)))
    fastest = min(runs, key=lambda run: run["wall"])
    return fastest | {"imports": min(floors), "compiled": any(run["compiled"] for run in runs)}


def first_run(molecule: str, size: int, basis: str, xc: str = "hf", empty_cache: bool = True) -> dict:
    """Our first run and then the release's, each less a second run's time."""
    pythons, compiling = {"ours": [sys.executable]}, {}
    if "BENCHMARK_RELEASE" in os.environ and empty_cache:
        pythons["release"] = [os.environ["BENCHMARK_RELEASE"], "-I"]
    for name, python in pythons.items():
        with TemporaryDirectory() as folder:
            job = [*_job(folder, write_xyz(folder, molecule, size), basis, python), "--xc", xc]
            with patch.dict(os.environ, {"SPAMM_TDSCF_CACHE": folder} if empty_cache else {}):
                first, second = (_run(job, folder)["wall"] for _ in range(2))
        compiling[name] = first - second
    return {"compiling": compiling, "peak_memory_mb": None}


def resume(molecule: str, size: int, basis: str, killed_at: float) -> dict:
    """A whole run with a checkpoint; then one that gets SIGKILL at that share of the time, and its sequel."""
    with TemporaryDirectory() as folder:
        job = [*_job(folder, write_xyz(folder, molecule, size), basis), "--checkpoint"]
        whole = _run([*job, "whole.h5"], folder)
        try:
            subprocess.run(
                [*job, "cut.h5"], cwd=folder, capture_output=True, timeout=killed_at * whole["wall"]
            )
        except subprocess.TimeoutExpired:
            killed = True
        else:
            killed = False
        return whole | {"killed": killed, "resumed": _run([*job, "cut.h5"], folder)}


def _job(folder: str, geometry: Path, basis: str, python: Sequence[str] = (sys.executable,)) -> list:
    return [
        *python,
        "-m",
        "spamm_tdscf",
        "run",
        geometry,
        "--basis",
        basis,
        "--json",
        Path(folder, "out.json"),
    ]


def _run(job: list, folder: str) -> dict:
    before, (wall, output), after = os.times(), timed(job, folder), os.times()
    cpu_seconds = after.children_user + after.children_system - before.children_user - before.children_system
    result = json.loads(Path(folder, "out.json").read_text())
    kept = ("n_atoms", "n_ao", "e_tot", "n_iterations", "n_builds", "timings", "peak_memory_mb")
    return (
        {"wall": wall, "compiled": "compiling" in output, "thresholds": result["accuracy"]}
        | {"cpu_seconds": cpu_seconds, "estimated_memory_mb": result["estimated_memory_mb"]}
        | {key: result[key] for key in kept}
        | result["states"][0]
        | {"energies": [state["energy"] for state in result["states"]]}
    )
