"""Other programs on the same job: from the geometry to the lowest singlets."""

import json
import os
import re
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.measure.commands import timed
from benchmarks.molecules import build, write_xyz

PYSCF_THRESHOLDS = {"scf_conv_tol": 1e-7, "td_conv_tol": 1e-3, "grid_level": 3}  # the grid of "normal"
ERGO_THRESHOLDS = {
    "J_K.threshold_2el_K": 1e-7,
    "J_K.threshold_2el_J": 1e-8,
    "scf.convergence_threshold": 1e-4,
    "scf.purification_subspace_err_limit": 1e-4,
    "lr.max_iterations": 40,
}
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


def pyscf(molecule: str, size: int, basis: str, xc: str = "hf") -> dict:
    mol, start = build(molecule, size, basis), time.perf_counter()
    mf = mol.RHF() if xc == "hf" else mol.RKS(xc=xc)
    if xc != "hf":
        mf.grids.level = PYSCF_THRESHOLDS["grid_level"]
    mf.run(conv_tol=PYSCF_THRESHOLDS["scf_conv_tol"])
    middle = time.perf_counter()
    td = (mf.TDHF() if xc == "hf" else mf.TDDFT()).run(nstates=1, conv_tol=PYSCF_THRESHOLDS["td_conv_tol"])
    return {
        "thresholds": PYSCF_THRESHOLDS,
        "e_tot": float(mf.e_tot),
        "energy": float(td.e[0]),
        "converged": bool(mf.converged and td.converged[0]),
        "timings": {"scf": middle - start, "response": time.perf_counter() - middle},
    }


def ergo(molecule: str, size: int, basis: str) -> dict:
    settings = [f"{name}={value}" for name, value in ERGO_THRESHOLDS.items()]
    statements = [f'basis="{basis.upper()}"', *settings, 'get_excited_state "HF" 1']
    with TemporaryDirectory() as folder:
        job = ["ergo", "-m", write_xyz(folder, molecule, size).name]
        wall, output = timed(job + [word for statement in statements for word in ("-e", statement)], folder)
        log = Path(folder, "ergoscf.out").read_text()
    root, ground = re.search(r"Eigenvalue +1: +(\S+)", output), re.search(r"FINAL ENERGY: +(\S+)", log)
    if not (root and ground):
        raise RuntimeError(f"Ergo has printed no excitation energy:\n{output}")
    return {
        "wall": wall,
        "peak_memory_mb": None,  # this process's would be mistaken for Ergo's
        "thresholds": ERGO_THRESHOLDS,
        "e_tot": float(ground[1]),
        "energy": float(root[1]),
        "converged": len(re.findall(r"^Step ", output, re.MULTILINE)) < ERGO_THRESHOLDS["lr.max_iterations"],
    }
