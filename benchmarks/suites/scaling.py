"""Time and memory against size."""

from typing import Any

from benchmarks.bench import Bench
from benchmarks.report import Series, curve, energy, figure, size_axis, table

PHASES = {
    "whole run": lambda p: p["cpu_seconds"],
    "ground state": lambda p: p["ground_timings"]["total"],
    "excited state": lambda p: p["response_timings"]["total"],
}


def scale(bench: Bench) -> None:
    """PPV from 8 to 128 rings, in 3-21G: time and peak memory."""
    ppv = bench.series("ppv", "excitation", bench.sizes([8, 16, 32, 64, 128], [1, 2]), **bench.system())
    with figure(bench.figures / "scale.png", 2) as (time, memory):
        _draw_costs(time, memory, ppv, "rings")
        time.figure.suptitle(f"PPV, geometry to lowest singlet, TDHF/{bench.system()['basis'].upper()}")
    table(
        "rings | atoms | functions | hartree | builds | CPU seconds | memory / GB",
        (
            (rings, p["n_atoms"], p["n_ao"], energy(p), p["n_builds"], p["cpu_seconds"], _gigabytes(p))
            for rings, p in ppv.items()
        ),
    )


def spectrum(bench: Bench) -> None:
    """PPV's absorption from 2.5 to 7 eV, with a damping of 0.15 eV."""
    sizes = bench.sizes([2, 4, 8])
    chains = bench.series("ppv", "absorption", sizes, window=[2.5, 7], damping=0.15, **bench.system())
    table(
        "rings | builds | CPU seconds | memory / GB",
        ((n, p["n_builds"], p["cpu_seconds"], _gigabytes(p)) for n, p in chains.items() if p["converged"]),
    )


def stacks(bench: Bench) -> None:
    """How the counted work of excitons grows when a stack of molecules doubles."""
    rows, kinds = [], ("quartets", "elements_gathered", "leaf_products")
    for molecule in ("ethylene",) if bench.quick else ("ethylene", "nitroaniline"):
        series = bench.series(
            molecule, "stack", bench.sizes([16, 32], [2, 4]), molecule=molecule, basis="sto-3g"
        )
        rows += [
            (molecule, size, *(p["work"][kind] / half["work"][kind] for kind in kinds))
            for size, p in series.items()
            if p["converged"] and (half := series.get(size / 2))
        ]
    table("molecule | sites | " + " | ".join(kind.replace("_", " ") for kind in kinds), rows)


def _draw_costs(time: Any, memory: Any, series: Series, unit: str) -> None:
    from matplotlib.ticker import LogLocator

    if not series:
        return
    for label, seconds in PHASES.items():
        curve(time, series, seconds, label)
    curve(memory, series, _gigabytes, "peak resident memory")
    ends = [min(series), max(series)]
    for axes, value, label in ((time, PHASES["whole run"], "seconds"), (memory, _gigabytes, "GB")):
        axes.plot(
            ends, [value(series[ends[1]]) * n / ends[1] for n in ends], "k:", label="proportional to size"
        )
        axes.set(yscale="log", ylabel=label)
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if axes is memory else (1, 3)))
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter("")
        size_axis(axes, unit)


def _gigabytes(point: dict) -> float:
    return point["peak_memory_mb"] / 1000
