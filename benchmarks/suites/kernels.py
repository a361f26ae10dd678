"""The kernels on their own."""

from itertools import pairwise

from benchmarks.bench import Bench
from benchmarks.report import derived, table

DTYPES = ("float64", "float32")
EXCHANGE_WORK = ("pairs_tested", "elements_gathered", "quartets")


def exchange(bench: Bench) -> None:
    """One exchange build for PPV-4 against PySCF's, in 3-21G and 6-31G**."""
    rows, ratios = [], []
    for basis in ["sto-3g"] if bench.quick else ["3-21g", "6-31g**"]:
        if p := bench.point(basis, "exchange", size=bench.size(4), tau_2e=2e-8, **bench.system(basis=basis)):
            name = f"`{basis}`"
            rows.append((name, p["n_ao"], p["pyscf_seconds"], p["seconds"]))
            ratios.append((f"{name}, times as fast as PySCF", p["pyscf_seconds"] / p["seconds"]))
            ratios.append((f"{name}, largest error", p["error"]))
    table("basis | functions | PySCF / s | spamm-tdscf / s", rows)
    derived(ratios)


def exchange_work(bench: Bench) -> None:
    """Exchange's counted work from 32 to 64 rings, for a density that decays."""
    series = bench.series(
        "ppv", "exchange_work", bench.sizes([32, 64], [1, 2]), tau_2e=1e-7, **bench.system()
    )
    work = {
        size: {kind.replace("_", " "): p["work"][kind] for kind in EXCHANGE_WORK}
        for size, p in series.items()
    }
    table(
        "rings | pairs tested | elements gathered | quartets",
        ((n, *counts.values()) for n, counts in work.items()),
    )
    derived(
        (f"{kind}, {size} to {2 * size} rings", work[2 * size][kind] / amount)
        for size in work
        if 2 * size in work
        for kind, amount in work[size].items()
    )


def product(bench: Bench) -> None:
    """A full 2048 x 2048 SpAMM product against BLAS."""
    found = {
        dtype: p
        for dtype in DTYPES
        if (p := bench.point(dtype, "product", size=bench.size(2048, 256), dtype=dtype))
    }
    table(
        "precision | BLAS, GFLOP/s | SpAMM, GFLOP/s",
        ((dtype, _rate(p, "blas_seconds"), _rate(p)) for dtype, p in found.items()),
    )
    derived((f"{dtype}, share of BLAS", p["blas_seconds"] / p["seconds"]) for dtype, p in found.items())


def decay(bench: Bench) -> None:
    """Leaf products for a matrix with exponential decay, from 8,192 to 65,536 rows."""
    series = bench.series(
        "decay", "decaying_product", bench.sizes([8192, 16384, 32768, 65536], [2048, 4096]), tau=1e-6
    )
    counts = {size: point["work"]["leaf_products"] for size, point in series.items()}
    table(
        "rows | leaf products | for each row | seconds",
        ((size, n, n / size, series[size]["seconds"]) for size, n in counts.items()),
    )
    derived((f"leaf products, {a:,} to {b:,} rows", counts[b] / counts[a]) for a, b in pairwise(counts))


def peak(bench: Bench) -> None:
    """The kernels' shares of one core's peak, taken as the rate of BLAS."""
    size = 256 if bench.quick else 2048
    products = {
        dtype: bench.point("product", "product", size=size, dtype=dtype, threads=1) for dtype in DTYPES
    }
    kernels = [("leaf product, with the tree walk", dtype, point) for dtype, point in products.items()]
    for basis in ["sto-3g"] if bench.quick else ["3-21g", "6-31g**"]:
        system = bench.system(basis=basis) | {"size": bench.size(4)}
        point = bench.point(basis, "exchange_rate", tau_2e=1e-7, threads=1, **system)
        kernels.append((f"exchange, whole build, `{basis}`, derived FLOPs", "float32", point))
    point = bench.point("coulomb", "coulomb_rate", size=bench.size(2), threads=1, **bench.system())
    kernels.append(("Coulomb, whole build with no far field, derived FLOPs", "float64", point))
    system = bench.system() | {"size": bench.size(4), "xc": "b3lyp"}
    point = bench.point("quadrature", "quadrature_rate", threads=1, **system)
    kernels.append(("quadrature, whole f_xc term, its products alone", "float32", point))
    peaks = {dtype: _rate(point, "blas_seconds") for dtype, point in products.items() if point}
    table(
        "kernel | precision | GFLOP/s | BLAS, GFLOP/s | share",
        (
            (name, dtype, _rate(p), peaks[dtype], f"{_rate(p) / peaks[dtype]:.0%}")
            for name, dtype, p in kernels
            if p and dtype in peaks
        ),
    )


def _rate(point: dict, key: str = "seconds") -> float:
    return point["flops"] / point[key] / 1e9
