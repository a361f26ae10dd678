"""A calculation in an environment."""

import os
import time
from contextlib import nullcontext
from pathlib import Path


def find(name: str) -> Path | None:
    """A published file, in one of the folders that BENCHMARK_INPUTS lists as PATH does."""
    paths = (Path(folder, name) for folder in os.environ.get("BENCHMARK_INPUTS", "").split(os.pathsep))
    return next((path for path in paths if path.is_file()), None)


def surrounded(
    xc="hf",
    nstates=1,
    file=None,
    solvent=None,
    point_charges=None,
    tda=False,
    refine=True,
    within=nullcontext,
    **molecule,
) -> dict:
    """From the molecule to its singlets, after a small run that loads the kernels.

    Without `refine` the thresholds are those of `normal`, but do not tighten for a small root.
    The timed part runs `within` a context.
    """
    import spamm_tdscf as st
    from benchmarks.molecules import build
    from spamm_tdscf.runtime import ledger

    mol = st.read_molecule(find(file), **molecule) if file else build(**molecule)
    small = st.read_molecule(build("water", 1, "sto-3g"), molecule["basis"], cart=mol.cart)
    st.TDDFT(st.RKS(small, xc, solvent=solvent)).run()
    start = time.perf_counter()
    with within(), ledger.recording() as record:
        charges = st.read_point_charges(find(point_charges)) if point_charges else None
        mf = st.RKS(mol, xc, solvent=solvent, point_charges=charges).run()
        td = (st.TDA if tda else st.TDDFT)(mf, nstates, accuracy=None if refine else mf.state.accuracy).run()
    return {
        "seconds": time.perf_counter() - start,
        "energies": td.e.tolist(),
        "converged": bool(td.converged.all()),
        "n_ao": int(mol.nao),
        "scf_cycles": mf.n_iterations,
        "n_builds": td.n_builds,
        "timings": dict(record.seconds),
        "work": dict(record.work),
    }
