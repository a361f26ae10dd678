"""The command on MPI ranks of one thread each, with every rank's memory and counted work."""

import json
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.measure.commands import mpiexec, timed
from benchmarks.molecules import write_xyz
from benchmarks.runner import ROOT
from spamm_tdscf.cli import main
from spamm_tdscf.runtime import ledger, memory


def ranked(molecule: str, size: int, basis: str, ranks: int) -> dict:
    """`empty_mb` is the peak for the family's smallest member, which loads the same kernels."""
    _run(molecule, 1, basis, ranks)
    return _run(molecule, size, basis, ranks) | {
        "empty_mb": _run(molecule, 1, basis, ranks)["peak_memory_mb"]
    }


def _run(molecule: str, size: int, basis: str, ranks: int) -> dict:
    with TemporaryDirectory() as folder:
        job = ["run", write_xyz(folder, molecule, size), "--basis", basis, "--threads", "1"]
        launcher = [mpiexec(), "-n", str(ranks), sys.executable, "-m", __name__, folder]
        wall, output = timed([*launcher, *job, "--json", Path(folder, "result")], ROOT)
        result = json.loads(Path(folder, "result").read_text())
        each = [json.loads(Path(folder, f"rank{rank}").read_text()) for rank in range(ranks)]
    kept = {key: result[key] for key in ("n_atoms", "n_builds", "estimated_memory_mb")}
    return kept | {
        "wall": wall,
        "compiled": "compiling" in output,
        "energy": result["states"][0]["energy"],
        "converged": result["states"][0]["converged"],
        "peak_memory_mb": max(rank["peak_memory_mb"] for rank in each),
        "each": each,
    }


if __name__ == "__main__":
    with ledger.recording() as record:
        status = main(sys.argv[2:])
    mpi = sys.modules.get("mpi4py.MPI")
    seconds = {name: round(value, 3) for name, value in record.seconds.items()}
    facts = {"peak_memory_mb": round(memory.peak() / 1e6, 1), "work": record.work, "seconds": seconds}
    Path(sys.argv[1], f"rank{mpi.COMM_WORLD.rank if mpi else 0}").write_text(json.dumps(facts))
    sys.exit(status)
