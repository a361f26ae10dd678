"""The paper's three figures."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import brentq

from benchmarks.bench import Bench
from benchmarks.measure.paper_exit import GAMMA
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
INSET_FACTORS = {"elements_gathered": 1, "leaf_products": 100}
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
    plan = {"1e-4": sizes, "1e-5": sizes, "quirqi": sizes[:1] if bench.quick else sizes}
    _bulk_limit(bench, "figure2", bench.system("ppv", "6-31g**"), plan)


def figure3(bench: Bench) -> None:
    """The (4,3) nanotube in 3-21G towards its bulk limit; sizes are carbons."""
    sizes = bench.sizes([34, 80, 150, 300, 600, 1200, 2400], [18])
    plan = {
        "1e-4": [n for n in sizes if n != 150],
        "1e-5": [n for n in sizes if n in (34, 1200)],
        "1e-6": _up_to(sizes, 80),
    }
    plan["quirqi"] = _up_to(sizes, 600)
    if bench.quick:  # even the shortest tube takes seconds
        plan = dict.fromkeys(plan, ()) | {"1e-4": sizes}
    _bulk_limit(bench, "figure3", bench.system("nanotube"), plan, one_thread=("1e-4", "1e-5"))


def _up_to(sizes: Sequence[int], largest: int) -> list[int]:
    return [size for size in sizes if size <= largest]


def _pair(label: str) -> str:
    return "{{{tau_mtx:.0e}, {tau_2e:.0e}}}".format(**THRESHOLDS[label]).replace("e-0", "e-")


def _bulk_limit(
    bench: Bench, name: str, system: dict, plan: dict[str, Sequence[int]], one_thread: Sequence[str] = ()
) -> None:
    """Every curve is converged to four digits, as in the paper. Cost is counted, not timed."""
    limits = {label: pair | {"epsilon": 1e-4} for label, pair in THRESHOLDS.items()}
    curves = {
        _pair(label): bench.series(
            label,
            "excitation",
            sizes,
            accuracy=limits[label],
            threads=1 if label in one_thread else 2,
            **system,
        )
        for label, sizes in plan.items()
        if label in THRESHOLDS
    }
    paper_exit = partial(bench.series, kind="paper_exit", accuracy=limits["1e-4"], threads=1, **system)
    theirs = paper_exit("quirqi", sizes=plan["quirqi"])
    paper = {f"QUIRQI at its own exit, {_pair('1e-4')}": theirs}
    title, unit, x = (
        ("PPV", "rings", None) if system["molecule"] == "ppv" else ("(4,3) nanotube", "carbons", "n_carbons")
    )

    def in_ev(point: dict) -> float:
        return point["energy"] * HARTREE_IN_EV

    with figure(bench.figures / f"{name}.png") as axes:
        for (label, series), marker, size in zip(curves.items(), "so^", (7, 5, 3)):
            curve(axes, series, in_ev, label, x, marker=marker, ms=size)
        for label, series in paper.items():
            curve(axes, series, in_ev, label, x, marker="x", ms=9, ls="", color="black")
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
            label = max(reversed(curves), key=lambda label: len(curves[label]))
            _cost_inset(_inset(axes), curves[label], theirs, label, unit, x)
    table(
        f"thresholds | {unit} | hartree | exciton size / Å | "
        + " | ".join(f"{kind}, millions | growth" for kind in WORK.values()),
        (row for label, series in curves.items() for row in _rows(label, series)),
    )
    table(
        f"QUIRQI, {unit} | iterations | relative error left | normalised | leaf products, millions",
        (_exit_row(size, point) for size, point in theirs.items()),
    )
    limits = ((label, _limit(series)) for label, series in curves.items() if len(series) > 2)
    table("thresholds | bulk limit / hartree", ((label, f"{value:.5f}") for label, value in limits if value))


def _inset(axes: Any) -> Any:
    """At the top right, after making room there so that it hides no point."""
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    beneath = [y for line in axes.lines for x, y in line.get_xydata() if x > left + 0.4 * (right - left)]
    axes.set_ylim(bottom, max(top, bottom + (max(beneath) - bottom) / 0.35))
    return axes.inset_axes((0.52, 0.48, 0.45, 0.45))


def _per_build(point: dict, kind: str) -> float:
    return point["response_work"][kind] / point["n_builds"] / 1e6


def _cost_inset(axes: Any, series: Series, quirqi: Series, label: str, unit: str, x: str | None) -> None:
    for kind, factor in INSET_FACTORS.items():
        shown = WORK[kind] + f" x {factor}" * (factor > 1)
        color = f"C{3 + len(axes.lines)}"
        curve(axes, series, lambda p, k=kind, f=factor: f * _per_build(p, k), shown, x, ms=3, color=color)
    factor = INSET_FACTORS["leaf_products"]
    style = {"marker": "x", "ms": 4, "color": "black"}
    curve(
        axes,
        quirqi,
        lambda p: factor * _per_build(p, "leaf_products"),
        f"the same, QUIRQI at {_pair('1e-4')}",
        x,
        **style,
    )
    axes.set_title(f"response at {label}", fontsize=8)
    axes.set_xlabel(unit, fontsize=8)
    axes.set_ylabel("millions per build", fontsize=8)
    axes.set(xlim=(0, None), ylim=(0, None))
    axes.tick_params(labelsize=7)
    if series:
        axes.legend(fontsize=7)


def _rows(label: str, series: Series) -> Iterator[tuple]:
    """The work's growth is 2 in the linear regime."""
    for size, p in series.items():
        half, work = series.get(size / 2), []
        for kind in WORK:
            work += [_per_build(p, kind), half and _per_build(p, kind) / _per_build(half, kind)]
        yield label, size, energy(p), p["exciton_size"] * BOHR_IN_ANGSTROM, *work


def _exit_row(size: int, p: dict) -> tuple:
    met = next((k for k, g in enumerate(p["normalised_gradients"], 1) if g <= GAMMA), p["n_iterations"])
    return (
        size,
        p["n_iterations"],
        f"{p['energies'][-1] / p['root'] - 1:.0e}",
        met,
        _per_build(p, "leaf_products"),
    )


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
