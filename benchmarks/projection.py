"""Project TDHF on PPV to many MPI ranks of one thread, from the tasks and bytes of a run on one.

    python -m benchmarks.projection 32

A shared operation takes its measured time, times the share of its counted work that falls to the busiest
rank. The rest is replicated and takes as long as it did. The network is assumed, not measured.
"""

import argparse
import math
import time
from dataclasses import dataclass, field

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

import spamm_tdscf as st
from spamm_tdscf.fock.exchange.batches import PIECES
from spamm_tdscf.fock.exchange.build import WORK_COSTS
from spamm_tdscf.kernels.matrix.leafwise import AREA
from spamm_tdscf.matrix.multiply import PRODUCTS_PER_TASK
from spamm_tdscf.runtime import ledger
from spamm_tdscf.runtime.memory import peak
from spamm_tdscf.runtime.ranks import Team, balanced
from spamm_tdscf.runtime.threads import limit_threads

COLUMNS = {
    "exchange": ["exchange"],
    "Coulomb": ["coulomb", "multipoles"],
    "algebra": ["products", "triples", "vectors", "sums", "dots"],
}


@dataclass
class Operation:
    kind: str
    expected: np.ndarray  # the costs by which its tasks are dealt out
    counted: np.ndarray  # and what they turned out to be
    seconds: float | None = None
    calls: int = 0
    result_bytes: int = 0
    task_leaves: int = 0  # of exchange, before the tasks' overlapping results are summed
    leaf_bytes: int = 0

    def busiest(self, ranks: int) -> float:
        if self.kind == "products":  # these are cut finer for more ranks
            return max(1 / ranks, PRODUCTS_PER_TASK / self.counted.sum())
        shares = np.diff(np.append(0, self.counted.cumsum())[balanced(self.expected, ranks)])
        return shares.max() / shares.sum() if shares.any() else 1.0

    def received(self, ranks: int) -> float:
        """Bytes at each rank. Every cut between tasks adds its share of their overlap."""
        overlap = max(self.task_leaves * self.leaf_bytes - self.result_bytes, 0)
        cuts = max(len(self.counted) / PIECES - 1, 1)
        return (self.result_bytes + overlap * (ranks - 1) / cuts) * (1 - 1 / ranks)


@dataclass
class Recorder(Team):
    """One rank that goes through all the motions of many, and notes each operation."""

    record: ledger.Ledger
    operations: list[Operation] = field(default_factory=list)

    def __post_init__(self) -> None:
        super().__init__(MPI.COMM_SELF)

    def cut(self, kind: str, costs: ArrayLike) -> np.ndarray:
        self.operations.append(Operation(kind, np.array(costs, float), np.array(costs, float)))
        self._started, self._leaves = time.process_time(), self.record.work["exchange_leaves"]
        return super().cut(kind, costs)

    def collect(self, number: float) -> np.ndarray:
        self._note(1)
        return np.array([number], float)

    def fill(self, ends: np.ndarray, *arrays: np.ndarray) -> None:
        self._note(1 + len(arrays))
        now, work = self.operations[-1], arrays[0]
        now.result_bytes += sum(array.nbytes for array in arrays)
        if work.ndim == 2 and now.kind in ("exchange", "coulomb"):  # the table of the tasks' counted work
            now.counted = work @ WORK_COSTS if now.kind == "exchange" else work[:, 0]
        elif now.kind == "exchange":
            now.leaf_bytes = AREA * max(array.itemsize for array in arrays if array.ndim == 3)

    def _note(self, calls: int) -> None:
        for now in self.operations[-1:]:
            now.calls += calls
            if now.seconds is None:
                now.seconds = time.process_time() - self._started
                now.task_leaves = self.record.work["exchange_leaves"] - self._leaves


def measure(rings: int, basis: str) -> tuple[list[Operation], float]:
    """The shared operations, and the CPU seconds of everything else."""
    st.TDHF(st.RHF(st.structures.ppv(1, basis))).run()  # loads the kernels
    mol, start = st.structures.ppv(rings, basis), time.process_time()
    with ledger.recording() as record:
        team = Recorder(record)
        st.TDHF(st.RHF(mol, comm=team)).run()
    return team.operations, time.process_time() - start - sum(op.seconds for op in team.operations)


def table(operations: list[Operation], replicated: float, options: argparse.Namespace) -> str:
    serial = replicated + sum(op.seconds for op in operations)
    columns = ["ranks", *(f"{kind}, s" for kind in COLUMNS), "replicated, s", "GB received by a rank"]
    rows = [[*columns, "network, s", "total, s", "speed-up"], ["---:"] * (len(columns) + 3)]
    for ranks in options.ranks:
        shared = [
            sum(op.seconds * op.busiest(ranks) for op in operations if op.kind in kinds)
            for kinds in COLUMNS.values()
        ]
        gigabytes = sum(op.received(ranks) for op in operations) / 1e9
        hops = sum(op.calls for op in operations) * math.ceil(math.log2(ranks))
        network = gigabytes / options.bandwidth + hops * options.latency * 1e-6
        total = sum(shared) + replicated + network
        numbers = (*shared, replicated, gigabytes, network, total, serial / total)
        rows.append([str(ranks), *(f"{number:.2f}" for number in numbers)])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.projection", description=__doc__)
    parser.add_argument("rings", type=int)
    parser.add_argument("--basis", default="3-21g")
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2, 4, 8, 16, 64])
    parser.add_argument("--bandwidth", type=float, default=5.0, help="GB/s into each rank; default: 5")
    parser.add_argument("--latency", type=float, default=5.0, help="microseconds for each hop; default: 5")
    options = parser.parse_args()
    limit_threads(1)
    operations, replicated = measure(options.rings, options.basis)
    tasks = {op.kind: len(op.counted) for op in operations}
    print(
        f"Projection for PPV-{options.rings}/{options.basis} at {options.bandwidth:g} GB/s and "
        f"{options.latency:g} microseconds: {len(operations)} shared operations, {tasks['exchange']} "
        f"pieces of exchange, {tasks['coulomb']} Coulomb tasks, {peak() / 1e9:.2f} GB on each rank.\n"
    )
    print(table(operations, replicated, options))


if __name__ == "__main__":
    main()
