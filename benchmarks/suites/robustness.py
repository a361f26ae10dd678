"""What must not change the answer: the molecule's pose, an interruption, tighter thresholds."""

from benchmarks.bench import Bench
from benchmarks.report import derived, energy, relative_error, table

COSTS = "hartree | builds | whole process / s | memory / MB"


def poses(bench: Bench) -> None:
    """PPV-8 with its atoms shuffled, rotated, and moved by 1,000 angstrom."""
    system = bench.system() | {"size": bench.size(8)}
    plain = bench.point("plain", "excitation", **system)
    posed = {
        pose: bench.point(pose, "excitation", pose=pose, **system)
        for pose in ("shuffled", "rotated", "moved")
    }
    _costs("pose", {"as built": plain} | posed)
    rows = []
    for pose, point in posed.items():
        if plain and point:
            rows.append((f"{pose}, relative change of energy", abs(relative_error(point, plain))))
            rows.append((f"{pose}, relative change of time", abs(point["wall"] / plain["wall"] - 1)))
    derived(rows)


def resume(bench: Bench) -> None:
    """PPV-24 killed at 70% of its run, and resumed from its checkpoint."""
    if not (whole := bench.point("ppv", "resume", size=bench.size(24), killed_at=0.7, **bench.system())):
        return
    resumed = whole["resumed"]
    _costs("run", {"whole": whole, "resumed": resumed})
    if not whole["killed"]:
        print("The run ended before it could be killed, so this shows nothing.\n")
        return
    derived(
        [
            ("resumed run's time over the whole run's", resumed["wall"] / whole["wall"]),
            ("relative change of energy", abs(relative_error(resumed, whole))),
        ]
    )


def tight(bench: Bench) -> None:
    """`normal` against `tight` at 64 rings."""
    system = bench.system() | {"size": bench.size(64)}
    found = {name: bench.point(name, "excitation", accuracy=name, **system) for name in ("normal", "tight")}
    _costs("accuracy", found)
    if all(found.values()):
        derived([("relative difference", abs(relative_error(found["normal"], found["tight"])))])


def diffuse(bench: Bench) -> None:
    """On one thread: PPV-6 in 6-31+G at `loose`, PPV-16 in 6-31+G*, and anthracene in aug-cc-pVDZ."""
    cases = {
        "ppv6": bench.system("ppv", "6-31+g") | {"size": bench.size(6), "accuracy": "loose"},
        "ppv16": bench.system("ppv", "6-31+g*") | {"size": bench.size(16)},
        "anthracene": bench.system("acene", "aug-cc-pvdz") | {"size": bench.size(3)},
    }
    points = {name: bench.point(name, "excitation", threads=1, **case) for name, case in cases.items()}
    _costs("molecule", points)


def _costs(heading: str, points: dict[str, dict | None]) -> None:
    rows = (
        (name, energy(p), p["n_builds"], p["wall"], p["peak_memory_mb"]) for name, p in points.items() if p
    )
    table(f"{heading} | {COSTS}", rows)
