"""Spectra and polarizabilities, and the roots that a spectrum spares."""

import numpy as np

import spamm_tdscf as st
from benchmarks.molecules import build
from benchmarks.report import HARTREE_IN_EV
from spamm_tdscf.runtime import ledger

POINTS = 181


def absorption(window, damping, **molecule) -> dict:
    """The window and the damping are in eV."""
    mf, energies = st.RHF(build(**molecule)).run(), np.linspace(*window, POINTS)
    with ledger.recording() as record:
        job = st.Polarizability(mf, energies / HARTREE_IN_EV, damping / HARTREE_IN_EV).run()
    curve = np.trace(job.alpha, axis1=1, axis2=2).imag / 3
    return _costs(mf, job) | {"im_alpha": curve.tolist(), "work": dict(record.work)}


def polarizability(**molecule) -> dict:
    mf = st.RHF(build(**molecule)).run()
    job = st.Polarizability(mf).run()
    return _costs(mf, job) | {"principal": np.linalg.eigvalsh(job.alpha[0].real).tolist()}


def sticks(up_to, nstates, **molecule) -> dict:
    """The costs are those of the first run whose roots reach `up_to` eV; `nstates` is the first try."""
    mf = st.RHF(build(**molecule)).run()
    while (td := st.TDHF(mf, nstates=nstates).run()).e[-1] < up_to / HARTREE_IN_EV:
        nstates += nstates // 4 + 1
    return _costs(mf, td) | {"energies": td.e.tolist(), "strengths": td.oscillator_strength().tolist()}


def _costs(mf, job) -> dict:
    return {
        "n_builds": int(job.n_builds),
        "converged": bool(job.converged.all()),
        "response_seconds": job.timings["total"],
        "seconds": mf.timings["total"] + job.timings["total"],
    }
