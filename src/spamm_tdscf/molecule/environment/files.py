"""Point charges from a file, whose content decides its format."""

import os
from pathlib import Path

import numpy as np
from pyscf.data.nist import BOHR

from spamm_tdscf.molecule.environment.charges import PointCharges
from spamm_tdscf.molecule.formats import gaussian, orca, pdb, qchem, recognise, turbomole
from spamm_tdscf.molecule.formats.point_charges import is_row, read_table
from spamm_tdscf.molecule.text import filled, read_lines

HEAD = 5000  # lines, within which every format shows itself


def read_point_charges(path: str | os.PathLike[str]) -> PointCharges:
    """The charges, and their positions in bohr.

    The file holds rows of `q x y z` or `x y z q` in angstrom, with or without ORCA's count; or it is PQR, or
    an input of Gaussian, ORCA, Q-Chem or Turbomole with point charges.
    """
    lines = read_lines(Path(path))
    head = filled(lines[:HEAD])
    reader = recognise(head) if head else None
    if reader is pdb.read:
        return from_table(pdb.read_charges(lines))
    if reader is gaussian.read and any(map(is_row, filled(head, "#")[:3])):  # its route was a comment
        reader = None
    if reader is None or reader not in (gaussian.read, orca.read, qchem.read, turbomole.read):
        return from_table(read_table(lines))
    if (geometry := reader(lines)).point_charges is None:
        cause = geometry.surroundings.get("point_charges", "none are asked for")
        raise geometry.error(f"there are no point charges that can be read ({cause})")
    return from_table(geometry.point_charges)


def from_table(table: np.ndarray) -> PointCharges:
    return PointCharges(table[:, 0].copy(), table[:, 1:] / BOHR)
