"""Markdown tables, derived quantities, and the figures' common style."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

Series = dict[int, dict]
HARTREE_IN_EV = 27.211386
BOHR_IN_ANGSTROM = 0.529177


def table(header: str, rows: Iterable[Sequence]) -> None:
    """`header` holds the columns' names between bars. A table without rows is left out."""
    lines = [" | ".join(map(_cell, row)) for row in rows]
    if lines:
        rule = " | ".join("---" for _ in header.split("|"))
        print(*(f"| {line} |" for line in (header, rule, *lines)), "", sep="\n", flush=True)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return "" if value is None else f"{value:,}" if isinstance(value, int) else str(value)


def derived(rows: Iterable[Sequence]) -> None:
    table("quantity | measured", rows)


def energy(point: dict) -> str:
    return f"{point['energy']:.6f}" + ("" if point["converged"] else " (not converged)")


def relative_error(point: dict, reference: dict) -> float:
    return point["energy"] / reference["energy"] - 1


def doubling(series: Series, rings: int, label: str) -> list[tuple]:
    """The growth of time and memory from `rings` to twice as many."""
    if rings not in series or 2 * rings not in series:
        return []
    before, after = series[rings], series[2 * rings]
    return [
        (f"{label}, {name}, {rings} to {2 * rings} rings", after[key] / before[key])
        for name, key in (("time", "wall"), ("memory", "peak_memory_mb"))
    ]


def provenance(points: list[dict]) -> None:
    if not points:
        print("No points are stored.\n")
        return
    cpus, commits = (", ".join(sorted({point[key] for point in points})) for key in ("cpu", "commit"))
    load = max(point["load"] for point in points)
    steal = max(point.get("steal", 0) for point in points)
    print(f"{cpus}; commit {commits}; load average before a point at most {load}, CPU steal {steal:.0%}.")
    if len({point["cpu"] for point in points}) > 1:
        print("**These points are from different CPUs, so do not compare their times; use --again.**")
    if compiled := sum(point["compiled"] for point in points):
        print(f"**{compiled} of these points compiled kernels while they were timed.**")
    print(flush=True)


@contextmanager
def figure(path: Path, panels: int = 1, share_y: bool = False) -> Iterator[Any]:
    """Yields the axes, and saves the figure unless nothing was drawn on it."""
    from matplotlib.figure import Figure

    canvas = Figure((7.5, 5.2) if panels == 1 else (5.2 * panels, 4.2), layout="constrained")
    yield canvas.subplots(1, panels, sharey=share_y)
    drawn = [axes for axes in canvas.axes if axes.get_legend_handles_labels()[0]]
    for axes in drawn:
        axes.grid(alpha=0.25)
        if not canvas.legends:
            axes.legend(fontsize=8)
    if drawn:
        path.parent.mkdir(parents=True, exist_ok=True)
        canvas.savefig(path, dpi=110)


def curve(
    axes: Any, series: Series, value: Callable[[dict], float], label: str, x: str | None = None, **style: Any
) -> None:
    """Against the size, or against the points' entry `x`."""
    if series:
        across = [point[x] if x else size for size, point in series.items()]
        axes.plot(across, list(map(value, series.values())), **{"marker": "o", "ms": 4} | style, label=label)


def size_axis(axes: Any, label: str) -> None:
    """Logarithmic, with a tick at each size that was drawn."""
    sizes = sorted({int(x) for line in axes.lines for x in line.get_xdata()})
    axes.set_xscale("log", base=2)
    axes.set_xticks(sizes, map(str, sizes))
    axes.set_xticks([], minor=True)
    axes.set_xlabel(label)
