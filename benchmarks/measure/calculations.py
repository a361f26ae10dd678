"""Whole calculations through the Python interface."""

import warnings
from dataclasses import asdict

import numpy as np

import spamm_tdscf as st
from benchmarks.molecules import build
from spamm_tdscf.runtime import ledger
from spamm_tdscf.runtime.memory import peak


def excitation(**system: object) -> dict:
    """From the geometry to the lowest singlet, with every default."""
    mf, ground = _ground_state(**system)
    return ground | _response(st.TDDFT(mf))


def ground(**system: object) -> dict:
    return _ground_state(**system)[1]


def responses(runs: dict[str, dict], **system: object) -> dict:
    """Several solves on one ground state, in order.

    Each run gives `TDHF`'s options, and `tda`.
    """
    mf, ground = _ground_state(**system)
    results = {}
    for name, run in runs.items():
        options = dict(run, accuracy=_accuracy(run.get("accuracy")))
        results[name] = _response((st.TDA if options.pop("tda", False) else st.TDDFT)(mf, **options))
    return ground | {"runs": results}


def _accuracy(given: dict | str | None) -> st.Accuracy | str | None:
    return st.Accuracy(**given) if isinstance(given, dict) else given


def _ground_state(xc: str = "hf", accuracy: dict | str = "normal", **molecule: object) -> tuple[st.RHF, dict]:
    mol = build(**molecule)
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


def _response(td: st.TDHF) -> dict:
    with ledger.recording() as record, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        td.run()
    return {
        "energy": float(td.e[0]),
        "converged": bool(td.converged[0]),
        "oscillator_strength": float(td.oscillator_strength()[0]),
        "exciton_size": td.exciton_size(0),
        "spread": _spread(td),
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


def _spread(td: st.TDHF) -> float:
    """The standard deviation of the hole's position along its widest axis, in bohr."""
    covariance = np.cov(td.mf.mol.atom_coords().T, aweights=td.populations(0)[0], bias=True)
    return float(np.sqrt(np.linalg.eigvalsh(covariance)[-1]))


def _rounded(timings: dict[str, float]) -> dict[str, float]:
    return {name: round(seconds, 4) for name, seconds in timings.items()}
