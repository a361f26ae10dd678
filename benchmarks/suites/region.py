"""What confining the holes saves."""

from benchmarks.bench import Bench
from benchmarks.measure.surroundings import find
from benchmarks.report import derived, energy, table

PIGMENT = {"file": "bacteriochlorophyll_a.xyz", "basis": "def2-svp", "xc": "camb3lyp"}
PROTEIN = {"file": "crambin.xyz", "basis": "3-21g", "xc": "b3lyp", "solvent": "water"}
TYROSINE = list(range(405, 420))  # the first one's side chain, in Tinker's example file


def region(bench: Bench) -> None:
    """Formaldehyde in 200 and 400 waters, a frozen core, and one tyrosine of crambin in water.

    bacteriochlorophyll_a.xyz and crambin.xyz are sought in $BENCHMARK_INPUTS.
    """
    sizes, dye = bench.sizes([200, 400], [1, 2]), {"dye": {"atoms": [0, 1, 2, 3]}}
    series = bench.series("waters", "confined", sizes, runs=dye, **bench.system("formaldehyde"))
    runs = {f"formaldehyde in {size} waters": point["runs"]["dye"] for size, point in series.items()}
    pairs = [(f"formaldehyde in {2 * size} waters", f"formaldehyde in {size} waters") for size in series]
    pairs.append(("bacteriochlorophyll a, frozen core", "bacteriochlorophyll a, all electrons"))
    cores = {"all electrons": {"nstates": 5}, "frozen core": {"nstates": 5, "frozen_core": True}}
    for label, name, system, options in (
        ("pigment", "bacteriochlorophyll a", PIGMENT, cores),
        ("crambin", "crambin", PROTEIN, {"one tyrosine": {"nstates": 6, "atoms": TYROSINE}}),
    ):
        if bench.quick or not find(system["file"]):
            print(f"Left out, in a quick run or for lack of its file in $BENCHMARK_INPUTS: {name}.\n")
        elif point := bench.point(label, "confined", runs=options, **system):
            runs |= {f"{name}, {kind}": run for kind, run in point["runs"].items()}
    seconds = {name: run["timings"]["response"] for name, run in runs.items()}
    table(
        "case | hartree | holes | share within the region | builds | quartets | response / s",
        (
            (
                name,
                energy(r),
                r["n_holes"],
                r["local_share"],
                r["n_builds"],
                r["work"]["quartets"],
                seconds[name],
            )
            for name, r in runs.items()
        ),
    )
    if ring := runs.get("crambin, one tyrosine"):
        rows = ((f"{e:.6f}", *rest) for e, *rest in ring["states"])
        table("the tyrosine's states / hartree | strength | share within the region", rows)
    derived((f"time of {a}, over {b}", seconds[a] / seconds[b]) for a, b in pairs if {a, b} <= runs.keys())
