"""Two ways to do one job, timed against each other."""

import shutil
import sys
from operator import truediv
from statistics import median

from benchmarks.bench import Bench
from benchmarks.report import energy, table

DYE = {"molecule": "nitroaniline", "size": 1, "basis": "def2-svp", "xc": "cam-b3lyp", "nstates": 5}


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
