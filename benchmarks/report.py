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
        print(*(f"| {line} |" for line in (header, rule, *lines)), "", sep="\n")


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return "" if value is None else f"{value:,}" if isinstance(value, int) else str(value)


def energy(point: dict) -> str:
    return f"{point['energy']:.6f}" + ("" if point["converged"] else " (not converged)")


def provenance(points: list[dict]) -> str:
    """What these points were measured on."""
    cpus, commits = (sorted({point[key] for point in points}) for key in ("cpu", "commit"))
    compiled = sum(point["compiled"] for point in points)
    return (
        f"Measured on {' and '.join(cpus)}, at commit {', '.join(commits)}."
        + " **The times of different CPUs do not compare.**" * (len(cpus) > 1)
        + f" {compiled} of the runs also compiled a kernel." * bool(compiled)
    )


def rewrite(page: Path, name: str, text: str) -> None:
    """Put `text` between the page's two marks of that name."""
    before, marked, rest = page.read_text().partition(f"<!-- {name} -->\n")
    if not marked:
        raise ValueError(f"{page.name} has no place for {name}")
    page.write_text(f"{before}{marked}{text.strip()}\n{rest[rest.index('<!-- end -->') :]}")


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
