"""What users bring: proteins, dyes and a pigment complex. Geometries are sought in $BENCHMARK_INPUTS."""

from benchmarks.bench import Bench
from benchmarks.measure.cores import CORES
from benchmarks.report import HARTREE_IN_EV, table

CRAMBIN = {"file": "crambin.xyz", "basis": "3-21g"}
CHLOROPHYLL = {"file": "bacteriochlorophyll_a.xyz", "basis": "def2-svp", "xc": "camb3lyp", "nstates": 5}
PORPHYRIN = {"file": "76_Protoporphyrin.xyz", "basis": "def2-svp", "xc": "pbe0", "nstates": 5}
PYP = {"file": "pyp.pdb", "basis": "3-21g", "xc": "cam-b3lyp", "solvent": "water", "charge": -6}
PYP |= {"atoms": "CRO69", "nstates": 2, "plot": "docs/figures/protein.png"}
LH2 = {"file": "lh2_27_bacteriochlorophylls.xyz", "basis": "3-21g", "xc": "cam-b3lyp", "max-memory": 16}
LH2 |= {"plot": "docs/figures/lh2.png"}
SMALL = {"molecule": "water", "size": 2, "basis": "sto-3g"}


def jobs(bench: Bench) -> None:
    """Two proteins and a chlorophyll; but for the larger protein, with a gradient."""
    relaxed = {"bacteriochlorophyll a": CHLOROPHYLL, "crambin": CRAMBIN}
    points = {
        name: bench.point(name.split()[0], "excitation", gradient=True, **job)
        for name, job in ({"waters": SMALL} if bench.quick else relaxed).items()
    }
    if not bench.quick:
        points = {"photoactive yellow protein": bench.point("pyp", "command", **PYP)} | points
    table(
        "job | atoms | functions | lowest / eV | error | builds | CPU seconds | memory / GB | its estimate",
        (_row(name, p) for name, p in points.items() if p and p["converged"]),
    )
    table(
        "gradient | CPU seconds | over the energy's | GB | quartets, millions | leaf products, millions",
        (_gradient_row(name, p) for name, p in points.items() if p and "gradient" in p),
    )
    if not bench.quick:
        _pockets(bench, points["photoactive yellow protein"])


def pigments(bench: Bench) -> None:
    """The exciton Hamiltonian of LH2's 27 bacteriochlorophylls, on two threads."""
    job = SMALL if bench.quick else LH2
    if p := bench.point("lh2", "command", name="excitons", sites="molecules", threads=2, **job):
        seconds, sizes = p["timings"], (p["n_atoms"], p["n_ao"], len(p["site_energies_ev"]))
        costs = p["cpu_seconds"], seconds["response"] / seconds["total"], p["peak_memory_mb"] / 1e3
        table(
            "atoms | functions | sites | error / eV | CPU seconds | the excitons' share | memory / GB",
            [(*sizes, f"{p['largest_error'] * HARTREE_IN_EV:.0e}", *costs)],
        )


def cores(bench: Bench) -> None:
    """The share of a run that one thread does alone, and a projection to many cores from its tasks' times."""
    if p := bench.point("porphyrin", "task_times", **(SMALL if bench.quick else PORPHYRIN)):
        shares = (100 * p[part] / p["seconds"] for part in ("serial", "locked"))
        table(
            "serial / % | under Python's lock / % | " + " | ".join(f"gain on {n} cores" for n in CORES),
            [(*shares, *(p["seconds"] / seconds for seconds in p["simulated"].values()))],
        )


def _pockets(bench: Bench, whole: dict | None) -> None:
    """The yellow protein's bright state, from the chromophore alone to all atoms."""
    method = {name: PYP[name] for name in ("file", "atoms", "basis", "xc", "solvent", "nstates")}
    parts = {"the chromophore": "", "with the residues within 2.5 Å": "+2.5", "within 4 Å": "+4"}
    points = {
        name: bench.point("pocket", "pocket", quantum=PYP["atoms"] + reach, **method)
        for name, reach in parts.items()
    } | {"the whole protein": whole}
    table(
        "part | atoms | the bright state / eV | its strength",
        (
            (name, p["n_atoms"], f"{p['energy'] * HARTREE_IN_EV:.3f}", f"{p['oscillator_strength']:.2f}")
            for name, p in points.items()
            if p and p["converged"]
        ),
    )


def _row(name: str, p: dict) -> tuple:
    root = f"{p['energy'] * HARTREE_IN_EV:.4f}", f"{p['error_estimate'] * HARTREE_IN_EV:.0e}"
    memory = p["peak_memory_mb"] / 1e3, p["estimated_memory_mb"] / 1e3
    return name, p["n_atoms"], p["n_ao"], *root, p["n_builds"], p["cpu_seconds"], *memory


def _gradient_row(name: str, energy: dict) -> tuple:
    p = energy["gradient"]
    work = (p["work"][kind] / 1e6 for kind in ("quartets", "leaf_products"))
    return name, p["cpu_seconds"], p["cpu_seconds"] / energy["cpu_seconds"], p["peak_memory_mb"] / 1e3, *work
