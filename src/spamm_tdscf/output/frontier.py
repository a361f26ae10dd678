"""The ground state's frontier orbitals and dipole, for the table, the JSON and a Molden file."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from pyscf.data.nist import AU2DEBYE, HARTREE2EV

if TYPE_CHECKING:
    from spamm_tdscf.output.molden import MoldenWriter
    from spamm_tdscf.scf import RHF


def line(mf: "RHF") -> str:
    levels = [f"HOMO {mf.homo * HARTREE2EV:.3f} eV"]
    if mf.lumo is not None:
        levels.append(f"LUMO {mf.lumo * HARTREE2EV:.3f} eV")
    origin = " about the origin" if mf.mol.charge else ""  # only an ion's depends on that
    return f"{', '.join(levels)}, dipole {np.linalg.norm(mf.dipole()) * AU2DEBYE:.2f} debye{origin}"


def as_json(mf: "RHF") -> dict[str, Any]:
    return {"homo": mf.homo, "lumo": mf.lumo, "ground_dipole": mf.dipole().tolist()}


def write_molden(writer: "MoldenWriter", path: Path, mf: "RHF") -> None:
    orbitals = zip(("HOMO", "LUMO"), (2.0, 0.0), mf._observables.frontier)
    writer.write_orbitals(path, [(name, e, occupation, c) for name, occupation, (e, c) in orbitals])
