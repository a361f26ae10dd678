"""A quantum region and its charges as files, for a viewer, for another program or for `run`."""

from pathlib import Path

import numpy as np
from pyscf import gto
from pyscf.data.nist import BOHR

from spamm_tdscf.molecule.environment.charges import PointCharges
from spamm_tdscf.molecule.roster import roster_of
from spamm_tdscf.runtime.files import atomic_file


def write_region(atoms_path: Path, charges_path: Path, mol: gto.Mole, charges: PointCharges | None) -> None:
    """XYZ with the atoms' names, and rows of `q x y z` after their count, as ORCA reads."""
    roster = roster_of(mol)
    rows = [
        f"{element:2} {x:14.8f} {y:14.8f} {z:14.8f}  {label}"
        for element, (x, y, z), label in zip(mol.elements, roster.angstrom, roster.labels(range(mol.natm)))
    ]
    with atomic_file(atoms_path) as file:
        file.write("\n".join([str(mol.natm), f"charge={mol.charge}", *rows, ""]).encode())
    table = np.column_stack([charges.charges, BOHR * charges.positions]) if charges else np.empty((0, 4))
    with atomic_file(charges_path) as file:
        np.savetxt(file, table, "%14.8f", header=str(len(table)), comments="")
