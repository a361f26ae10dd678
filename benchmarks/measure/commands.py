"""The command line, timed from outside as a user would."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.molecules import find, write_xyz
from benchmarks.runner import ROOT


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
    basis: str, molecule: str = "", size: int = 0, file: str = "", name: str = "run", **options: object
) -> dict:
    """The command of that `name`, with such `options` as `xc`. A `plot` is a path in the repository."""
    flags = [f"--{flag}={ROOT / value if flag == 'plot' else value}" for flag, value in options.items()]
    with TemporaryDirectory() as folder:
        geometry = find(file) if file else write_xyz(folder, molecule, size)
        return _run(_job(folder, geometry, basis, name) + flags, folder)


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


def _job(folder: str, geometry: Path, basis: str, name: str = "run") -> list:
    run = [sys.executable, "-m", "spamm_tdscf", name]
    return [*run, geometry, "--basis", basis, "--json", Path(folder, "out.json")]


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
        | {"converged": all(state["converged"] for state in result["states"])}
        | {"energies": [state["energy"] for state in result["states"]]}
        | {"largest_error": max(state["error_estimate"] for state in result["states"])}
        | {"site_energies_ev": [state["energy_ev"] for state in result.get("site_states", ())]}
    )
