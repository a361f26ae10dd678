"""Psi4 on the same job: from the geometry to the lowest singlets."""

import json
import os
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.measure.commands import timed
from benchmarks.molecules import write_xyz

PSI4_THRESHOLDS = {"scf_type": "mem_df", "r_convergence": 1e-3}  # its fastest; the rest are its defaults
PSI4_JOB = """
import json
import psi4
from psi4.driver.procrouting.response.scf_response import tdscf_excitations

psi4.geometry({atoms!r} + "symmetry c1")
psi4.set_options(dict(basis={basis!r}, scf_type={scf_type!r}, save_jk=True))
e_tot, wfn = psi4.energy({xc!r}, return_wfn=True)
roots = tdscf_excitations(wfn, states={nstates}, r_convergence={r_convergence})
with open("out.json", "w") as file:
    json.dump(dict(e_tot=e_tot, energies=[float(root["EXCITATION ENERGY"]) for root in roots]), file)
"""


def psi4(molecule: str, size: int, basis: str, xc: str = "hf", nstates: int = 1) -> dict:
    """It ends with an error unless all has converged."""
    with TemporaryDirectory() as folder:
        atoms = write_xyz(folder, molecule, size).read_text().split("\n", 2)[2]
        job = PSI4_JOB.format(atoms=atoms, basis=basis, xc=xc, nstates=nstates, **PSI4_THRESHOLDS)
        Path(folder, "job.py").write_text(job)
        threads = os.environ.get("OMP_NUM_THREADS", "1")
        wall, _ = timed(
            ["psi4", "--nthread", threads, "--memory", "16GB", "--scratch", folder, "job.py"], folder
        )
        found = json.loads(Path(folder, "out.json").read_text())
    fixed = {"peak_memory_mb": None, "thresholds": PSI4_THRESHOLDS, "converged": True}
    return found | fixed | {"wall": wall, "energy": found["energies"][0]}
