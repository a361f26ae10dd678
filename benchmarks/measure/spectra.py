"""A spectrum without its roots."""

import time

import numpy as np

import spamm_tdscf as st
from benchmarks.molecules import build
from benchmarks.report import HARTREE_IN_EV


def absorption(window: list[float], damping: float, **molecule: object) -> dict:
    """The window and the damping are in eV."""
    mf, energies = st.RHF(build(**molecule)).run(), np.linspace(*window, 181)
    job = st.Polarizability(mf, energies / HARTREE_IN_EV, damping / HARTREE_IN_EV).run()
    return {
        "n_builds": job.n_builds,
        "converged": bool(job.converged.all()),
        "cpu_seconds": time.process_time(),
    }
