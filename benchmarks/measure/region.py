"""Responses with their holes confined, on one ground state."""

import spamm_tdscf as st
from benchmarks.measure.surroundings import find
from benchmarks.molecules import build
from spamm_tdscf.runtime import ledger


def confined(runs: dict[str, dict], xc="hf", file=None, solvent=None, **molecule) -> dict:
    """Each of the `runs` gives `TDDFT`'s options. A small calculation loads the kernels first."""
    mol = st.read_molecule(find(file), **molecule) if file else build(**molecule)
    st.TDDFT(st.RKS(build("formaldehyde", 1, molecule["basis"]), xc, solvent=solvent)).run()
    mf, results = st.RKS(mol, xc, solvent=solvent).run(), {}
    for name, options in runs.items():
        with ledger.recording() as record:
            td = st.TDDFT(mf, **options).run()
        atoms = options.get("atoms", list(range(mol.natm)))
        results[name] = {
            "energy": float(td.e[0]),
            "converged": bool(td.converged.all()),
            "n_holes": td.n_holes,
            "n_builds": int(td.n_builds),
            "local_share": float(td.charge_transfer(0, [atoms])[0, 0]),
            "states": [
                (float(e), float(f), float(td.charge_transfer(k, [atoms])[0, 0]))
                for k, (e, f) in enumerate(zip(td.e, td.oscillator_strength()))
            ],
            "timings": td.timings,
            "work": dict(record.work),
        }
    return {"runs": results}
