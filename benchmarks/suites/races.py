"""Two ways to do one job, timed against each other."""

import shutil
import sys
from operator import truediv
from statistics import median

from benchmarks.bench import Bench
from benchmarks.report import energy, table

DYE = {"molecule": "nitroaniline", "size": 1, "basis": "def2-svp", "xc": "cam-b3lyp", "nstates": 5}
COUMARIN = {"molecule": "coumarin", "size": 1, "basis": "def2-svp", "xc": "b3lyp"}


def peers(bench: Bench) -> None:
    """From the geometry to the lowest singlets of PPV-4 and of a dye, against Psi4."""
    jobs = {"PPV-4, HF": bench.system() | {"size": bench.size(4)}}
    jobs |= {} if bench.quick else {"4-nitroaniline, five CAM-B3LYP/def2-SVP states": DYE}
    rows = []
    for name, job in jobs.items():
        ours, theirs = bench.point("ours", "command", **job), bench.stored("psi4", **job)
        if shutil.which("psi4"):
            theirs = bench.point("psi4", "psi4", **job)
        elif not theirs:
            print("conda-forge's package `psi4` is not installed, so it is not run", file=sys.stderr)
        if ours:
            against = (
                (energy(theirs), theirs["wall"], theirs["wall"] / ours["wall"]) if theirs else [None] * 3
            )
            rows.append((name, energy(ours), ours["wall"], *against))
    table("job | lowest / hartree | seconds | Psi4's lowest | its seconds | times ours", rows)


def gradient(bench: Bench) -> None:
    """Coumarin 151's lowest singlet and its gradient, against PySCF."""
    job = bench.system("water") | {"size": 1, "xc": "b3lyp"} if bench.quick else COUMARIN
    ours = bench.point("ours", "excitation", gradient=True, **job)
    theirs = bench.point("pyscf", "pyscf_gradient", seconds=780, **job)
    if ours and theirs:
        seconds, bound = (
            ours["cpu_seconds"] + ours["gradient"]["cpu_seconds"],
            "over " * (not theirs["finished"]),
        )
        against = (f"{bound}{x:.0f}" for x in (theirs["cpu_seconds"], theirs["cpu_seconds"] / seconds))
        table("CPU seconds | PySCF's | times ours", [(seconds, *against)])


def parallel(bench: Bench) -> None:
    """PPV-32 on two threads, and on two MPI ranks of one thread, against one thread."""
    if point := bench.point("ppv", "parallel", size=bench.size(32), rounds=1, **bench.system()):
        seconds = {name: [run["wall"] for run in turns] for name, turns in point["runs"].items()}
        table(
            "run | seconds | speed | GB in one process",
            (
                (
                    name,
                    median(walls),
                    median(map(truediv, seconds["one thread"], walls)),
                    point["runs"][name][0]["peak_memory_mb"] / 1e3,
                )
                for name, walls in seconds.items()
            ),
        )
