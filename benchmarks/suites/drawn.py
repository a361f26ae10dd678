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
    risk, seeds = 0.01, 2 if bench.quick else 2000
    if point := bench.point("planted", "planted_roots", risk=risk, seeds=seeds):
        table(
            "hidden roots | stated chance of a miss | missed", [(seeds, f"{risk:.0%}", len(point["missed"]))]
        )


def couplings(bench: Bench) -> None:
    """Our spin-orbit operator against the full mean-field one."""
    if point := bench.point("spin-orbit", "spin_orbit", count=1 if bench.quick else 7):
        table(
            "molecule | largest coupling / cm⁻¹ | largest difference / cm⁻¹",
            ((name, *(f"{x:.1f}" for x in values)) for name, values in point["molecules"].items()),
        )
