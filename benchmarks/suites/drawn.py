"""True errors against those that were promised and reported."""

from benchmarks.bench import Bench
from benchmarks.measure.drawn import FAMILIES
from benchmarks.report import table


def accuracy(bench: Bench) -> None:
    """Drawn molecules and options against dense diagonalisation; sizes are blocks of seeds."""
    rows, few = [], {"molecules": 1} if bench.quick else {}
    for family in FAMILIES:
        blocks = bench.sizes(range(1, 7 if family == "any" else 2))
        if points := bench.series(family.split()[-1], "drawn_runs", blocks, family=family, **few).values():
            counts = (sum(p[key] for p in points) for key in ("runs", "unconverged", "roots"))
            rows.append((family, *counts, *(max(p[key] for p in points) for key in ("worst", "understated"))))
    table("molecules | runs | not converged | converged roots | worst error / promise | / reported", rows)
