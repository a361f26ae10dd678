"""Two ways to do one job, timed against each other."""

import shutil
from operator import truediv
from statistics import median

from benchmarks.bench import Bench
from benchmarks.report import derived, energy, table
from benchmarks.suites.paper import PAPER_SOLVER

DYE = {"molecule": "nitroaniline", "size": 1, "basis": "def2-svp", "xc": "cam-b3lyp", "nstates": 5}
SOURCES = {"psi4": "conda-forge's package `psi4`", "ergo": "Debian's package `ergo`"}
PAPER_ITERATIONS = 20  # it needs more, so its time is a lower bound


def peers(bench: Bench) -> None:
    """From the geometry to the lowest singlets of two dyes and of PPV-4, against Psi4, Ergo and PySCF."""
    chain = bench.system("water" if bench.quick else "ppv") | {"size": bench.size(4)}
    dyes = {name: (DYE | {"molecule": name}, ["Psi4"]) for name in ("coumarin", "nitroaniline")}
    jobs = {} if bench.quick else dyes
    jobs |= {"hf": (chain, ["Psi4", "Ergo", "PySCF"]), "b3lyp": (chain | {"xc": "b3lyp"}, ["PySCF"])}
    repeats, rows = 1 if bench.quick else 3, []
    for name, (job, programs) in jobs.items():
        ours = bench.point(f"ours-{name}", "command", repeats=repeats, **job)
        exact = bench.point(f"tight-{name}", "command", accuracy="tight", **job)
        if not (ours and exact):
            continue
        points = {f"spamm-tdscf, best of {repeats}": ours}
        points |= {program: _peer(bench, program.lower(), name, job) for program in programs}
        rows += [
            (name, program, energy(p), f"{_error(p, exact):.0e}", p["wall"], p["wall"] / ours["wall"])
            for program, p in points.items()
            if p
        ]
    table("job | program | lowest singlet | error against `tight` | whole process / s | times ours", rows)


def _peer(bench: Bench, program: str, name: str, job: dict) -> dict | None:
    if program in SOURCES and not shutil.which(program):
        print(f"{SOURCES[program]} is not installed, so it is not run.\n")
        return bench.stored(program, **job)
    return bench.point(f"{program}-{name}", program, **job)


def _error(point: dict, exact: dict) -> float:
    """The largest relative one among the roots."""
    found, expected = (p.get("energies", [p["energy"]]) for p in (point, exact))
    return max(abs(x / y - 1) for x, y in zip(found, expected, strict=True))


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


def first_run(bench: Bench) -> None:
    """The time that a new user's first run spends on compiling, in turn with commit 655e3d3's."""
    jobs = {"hf": bench.system() | {"size": 4}, "dye": {k: x for k, x in DYE.items() if k != "nstates"}}
    if bench.quick:  # even the smallest job would compile for half a minute
        jobs = {"water": bench.system("water") | {"size": 1, "empty_cache": False}}
    rows = []
    for name, job in jobs.items():
        if point := bench.point(name, "first_run", **job):
            rows.append((name, point["compiling"]["ours"], point["compiling"].get("release")))
    table("job | compiling / s | the release's", rows)
