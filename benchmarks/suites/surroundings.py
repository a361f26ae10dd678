"""What point charges and a solvent cost."""

from benchmarks.bench import Bench
from benchmarks.measure.surroundings import find
from benchmarks.report import derived, table

# TeraChem 1.9, from github.com/tjz21/CV_symmetry_breaking (methanol, 8 ps), which also has the geometry.
TERACHEM, EV = (0.10647473, 0.11231507), 27.211386
VIOLET = {"file": "crystal_violet.xyz", "basis": "6-31+g*", "xc": "wb97x", "charge": 1, "cart": True}


def environment(bench: Bench) -> None:
    """PPV and crambin in water, and crystal violet among 11,323 charges, against vacuum.

    crambin.xyz, crystal_violet.xyz and crystal_violet_methanol.pc are sought in $BENCHMARK_INPUTS.
    """
    rings, water = bench.size(32), {"solvent": "water"}
    jobs = {"ppv": (bench.system() | {"size": rings}, water)}
    if not bench.quick and find("crambin.xyz"):
        jobs["crambin"] = {"file": "crambin.xyz", "basis": "3-21g"}, water
    if not bench.quick and find(VIOLET["file"]):
        jobs["violet"] = VIOLET | {"nstates": 2}, {"point_charges": "crystal_violet_methanol.pc"}
    rows, ratios = [], []
    for name, (system, around) in jobs.items():
        alone, inside = (bench.point(name, "surrounded", **system, **more) for more in ({}, around))
        if not (alone and inside):
            continue
        rows.append((name, alone["seconds"], inside["seconds"], inside["peak_memory_mb"]))
        ratios.append((f"{name}, time over that in vacuum", inside["seconds"] / alone["seconds"]))
        if name == "violet":
            error = max(abs(ours - theirs) for ours, theirs in zip(inside["energies"], TERACHEM))
            ratios.append(("violet, difference from TeraChem / eV", EV * error))
        if name == "ppv" and not bench.quick:
            twice = bench.point("ppv-doubled", "surrounded", **system | {"size": 2 * rings}, **around)
            for kind in ("solvent_near", "solvent_multipoles") if twice else ():
                growth = twice["work"][kind] / inside["work"][kind]
                ratios.append((f"{kind}, from {rings} to {2 * rings} rings", growth))
    table("molecule | in vacuum / s | in its environment / s | memory / MB", rows)
    derived(ratios)
    if missing := sorted({"crambin", "violet"} - jobs.keys()):
        print(f"Left out, in a quick run or for lack of files in $BENCHMARK_INPUTS: {', '.join(missing)}.\n")
