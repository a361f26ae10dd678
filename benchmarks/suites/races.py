"""Two ways to do one job, timed against each other."""

import shutil
from operator import truediv
from statistics import median

from benchmarks.bench import Bench
from benchmarks.report import derived, energy, relative_error, table
from benchmarks.suites.paper import PAPER_SOLVER

PEERS = {"pyscf": ("PySCF", "hf"), "ergo": ("Ergo", "hf"), "pyscf-b3lyp": ("PySCF", "b3lyp")}
PAPER_ITERATIONS = 20  # it needs more, so its time is a lower bound


def peers(bench: Bench) -> None:
    """PPV-4 in 3-21G, geometry to lowest singlet, against PySCF (HF, B3LYP) and Ergo (HF)."""
    system = bench.system("water" if bench.quick else "ppv") | {"size": bench.size(4)}
    repeats = 1 if bench.quick else 3
    ours = {xc: bench.point("ours", "command", xc=xc, repeats=repeats, **system) for xc in ("hf", "b3lyp")}
    rows, ratios = [_row(f"spamm-tdscf, best of {repeats}", xc, p) for xc, p in ours.items() if p], []
    for label, (program, xc) in PEERS.items():
        if label == "ergo" and not shutil.which("ergo"):
            print("Ergo is not installed (Debian's package `ergo`), so it is not run.\n")
            theirs = bench.stored("ergo", **system)
        else:
            theirs = bench.point(label, program.lower(), xc=xc, **system)
        rows += [_row(program, xc, theirs)] if theirs else []
        if theirs and (point := ours[xc]):
            name = f"{program}, {xc.upper()}"
            ratios.append((f"times as fast as {name}", theirs["wall"] / point["wall"]))
            ratios.append((f"relative difference from {name}", abs(relative_error(point, theirs))))
    if ours["b3lyp"]:
        ratios.append(("iterations, B3LYP", ours["b3lyp"]["n_iterations"]))
    table("program | model | ground state | lowest singlet | whole process / s | memory / MB", rows)
    derived(ratios)


def _row(program: str, xc: str, point: dict) -> tuple:
    return program, xc.upper(), f"{point['e_tot']:.6f}", energy(point), point["wall"], point["peak_memory_mb"]


def parallel(bench: Bench) -> None:
    """PPV-32 on two threads, and on two MPI ranks of one thread, against one thread."""
    rounds = 1 if bench.quick else 5
    if not (point := bench.point("ppv", "parallel", size=bench.size(32), rounds=rounds, **bench.system())):
        return
    runs = point["runs"]
    if "two ranks" not in runs:
        print("There was no mpiexec, so nothing has run on two ranks.\n")
    seconds = {name: [run["wall"] for run in turns] for name, turns in runs.items()}
    table(
        "run | hartree | " + " | ".join(f"round {n + 1} / s" for n in range(rounds)),
        ((name, energy(runs[name][0]), *walls) for name, walls in seconds.items()),
    )
    derived(
        (f"{name}, median gain in a round", median(map(truediv, seconds["one thread"], seconds[name])))
        for name in ("two threads", "two ranks")
        if name in runs
    )


def solvers(bench: Bench) -> None:
    """PPV-32's response by the default solver against the paper's, which is cut short, on one SCF."""
    runs = {"default": {}, "paper's": PAPER_SOLVER | {"max_cycle": PAPER_ITERATIONS}}
    if not (point := bench.point("ppv", "responses", size=bench.size(32, 2), runs=runs, **bench.system())):
        return
    found = point["runs"]
    root = min(run["energy"] for run in found.values())  # both approach it from above
    rows, seconds = [], []
    for name, run in found.items():
        history = run["history"]
        errors = [omega / root - 1 for omega in history["energy"]]
        step = next((k for k, error in enumerate(errors) if error <= 1e-4), -1) if seconds else -1
        seconds.append(history["seconds"][step])
        rows.append(
            (name, f"{history['energy'][step]:.6f}", errors[step], history["builds"][step], seconds[-1])
        )
    table("solver | hartree | relative distance from the lower | builds | seconds", rows)
    derived([("default solver's time over the paper's, at most", seconds[0] / seconds[1])])


def startup(bench: Bench) -> None:
    """A second run on water against `python -c "import pyscf.scf, numba"`."""
    if point := bench.point(
        "water", "startup", size=1, repeats=1 if bench.quick else 5, **bench.system("water")
    ):
        table("run on water / s | imports alone / s", [(point["wall"], point["imports"])])
        derived([("run over imports", point["wall"] / point["imports"])])
