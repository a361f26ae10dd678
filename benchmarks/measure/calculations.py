"""Whole calculations through the Python interface."""

import time
import warnings
from dataclasses import asdict

import spamm_tdscf as st
from benchmarks.molecules import build, find
from spamm_tdscf.cli.memory import estimate
from spamm_tdscf.runtime import ledger
from spamm_tdscf.runtime.memory import peak


def excitation(nstates: int = 1, gradient: bool = False, **system: object) -> dict:
    """From the geometry to the lowest singlets, with every default; then perhaps the first one's gradient."""
    mf, point = ground_state(**system)
    td = st.TDDFT(mf, nstates)
    point |= response(td) | {"cpu_seconds": time.process_time(), "peak_memory_mb": round(peak() / 1e6, 1)}
    point["estimated_memory_mb"] = estimate(mf.mol, mf._thresholds(1.0), nstates, mf.xc != "hf") / 1e6
    if gradient:
        with ledger.recording() as record:
            forces = td.gradient()
        point["gradient"] = {
            "cpu_seconds": time.process_time() - point["cpu_seconds"],
            "peak_memory_mb": round(peak() / 1e6, 1),
            "work": dict(record.work),
            "net_force": float(abs(forces.sum(0)).max()),
            "first_atoms": forces[:30].tolist(),
        }
    return point


def responses(runs: dict[str, dict], **system: object) -> dict:
    """Several solves on one ground state, in order.

    Each run gives `TDHF`'s options, and `tda`.
    """
    mf, ground = ground_state(**system)
    results = {}
    for name, run in runs.items():
        options = dict(run, accuracy=_accuracy(run.get("accuracy")))
        results[name] = response((st.TDA if options.pop("tda", False) else st.TDDFT)(mf, **options))
    return ground | {"runs": results}


def _accuracy(given: dict | str | None) -> st.Accuracy | str | None:
    return st.Accuracy(**given) if isinstance(given, dict) else given


def ground_state(xc: str = "hf", accuracy: dict | str = "normal", **molecule: object) -> tuple[st.RHF, dict]:
    mol = (
        st.read_molecule(find(molecule["file"]), molecule["basis"])
        if "file" in molecule
        else build(**molecule)
    )
    mf = st.RHF(mol, _accuracy(accuracy)) if xc == "hf" else st.RKS(mol, xc, _accuracy(accuracy))
    with ledger.recording() as record:
        mf.run()
    return mf, {
        "n_atoms": mol.natm,
        "n_carbons": mol.elements.count("C"),
        "n_ao": int(mol.nao),
        "thresholds": asdict(mf.state.accuracy),
        "e_tot": float(mf.e_tot),
        "scf_cycles": int(mf.n_iterations),
        "ground_timings": _rounded(mf.timings),
        "ground_work": dict(record.work),
        "ground_peak_mb": round(peak() / 1e6, 1),
    }


def response(td: st.TDHF) -> dict:
    with ledger.recording() as record, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        td.run()
    return {
        "energy": float(td.e[0]),
        "converged": bool(td.converged.all()),
        "error_estimate": float(td.errors[0]),
        "oscillator_strength": float(td.oscillator_strength()[0]),
        "exciton_size": td.exciton_size(0),
        "n_iterations": int(td.n_iterations),
        "n_builds": int(td.n_builds),
        "response_timings": _rounded(td.timings),
        "response_work": dict(record.work),
        "history": {
            "builds": [int(step.n_builds) for step in td.history],
            "seconds": [round(step.seconds, 4) for step in td.history],
            "energy": [float(step.energies[0]) for step in td.history],
        },
        "warnings": [str(w.message) for w in caught if w.category.__module__.startswith("spamm_tdscf")],
    }


def _rounded(timings: dict[str, float]) -> dict[str, float]:
    return {name: round(seconds, 4) for name, seconds in timings.items()}
