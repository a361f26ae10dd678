"""The paper's three figures."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.optimize import brentq

from benchmarks.bench import Bench
from benchmarks.measure.quirqi import EPSILON, GAMMA
from benchmarks.report import (
    BOHR_IN_ANGSTROM,
    HARTREE_IN_EV,
    Series,
    curve,
    energy,
    figure,
    table,
)

THRESHOLDS = {
    "1e-4": {"tau_mtx": 1e-4, "tau_2e": 1e-5},
    "1e-5": {"tau_mtx": 1e-5, "tau_2e": 1e-6},
    "1e-6": {"tau_mtx": 1e-6, "tau_2e": 1e-7},
}
# Small densities share a pass, and so its quartets; each gathers its own elements at any size.
WORK = {"elements_gathered": "elements gathered", "leaf_products": "leaf products"}
EXACT = {"tau_mtx": 1e-8, "tau_2e": 1e-10, "tau_coulomb": 1e-10, "scf_tolerance": 1e-7, "epsilon": 1e-9}


def figure1(bench: Bench) -> None:
    """Convergence of TDA, Thouless RQI, QUIRQI and the default solver for C10H2."""
    limits = {"accuracy": EXACT | {"epsilon": 1e-7}, "max_cycle": 12 if bench.quick else 600}
    curves = {
        "TDA": {"tda": True, "solver": "quirqi", "guess": "random"} | limits,
        "Thouless RQI": {"solver": "rqi", "guess": "random"} | limits,
        "QUIRQI": {"solver": "quirqi", "guess": "random"} | limits,
        "default solver and guess": limits,
    }
    runs = curves | {"exact": {}, "exact TDA": {"tda": True}}
    size, system = bench.size(10, 4), bench.system("polyyne")
    if not (point := bench.point("polyyne", "responses", size=size, accuracy=EXACT, runs=runs, **system)):
        return
    rows = []
    with figure(bench.figures / "figure1.png") as axes:
        for name, style in zip(curves, ("-", "-", "--", ".-")):
            run, exact = point["runs"][name], point["runs"]["exact TDA" if name == "TDA" else "exact"]
            builds = run["history"]["builds"]
            errors = [abs(omega / exact["energy"] - 1) for omega in run["history"]["energy"]]
            axes.semilogy(builds, errors, style, label=name)
            reached = [
                next((n for n, e in zip(builds, errors) if e < goal), "never") for goal in (1e-4, 1e-6)
            ]
            rows.append((name, energy(run), *reached))
        axes.set(xlabel="builds of G[v]", ylabel=r"relative error of $\omega$", ylim=(1e-8, None))
        axes.set_title(
            f"C$_{{{size}}}$H$_2$, {system['basis'].upper()}: the paper's solvers from one random guess"
        )
    table("solver | hartree | builds to 1e-4 | builds to 1e-6", rows)


def figure2(bench: Bench) -> None:
    """PPV in 6-31G** towards its bulk limit, at two pairs of thresholds."""
    sizes = bench.sizes([2, 4, 8, 16, 32, 64], [1, 2])
    plan = {"1e-4": sizes, "1e-5": _up_to(sizes, 32), "quirqi": _up_to(sizes, 1 if bench.quick else 16)}
    _bulk_limit(bench, "figure2", bench.system("ppv", "6-31g**"), plan)


def figure3(bench: Bench) -> None:
    """The (4,3) nanotube in 3-21G towards its bulk limit; sizes are carbons."""
    sizes = bench.sizes([34, 80, 150, 300, 600, 1200, 2400], [18])
    plan = {"1e-4": sizes, "1e-6": _up_to(sizes, 80), "quirqi": _up_to(sizes, 80)}
    if bench.quick:  # even the shortest tube takes seconds
        plan = dict.fromkeys(plan, ()) | {"1e-4": sizes}
    # The loosest pair's noise is above the paper's four digits here, and the solver would only chase it.
    _bulk_limit(bench, "figure3", bench.system("nanotube"), plan, loosest_epsilon=1e-3)


def _up_to(sizes: Sequence[int], largest: int) -> list[int]:
    return [size for size in sizes if size <= largest]


def _pair(label: str) -> str:
    return "{{{tau_mtx:.0e}, {tau_2e:.0e}}}".format(**THRESHOLDS[label]).replace("e-0", "e-")


def _bulk_limit(
    bench: Bench, name: str, system: dict, plan: dict[str, Sequence[int]], loosest_epsilon: float = EPSILON
) -> None:
    """Cost is counted, not timed."""

    def measured(label: str, kind: str, accuracy: dict) -> Series:
        return bench.series(label, kind, plan[label], accuracy=accuracy, **system)

    rough = THRESHOLDS["1e-4"] | {"epsilon": loosest_epsilon}
    loosest = measured("1e-4", "quirqi_steps", rough)
    exits = measured("quirqi", "paper_exit", rough)
    curves = {_pair("1e-4"): loosest} | {
        _pair(label): measured(label, "excitation", THRESHOLDS[label] | {"epsilon": EPSILON})
        for label in ("1e-5", "1e-6")
        if label in plan
    }
    title, unit, x = (
        ("PPV", "rings", None) if system["molecule"] == "ppv" else ("(4,3) nanotube", "carbons", "n_carbons")
    )

    def in_ev(point: dict) -> float:
        return point["energy"] * HARTREE_IN_EV

    with figure(bench.figures / f"{name}.png") as axes:
        for (label, series), marker, size in zip(curves.items(), "so^", (7, 5, 3)):
            curve(axes, series, in_ev, label, x, marker=marker, ms=size)
        label = f"QUIRQI at its own exit, {_pair('1e-4')}"
        curve(axes, exits, in_ev, label, x, marker="x", ms=9, ls="", color="black")
        for series in curves.values():
            for size, p in series.items():
                if not p["converged"]:
                    place = p[x] if x else size, in_ev(p)
                    axes.annotate(
                        "not converged", place, (-8, -8), textcoords="offset points", ha="right", fontsize=7
                    )
        axes.set(xlabel=unit, ylabel="lowest singlet / eV", title=f"{title}, TDHF/{system['basis'].upper()}")
        if axes.lines:
            axes.figure.legend(
                loc="outside lower center",
                ncols=2,
                fontsize=8,
                title=r"{$\tau_\mathrm{mtx}$, $\tau_\mathrm{2e}$}",
            )
            _cost_inset(_inset(axes), loosest, unit, x)
    work = " | ".join(f"{kind}, millions | growth" for kind in WORK.values())
    table(
        f"thresholds | {unit} | hartree | exciton size / Å | {work}",
        (
            (label, size, energy(p), p["exciton_size"] * BOHR_IN_ANGSTROM, *_work(series, size))
            for label, series in curves.items()
            for size, p in series.items()
        ),
    )
    steps = {size: point["quirqi"] for size, point in loosest.items()}
    table(
        f"QUIRQI, {unit} | {work} | iterations to its exit | normalised | relative error left",
        ((size, *_work(steps, size), *_exit(exits.get(size))) for size in steps),
    )
    if len(loosest) > 2 and (limit := _limit(loosest)):
        print(f"The bulk limit at {_pair('1e-4')} is {limit:.5f} hartree.\n")


def _inset(axes: Any) -> Any:
    """At the top right, after making room there so that it hides no point."""
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    beneath = [y for line in axes.lines for x, y in line.get_xydata() if x > left + 0.4 * (right - left)]
    axes.set_ylim(bottom, max(top, bottom + (max(beneath) - bottom) / 0.35))
    return axes.inset_axes((0.52, 0.48, 0.45, 0.45))


def _per_build(point: dict, kind: str) -> float:
    return point["response_work"][kind] / point["n_builds"] / 1e6


def _cost_inset(axes: Any, series: Series, unit: str, x: str | None) -> None:
    kind = "elements_gathered"
    curve(axes, series, lambda p: _per_build(p, kind), "default solver", x, ms=3)
    curve(axes, series, lambda p: _per_build(p["quirqi"], kind), "QUIRQI", x, marker="x", color="black")
    axes.set_title(f"exchange at {_pair('1e-4')}", fontsize=8)
    axes.set_xlabel(unit, fontsize=8)
    axes.set_ylabel(f"million {WORK[kind]} per build", fontsize=7)
    axes.set(xlim=(0, None), ylim=(0, None))
    axes.tick_params(labelsize=7)
    if series:
        axes.legend(fontsize=7)


def _work(series: Series, size: int) -> Iterator[float | None]:
    """Each kind, and its growth from half the size, which is 2 in the linear regime."""
    half = series.get(size / 2)
    for kind in WORK:
        yield (work := _per_build(series[size], kind))
        yield half and work / _per_build(half, kind)


def _exit(point: dict | None) -> tuple:
    if point is None:
        return None, None, None
    gradients, count = point["normalised_gradients"], point["n_iterations"]
    normalised = next((k for k, gradient in enumerate(gradients, 1) if gradient <= GAMMA), count)
    return count, normalised, f"{point['energies'][-1] / point['root'] - 1:.0e}"


def _limit(series: Series) -> float | None:
    """From the last three sizes, as for a particle in a box: omega = limit + a / (size + overhang)^2."""
    sizes, energies = np.array([(size, p["energy"]) for size, p in series.items()][-3:]).T

    def misfit(overhang: float) -> float:
        slopes = np.diff(energies) / np.diff((sizes + overhang) ** -2.0)
        return slopes[0] / slopes[1] - 1

    ends = -0.9 * sizes[0], 10 * sizes[-1]
    if misfit(ends[0]) * misfit(ends[1]) > 0:
        return None
    return float(np.polyfit((sizes + brentq(misfit, *ends)) ** -2.0, energies, 1)[1])
