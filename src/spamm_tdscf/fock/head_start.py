"""A first run's second process, which compiles the later kernels while the job compiles the earlier ones.

Numba compiles on one thread. The two meet only in the cache, so the job never waits for the helper.
"""

import logging
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from tempfile import TemporaryFile

import numpy as np
from pyscf import gto

from spamm_tdscf.basis.pairs import shell_pairs
from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.basis.sites import function_sites
from spamm_tdscf.fock.coulomb import Coulomb
from spamm_tdscf.kernels.cache import cache_folder
from spamm_tdscf.kernels.coulomb import tree_walk
from spamm_tdscf.matrix import SpammMatrix
from spamm_tdscf.matrix.functions.cholesky import cholesky_rows
from spamm_tdscf.matrix.packed import PackedMatrix
from spamm_tdscf.matrix.stack import Stack, unpack
from spamm_tdscf.runtime import budget, memory, ranks
from spamm_tdscf.runtime.threads import thread_count

log = logging.getLogger("spamm_tdscf")

ROOM = 2e9  # bytes, for the helper's 0.6 GB and for a job that is still in its first build
GRID = "grid"


@contextmanager
def head_start(with_grid: bool) -> Iterator[None]:
    """Runs the helper during the block, if the cache is empty and a core and the memory are to spare."""
    if not (_is_needed() and _has_room() and sys.executable and not hasattr(sys, "frozen")):
        yield
        return
    # The job's own search path, so that both are the same copy of the package.
    settings = {"OMP_NUM_THREADS": "1", "PYTHONPATH": os.pathsep.join(sys.path), "PYTHONSAFEPATH": "1"}
    with TemporaryFile("w+") as output:
        helper = subprocess.Popen(
            [sys.executable, "-m", __name__, *[GRID] * with_grid],
            env=os.environ | settings,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
        )
        try:
            yield
            if status := helper.poll():
                output.seek(0)
                cause = output.read().strip().rpartition("\n")[2] or f"status {status}"
                log.info("the second process for compiling failed (%s), so that took longer", cause)
        finally:
            helper.kill()
            helper.wait()


def _is_needed() -> bool:
    """A cache that cannot be written would not bring the helper's work to the job."""
    folder = cache_folder(tree_walk.__name__)
    return not os.path.exists(folder) and os.access(next(filter(os.path.exists, folder.parents)), os.W_OK)


def _has_room() -> bool:
    return thread_count() > 1 and not (ranks.current() or budget.has_limit()) and memory.room().size > ROOM


def _compile(with_grid: bool) -> None:
    """What a job needs after its first exchange build, by using each once."""
    basis = Basis(gto.M(atom="Be 0 0 0", basis="3-21g"))
    one = SpammMatrix.identity(basis.size)
    Coulomb(basis, shell_pairs(basis, 1e-6))([one], 1e-6, nuclei=True)
    if with_grid:
        from spamm_tdscf.fock.xc import Functional, Quadrature

        grid = Quadrature(basis, Functional("pbe"), 0, 1e-6)
        grid.potential(one)
        grid.kernel(one, singlet=True)([one])
    single, sites = one.astype(np.float32), function_sites(basis)
    Stack([unpack(PackedMatrix(single, 1e-3))]).dots(slice(None), slice(None))
    cholesky_rows(one, basis.size)
    sites.times_law(single, 1.0, 0.0, 0.0)
    sites.short_range_law(1.0)(np.ones(basis.size))
    sites.squares(single)


if __name__ == "__main__":
    _compile(GRID in sys.argv)
