"""Point charges from a file, whose content decides its format."""

import os
from pathlib import Path

import numpy as np
from pyscf.data.nist import BOHR

from spamm_tdscf.errors import InputError
from spamm_tdscf.molecule.environment.charges import PointCharges
from spamm_tdscf.molecule.formats.point_charges import is_pqr_record, read_pqr, read_table
from spamm_tdscf.molecule.formats.programs import ORCA_BLOCK, read_gaussian, read_orca
from spamm_tdscf.molecule.text import read_lines

HEAD = 5000  # lines, within which every format shows itself


def read_point_charges(path: str | os.PathLike[str]) -> PointCharges:
    """The charges, and their positions in bohr.

    The file holds rows of `q x y z` in angstrom, with or without ORCA's count; or it is PQR, or a Gaussian or
    ORCA input with point charges.
    """
    lines = read_lines(Path(path))
    head, table = lines[:HEAD], None
    starts = [line.text.lstrip()[:1] for line in head if line.text.strip()]
    if any(map(is_pqr_record, head)):
        table = read_pqr(lines)
    elif any(ORCA_BLOCK.match(line.text) for line in head):
        table = read_orca(lines).point_charges
    elif "#" in starts and next((c for c in starts if c not in "#%!"), "0") not in "0123456789+-.":
        table = read_gaussian(lines).point_charges  # a title follows the route, and no number a comment
    elif "#" in starts and Path(path).suffix.lower() in (".gjf", ".com"):
        table = read_gaussian(lines).point_charges
    else:
        table = read_table(lines)
    if table is None:
        raise InputError(f"{path}: there are no point charges that can be read")
    return from_table(table)


def from_table(table: np.ndarray) -> PointCharges:
    return PointCharges(table[:, 0].copy(), table[:, 1:] / BOHR)
