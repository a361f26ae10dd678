"""Time, memory and the excitation itself against size."""

from itertools import pairwise
from math import log
from typing import Any

from benchmarks.bench import Bench
from benchmarks.molecules import build
from benchmarks.report import (
    BOHR_IN_ANGSTROM,
    HARTREE_IN_EV,
    Series,
    curve,
    derived,
    doubling,
    energy,
    figure,
    size_axis,
    table,
)
from spamm_tdscf import Accuracy
from spamm_tdscf.cli.memory import estimate

PHASES = {
    "whole process": lambda p: p["wall"],
    "set-up": lambda p: p["ground_timings"]["setup"],
    "SCF": lambda p: p["ground_timings"]["scf"],
    "response": lambda p: p["response_timings"]["total"],
}
ACTIVITIES = ("exchange", "coulomb", "algebra")
FUNCTIONALS = {"hf": "HF", "cam-b3lyp": "CAM-B3LYP", "b3lyp": "B3LYP"}


def scale(bench: Bench) -> None:
    """PPV from 4 to 1,024 rings and up to 1,000 waters, in 3-21G: time by phase and peak memory."""
    ppv = bench.series(
        "ppv", "excitation", bench.sizes([4, 8, 16, 32, 64, 128, 256, 1024], [1, 2]), **bench.system()
    )
    water = bench.series(
        "water", "excitation", bench.sizes([10, 20, 50, 100, 200], [2, 4]), **bench.system("water")
    )
    for name, series, unit, title in (
        ("scale", ppv, "rings", "PPV"),
        ("water", water, "waters", "Water clusters"),
    ):
        with figure(bench.figures / f"{name}.png", 2) as (time, memory):
            _draw_costs(time, memory, series, unit)
            time.figure.suptitle(
                f"{title}, geometry to lowest singlet, TDHF/{bench.system()['basis'].upper()}"
            )
        _cost_table(series, unit)
    ball = bench.series("ball", "excitation", bench.sizes([1000], []), threads=1, **bench.system("water"))
    _cost_table(ball, "waters, on one thread")
    pyscf = bench.stored("pyscf", size=4, **bench.system())
    derived(_ppv_derived(ppv, pyscf) + _exponents(ppv, "rings") + _exponents(water | ball, "waters"))


def functionals(bench: Bench) -> None:
    """PPV's excitation energy and exciton size against length for HF, CAM-B3LYP and B3LYP."""
    short, long = bench.sizes([2, 4, 8, 16, 32]), bench.sizes([2, 4, 8, 16, 32, 64, 128])
    found = {
        name: bench.series(xc, "excitation", short if xc == "b3lyp" else long, xc=xc, **bench.system())
        for xc, name in FUNCTIONALS.items()
    }
    with figure(bench.figures / "functionals.png", 2) as panels:
        for name, series in found.items():
            curve(panels[0], series, lambda p: p["energy"] * HARTREE_IN_EV, name)
            curve(panels[1], series, lambda p: p["exciton_size"] * BOHR_IN_ANGSTROM, name)
        for axes, label in zip(panels, ("lowest singlet / eV", "exciton size / Å")):
            size_axis(axes, "rings")
            axes.set(ylabel=label, title=f"PPV, {bench.system()['basis'].upper()}")
    table(
        "functional | rings | hartree | exciton size / Å | iterations | builds | seconds | memory / MB",
        (
            (
                name,
                size,
                energy(p),
                p["exciton_size"] * BOHR_IN_ANGSTROM,
                *(p[key] for key in ("n_iterations", "n_builds", "wall", "peak_memory_mb")),
            )
            for name, series in found.items()
            for size, p in series.items()
        ),
    )
    derived(doubling(found["CAM-B3LYP"], 64, "CAM-B3LYP"))


def _draw_costs(time: Any, memory: Any, series: Series, unit: str) -> None:
    from matplotlib.ticker import LogLocator

    if not series:
        return
    for label, seconds in PHASES.items():
        curve(time, series, seconds, label)
    curve(memory, series, _gigabytes, "peak resident memory")
    ends = [min(series), max(series)]
    for axes, value, label in ((time, PHASES["whole process"], "seconds"), (memory, _gigabytes, "GB")):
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


def _estimate(point: dict) -> float:
    """The bytes that the command line would foresee."""
    system = {key: point["parameters"][key] for key in ("molecule", "size", "basis")}
    return estimate(build(**system), Accuracy(**point["thresholds"]))


def _cost_table(series: Series, unit: str) -> None:
    def row(size: int, p: dict) -> tuple:
        counts = p["scf_cycles"], p["n_iterations"], p["n_builds"]
        phases = [seconds(p) for seconds in PHASES.values()]
        activities = [p["ground_timings"][key] + p["response_timings"][key] for key in ACTIVITIES]
        return size, p["n_ao"], energy(p), *counts, *phases, *activities, _gigabytes(p), _estimate(p) / 1e9

    times = " | ".join(f"{name} / s" for name in (*PHASES, *ACTIVITIES))
    memory = "memory / GB | its estimate"
    header = f"{unit} | functions | hartree | SCF cycles | iterations | builds | {times} | {memory}"
    table(header, (row(*item) for item in series.items()))


def _exponents(series: Series, unit: str) -> list[tuple]:
    """Between the two largest sizes. The response's work is for one build, since their number varies."""
    if len(series) < 2:
        return []
    small, large = sorted(series)[-2:]
    costs = {"memory": _gigabytes}
    for kind in ("elements_gathered", "leaf_products"):
        costs[f"ground state's {kind}"] = lambda p, kind=kind: p["ground_work"][kind]
        costs[f"a build's {kind}"] = lambda p, kind=kind: p["response_work"][kind] / p["n_builds"]
    return [
        (
            f"exponent, {small} to {large} {unit}, {name}",
            log(f(series[large]) / f(series[small]), large / small),
        )
        for name, f in costs.items()
    ]


def _ppv_derived(ppv: Series, pyscf: dict | None) -> list[tuple]:
    rows = doubling(ppv, 64, "PPV") + doubling(ppv, 128, "PPV")
    if limited := [point for size, point in ppv.items() if 2 <= size <= 128]:
        for name in ("iterations", "builds"):
            rows.append((f"most {name} up to 128 rings", max(p[f"n_{name}"] for p in limited)))
    energies = [point["energy"] for size, point in ppv.items() if 8 <= size <= 128]
    if len(energies) > 1:
        rows.append(("rises of the energy, 8 to 128 rings", sum(b > a for a, b in pairwise(energies))))
    if point := ppv.get(128):
        rows.append(("PPV-128, memory / GB", _gigabytes(point)))
        for phase in ("ground", "response"):
            ratio = point[f"{phase}_timings"]["coulomb"] / point[f"{phase}_timings"]["exchange"]
            rows.append((f"PPV-128, Coulomb over exchange time, {phase}", ratio))
        if pyscf:
            rows.append(("PPV-128's time over PySCF's for PPV-4", point["wall"] / pyscf["wall"]))
    return rows
