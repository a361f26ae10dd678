"""Readers of geometry files. A file's content decides its format, since names mislead."""

import re
from collections.abc import Callable
from pathlib import Path

from spamm_tdscf.errors import InputError
from spamm_tdscf.molecule.formats.gro import count_line, read_gro
from spamm_tdscf.molecule.formats.mmcif import TAG, read_mmcif
from spamm_tdscf.molecule.formats.mol2 import SECTION, read_mol2
from spamm_tdscf.molecule.formats.molfile import read_molfile, version_line
from spamm_tdscf.molecule.formats.outputs import (
    GAUSSIAN_OUTPUT,
    ORCA_OUTPUT,
    read_gaussian_output,
    read_orca_output,
)
from spamm_tdscf.molecule.formats.pdb import is_placed_atom, read_pdb
from spamm_tdscf.molecule.formats.programs import ORCA_BLOCK, read_gaussian, read_orca, read_turbomole
from spamm_tdscf.molecule.formats.xyz import is_atom, is_count, read_xyz
from spamm_tdscf.molecule.formats.z_matrix import is_z_matrix, read_z_matrix
from spamm_tdscf.molecule.geometry import Geometry, check_atom_count
from spamm_tdscf.molecule.text import Line, read_lines

Reader = Callable[[list[Line]], Geometry]

_BY_SUFFIX: dict[str, Reader] = {
    ".xyz": read_xyz,
    ".extxyz": read_xyz,
    ".pdb": read_pdb,
    ".pqr": read_pdb,
    ".pdbqt": read_pdb,
    ".gro": read_gro,
    ".mol2": read_mol2,
    ".cif": read_mmcif,
    ".ent": read_pdb,
    ".sdf": read_molfile,
    ".mol": read_molfile,
    ".gjf": read_gaussian,
    ".com": read_gaussian,
}
_BY_MARK: dict[re.Pattern[str], Reader] = {
    SECTION: read_mol2,
    TAG: read_mmcif,
    GAUSSIAN_OUTPUT: read_gaussian_output,
    ORCA_OUTPUT: read_orca_output,
    re.compile(r"\s*\$coord", re.IGNORECASE): read_turbomole,
    ORCA_BLOCK: read_orca,
}


def read_geometry(path: Path) -> Geometry:
    lines = read_lines(path)
    filled = [line for line in lines if line.text.strip()]
    if not filled:
        raise InputError(f"{path}: the file is empty, so there are no atoms")
    reader = _recognise(filled, Path(path.name.lower().removesuffix(".gz")).suffix)
    if reader is None:
        raise filled[0].error(
            f"no known format starts with {filled[0].quoted()}; the readable ones are XYZ, PDB, PQR, "
            "PDBQT, mmCIF, GRO, SDF/MOL, MOL2, Z-matrices, Turbomole, and Gaussian and ORCA input and output"
        )
    geometry = reader(lines)
    check_atom_count(len(geometry.labels), geometry.source)
    return geometry


def _recognise(lines: list[Line], suffix: str) -> Reader | None:
    if version_line(lines) is not None:  # before XYZ, as a molfile's title may be a bare number
        return read_molfile
    if count_line(lines) is not None:
        return read_gro
    if is_z_matrix(lines):
        return read_z_matrix
    if is_count(lines[0]) and any(map(is_atom, lines[1:4])):
        return read_xyz
    for line in lines:
        for mark, reader in _BY_MARK.items():
            if mark.match(line.text):
                return reader
        if is_placed_atom(line):
            return read_pdb
    if suffix in _BY_SUFFIX:
        return _BY_SUFFIX[suffix]
    if is_count(lines[0]) or is_atom(lines[0]):
        return read_xyz
    route = next((line for line in lines if line.text.lstrip()[0] not in "%!"), lines[0])
    return read_gaussian if route.text.lstrip().startswith("#") else None
