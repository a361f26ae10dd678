"""What MPI ranks give: memory, speed, traffic, and a projection from those."""

from benchmarks.bench import Bench
from benchmarks.measure.commands import mpiexec
from benchmarks.molecules import build
from benchmarks.report import energy, table
from spamm_tdscf.accuracy import resolve_accuracy
from spamm_tdscf.cli.memory import estimate

RINGS_PER_RANK = 8  # about as far as PPV's matrices reach
PROJECTED_RINGS, NODES = 7143, 64  # 100,000 atoms
BANDWIDTH, LATENCY = 5e9, 2e-6  # assumed: bytes a second out of a node, and seconds for each small message


def ranks(bench: Bench) -> None:
    """A rank's memory and the speed on 1 to 4 ranks of one thread, for PPV-64 and balls of waters."""
    cases = [("ppv", bench.size(64), (1, 2, 3, 4))]
    cases += [("water", size, (1, 2, 3, 4) if size < 500 else (1, 2, 4)) for size in bench.sizes([200, 500])]
    rows = []
    for molecule, size, counts in [("water", 2, (1, 2))] if bench.quick else cases:
        points = {count: _point(bench, molecule, size, count) for count in counts}
        for count, point in points.items() if (alone := points[1]) else ():
            if point:
                share, fitting = _above_empty(point) / (_above_empty(alone) or 1), count <= point["cores"]
                memory = point["peak_memory_mb"], point["estimated_memory_mb"], share
                speed = (point["wall"], alone["wall"] / point["wall"]) if fitting else (None, None)
                rows.append((molecule, size, count, energy(point), *memory, *speed, _imbalance(point)))
    table(
        "molecule | size | ranks | hartree | a rank's peak / MB | its estimate | share above an empty run | "
        "seconds | speed | most leaf products over their mean",
        rows,
    )


def traffic(bench: Bench) -> None:
    """Bytes sent as a PPV chain and its ranks double together, and a projection to 100,000 atoms."""
    rings = 1 if bench.quick else RINGS_PER_RANK
    points = {n: _point(bench, "ppv", rings * n, n) for n in ((2,) if bench.quick else (2, 4, 8, 16))}
    points = {count: point for count, point in points.items() if point}
    table(
        "ranks | rings | hartree | most sent by a rank / GB | of which vectors and roll calls | roll calls",
        (
            (
                n,
                rings * n,
                energy(p),
                _most(p, "bytes_sent") / 1e9,
                _most(p, "bytes_to_all") / 1e9,
                _most(p, "roll_calls"),
            )
            for n, p in points.items()
        ),
    )
    if not bench.quick and points and (alone := _point(bench, "ppv", 64, 1)):
        _project(alone, points[max(points)])


def _project(alone: dict, shared: dict) -> None:
    """Computing goes with a rank's rings, and what all ranks must know, or take turns at, with all rings."""
    mol, rows = build("ppv", PROJECTED_RINGS, "3-21g"), []
    growth, seconds = PROJECTED_RINGS / alone["parameters"]["size"], alone["each"][0]["seconds"]
    to_all = _most(shared, "bytes_to_all")
    sent = _most(shared, "bytes_sent") - to_all + to_all * PROJECTED_RINGS / shared["parameters"]["size"]
    for per_node in (1, 4, 16):
        count, in_turn = NODES * per_node, seconds["pivoting"] * growth
        computing = (alone["wall"] * growth - in_turn) / count * _imbalance(shared)
        network = sent * per_node / BANDWIDTH + _most(shared, "roll_calls") * count * LATENCY
        total, memory = computing + in_turn + network, estimate(mol, resolve_accuracy("normal"), ranks=count)
        rows.append((count, computing, in_turn, sent / 1e9, network, total, memory / 1e9))
    print(f"A projection for {mol.natm:,} atoms on {NODES} nodes, with one thread for each rank:\n")
    table("ranks | computing / s | in turn / s | GB sent by a rank | network / s | total / s | GB held", rows)


def _point(bench: Bench, molecule: str, size: int, count: int) -> dict | None:
    job = bench.system(molecule) | {"size": size, "ranks": count, "threads": 1}
    return bench.point(f"{molecule}-{count}", "ranked", **job) if mpiexec() else bench.stored("ranked", **job)


def _above_empty(point: dict) -> float:
    return point["peak_memory_mb"] - point["empty_mb"]


def _most(point: dict, kind: str) -> int:
    return max(rank["work"].get(kind, 0) for rank in point["each"])


def _imbalance(point: dict) -> float:
    products = [rank["work"]["leaf_products"] for rank in point["each"]]
    return max(products) * len(products) / sum(products)
