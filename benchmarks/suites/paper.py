"""The paper's three figures, and its claim that the solver is variational in one threshold alone."""

import math
from collections.abc import Sequence
from typing import Any

from benchmarks.bench import Bench
from benchmarks.report import HARTREE_IN_EV, Series, curve, energy, figure, relative_error, table

PAPER_SOLVER = {"solver": "quirqi", "guess": "polarization"}
THRESHOLDS = {
    "1e-4": {"tau_mtx": 1e-4, "tau_2e": 1e-5},
    "1e-5": {"tau_mtx": 1e-5, "tau_2e": 1e-6},
    "1e-6": {"tau_mtx": 1e-6, "tau_2e": 1e-7},
}
ACTIVITIES = {"exchange": "exchange", "coulomb": "Coulomb", "algebra": "SpAMM"}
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
            rows.append((name, energy(run), *reached, run["n_iterations"], run["n_builds"]))
        axes.set(xlabel="builds of G[v]", ylabel=r"relative error of $\omega$", ylim=(1e-8, None))
        axes.set_title(
            f"C$_{{{size}}}$H$_2$, {system['basis'].upper()}: the paper's solvers from one random guess"
        )
    table("solver | hartree | builds to 1e-4 | builds to 1e-6 | iterations in all | builds in all", rows)


def variational(bench: Bench) -> None:
    """The signed error of omega as tau_mtx and tau_2e are swept on one ground state."""
    sweeps = {"tau_mtx": [1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 1e-6], "tau_2e": [1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 1e-7]}
    solvers = {
        "default solver": {"max_cycle": 12},
        "QUIRQI": PAPER_SOLVER | {"max_cycle": 12 if bench.quick else 150},
    }
    if bench.quick:
        sweeps = {name: values[2:5:2] for name, values in sweeps.items()}
    runs = {"exact": {}} | {
        f"{solver} {name} {tau}": options | {"accuracy": EXACT | {name: tau, "epsilon": 1e-7}}
        for name, values in sweeps.items()
        for tau in values
        for solver, options in solvers.items()
    }
    size, system = bench.size(4), bench.system()
    if not (point := bench.point("ppv", "responses", size=size, accuracy=EXACT, runs=runs, **system)):
        return
    rows, found = [], point["runs"]
    with figure(bench.figures / "variational.png", 2, share_y=True) as panels:
        for axes, (name, values) in zip(panels, sweeps.items()):
            errors = [
                [relative_error(found[f"{s} {name} {t}"], found["exact"]) for t in values] for s in solvers
            ]
            for solver, line in zip(solvers, errors):
                axes.semilogx(values, line, "o-", label=solver)
            axes.axhline(0, color="black", lw=0.8)
            axes.set_yscale("symlog", linthresh=1e-7)
            axes.set(xlabel=rf"$\tau_\mathrm{{{name[4:]}}}$", title=f"PPV-{size}, {system['basis'].upper()}")
            rows += [(name, f"{tau:.0e}", *(f"{e:+.1e}" for e in row)) for tau, *row in zip(values, *errors)]
        panels[0].set_ylabel(r"signed relative error of $\omega$")
    table(f"threshold | value | {' | '.join(f'relative error, {solver}' for solver in solvers)}", rows)


def figure2(bench: Bench) -> None:
    """PPV in 6-31G** towards its bulk limit, at two pairs of thresholds."""
    sizes = bench.sizes([2, 4, 8, 16, 32, 64], [1, 2])
    plan = {"1e-4": sizes, "1e-5": sizes, "quirqi": _up_to(sizes, 1 if bench.quick else 8)}
    _bulk_limit(bench, "figure2", bench.system("ppv", "6-31g**"), plan)


def figure3(bench: Bench) -> None:
    """The (4,3) nanotube in 3-21G towards its bulk limit; sizes are carbons."""
    sizes = bench.sizes([34, 80, 150, 220, 300], [18])
    plan = {"1e-4": sizes, "1e-5": sizes, "1e-6": _up_to(sizes, 150), "quirqi": _up_to(sizes, 80)}
    if bench.quick:  # even the shortest tube takes seconds
        plan = dict.fromkeys(plan, ()) | {"1e-4": sizes}
    _bulk_limit(bench, "figure3", bench.system("nanotube"), plan)


def _up_to(sizes: Sequence[int], largest: int) -> list[int]:
    return [size for size in sizes if size <= largest]


def _pair(label: str) -> str:
    return "{{{tau_mtx:.0e}, {tau_2e:.0e}}}".format(**THRESHOLDS[label]).replace("e-0", "e-")


def _bulk_limit(bench: Bench, name: str, system: dict, plan: dict[str, Sequence[int]]) -> None:
    """Every curve is converged to four digits, as in the paper."""
    curves = {
        _pair(label): bench.series(
            label, "excitation", sizes, accuracy=THRESHOLDS[label] | {"epsilon": 1e-4}, **system
        )
        for label, sizes in plan.items()
        if label in THRESHOLDS
    }
    limits = THRESHOLDS["1e-5"] | {"epsilon": 1e-4, "gamma": 1e-3}
    theirs = bench.series(
        "quirqi", "responses", plan["quirqi"], accuracy=limits, runs={"paper": PAPER_SOLVER}, **system
    )
    paper = {f"QUIRQI, {_pair('1e-5')}": {size: p | p["runs"]["paper"] for size, p in theirs.items()}}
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
        for series in (curves | paper).values():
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
                ncols=4,
                fontsize=8,
                title=r"{$\tau_\mathrm{mtx}$, $\tau_\mathrm{2e}$}",
            )
            label = max(reversed(curves), key=lambda label: len(curves[label]))
            _cost_inset(_inset(axes), curves[label], label, unit, x)
    table(
        f"thresholds | {unit} | functions | hartree | iterations | builds | whole run / s | response / s | "
        + " | ".join(f"its {activity} / s" for activity in ACTIVITIES.values())
        + " | power of size | memory / MB",
        (row for label, series in (curves | paper).items() for row in _rows(label, series, x)),
    )


def _inset(axes: Any) -> Any:
    """At the top right, after making room there so that it hides no point."""
    (left, right), (bottom, top) = axes.get_xlim(), axes.get_ylim()
    beneath = [y for line in axes.lines for x, y in line.get_xydata() if x > left + 0.4 * (right - left)]
    axes.set_ylim(bottom, max(top, bottom + (max(beneath) - bottom) / 0.35))
    return axes.inset_axes((0.52, 0.48, 0.45, 0.45))


def _cost_inset(axes: Any, series: Series, label: str, unit: str, x: str | None) -> None:
    """Only times from one CPU belong on one curve."""
    series = {size: p for size, p in series.items() if p["cpu"] == series[min(series)]["cpu"]}
    for key, activity in ACTIVITIES.items():
        curve(
            axes,
            series,
            lambda p, key=key: p["response_timings"][key] / p["n_builds"],
            activity,
            x,
            ms=3,
            color=f"C{3 + len(axes.lines)}",
        )
    axes.set_title(f"response at {label}", fontsize=8)
    axes.set_xlabel(unit, fontsize=8)
    axes.set_ylabel("seconds per build", fontsize=8)
    axes.set(xlim=(0, None), ylim=(0, None))
    axes.tick_params(labelsize=7)
    if series:
        axes.legend(fontsize=7)


def _rows(label: str, series: Series, x: str | None) -> list[tuple]:
    """The power is that of the time per build, since the row before: 1 in the linear regime."""
    rows, before = [], None
    for size, p in series.items():
        seconds, now = p["response_timings"], (p["n_ao"], p["response_timings"]["total"] / p["n_builds"])
        power = math.log(now[1] / before[1], now[0] / before[0]) if before and now[0] > before[0] else None
        counts, parts = (p["n_iterations"], p["n_builds"]), [seconds[key] for key in ("total", *ACTIVITIES)]
        rows.append(
            (
                label,
                p[x] if x else size,
                p["n_ao"],
                energy(p),
                *counts,
                p["wall"],
                *parts,
                power,
                p["peak_memory_mb"],
            )
        )
        before = now
    return rows
