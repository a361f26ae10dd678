"""What users bring: proteins, liquids and dyes. Their geometries are sought in $BENCHMARK_INPUTS."""

import os

from benchmarks.bench import Bench
from benchmarks.measure.cores import CORES
from benchmarks.measure.surroundings import find
from benchmarks.report import HARTREE_IN_EV, derived, table

JOBS = {
    "crambin": {"file": "crambin.xyz", "basis": "3-21g"},
    "liquid": {"file": "water_cluster_100.xyz", "basis": "6-31g*"},
    "ppv128": {"molecule": "ppv", "size": 128, "basis": "3-21g"},
    "bacteriochlorophyll": {
        "file": "bacteriochlorophyll_a.xyz",
        "basis": "def2-svp",
        "xc": "camb3lyp",
        "nstates": 5,
    },
    "violet": {
        "file": "crystal_violet.xyz",
        "basis": "6-31+g*",
        "xc": "wb97x",
        "nstates": 2,
        "charge": 1,
        "cart": True,
    },
    "protoporphyrin": {"file": "76_Protoporphyrin.xyz", "basis": "def2-svp", "xc": "pbe0", "nstates": 30},
}
TAMOXIFEN = {"file": "tamoxifen.xyz", "basis": "def2-tzvpp", "xc": "b3lypg", "nstates": 5}
MROUGE = {
    "file": "mrouge_pocket.xyz",
    "basis": "6-31g**",
    "nstates": 5,
    "charge": 1,
    "cart": True,
    "tda": True,
}
MROUGE_FUNCTIONAL = "LR_HF(0.22)+GGA_X_HJS_PBE,GGA_C_PBE"
# GPU4PySCF 1.3.0, benchmark_results/v1.3.0_tddft_1v100.json, direct on one V100
TAMOXIFEN_ROOTS, TAMOXIFEN_SECONDS = (0.14359864, 0.15114158, 0.15593616, 0.16176195, 0.16483943), 6487
MROUGE_SECONDS = 7091  # TeraChem 1.9 on one A100: nancyzmn/CSAforExcitedState, example/frame0
SMALL = {"molecule": "water", "size": 2, "basis": "sto-3g"}


def release(bench: Bench) -> None:
    """The command against commit 655e3d3, whose environment's Python is $BENCHMARK_RELEASE, in turn."""
    rows = []
    for name, job in ({"waters": SMALL} if bench.quick else JOBS).items():
        ours = _point(bench, name, "command", job)
        measurable = "BENCHMARK_RELEASE" in os.environ and not bench.quick
        theirs = _point(bench, f"{name}-release", "command", job | {"release": True}, measurable)
        if ours:
            row = name, f"{ours['energy']:.6f}", ours["n_builds"], ours["wall"], ours["peak_memory_mb"] / 1e3
            rows.append((*row, ours["cpu_seconds"] / ours["wall"], *_against(ours, theirs)))
    table(
        "job | hartree | builds | seconds | GB | CPU time over wall time | "
        "the release's seconds | its GB | our speed | largest relative difference of a root",
        rows,
    )


def published(bench: Bench) -> None:
    """Tamoxifen in def2-TZVPP and the mRouge pocket on one thread, beside published times on a GPU."""
    # The published run had point charges. Without them the lowest root is small, and would be solved twice.
    mrouge = MROUGE | {"xc": MROUGE_FUNCTIONAL, "refine": False}
    cases = {
        "tamoxifen": ("command", TAMOXIFEN, TAMOXIFEN_SECONDS, TAMOXIFEN_ROOTS),
        "mrouge": ("surrounded", mrouge, MROUGE_SECONDS, ()),
    }
    if bench.quick:
        cases = {"waters": ("command", SMALL, None, ())}
    rows = []
    for name, (kind, job, seconds, roots) in cases.items():
        if p := _point(bench, name, kind, job | {"threads": 1}):
            error = max((HARTREE_IN_EV * abs(x - y) for x, y in zip(p["energies"], roots)), default=None)
            rows.append((name, p["n_ao"], p["wall"], p["peak_memory_mb"] / 1e3, seconds, error))
    table("job | functions | seconds | GB | published seconds | largest difference of a root / eV", rows)


def cores(bench: Bench) -> None:
    """The share of a run that one thread does alone, and a projection to many cores from its tasks' times."""
    jobs = {name: JOBS[name] for name in ("crambin", "bacteriochlorophyll", "violet", "protoporphyrin")}
    rows = []
    for name, job in ({"waters": SMALL} if bench.quick else jobs).items():
        if p := _point(bench, name, "task_times", job | {"threads": 1}):
            gains = (p["seconds"] / seconds for seconds in p["simulated"].values())
            rows.append(
                (name, p["seconds"], *(100 * p[x] / p["seconds"] for x in ("serial", "locked")), *gains)
            )
    gain_on = " | ".join(f"gain on {n} cores" for n in CORES)
    table(f"job | seconds | serial / % | outside kernels / % | {gain_on}", rows)
    if p := bench.point("busy", "busy", rounds=1 if bench.quick else 100):
        derived([("CPU time over wall time for two threads that never wait", p["ratio"])])


def _point(bench: Bench, label: str, kind: str, job: dict, measurable: bool = True) -> dict | None:
    if measurable and ("file" not in job or find(job["file"])):
        return bench.point(label, kind, **job)
    return bench.stored(kind, **job)


def _against(ours: dict, theirs: dict | None) -> tuple:
    if not theirs:
        return (None,) * 4
    difference = max(abs(x / y - 1) for x, y in zip(ours["energies"], theirs["energies"], strict=True))
    return theirs["wall"], theirs["peak_memory_mb"] / 1e3, theirs["wall"] / ours["wall"], f"{difference:.0e}"
