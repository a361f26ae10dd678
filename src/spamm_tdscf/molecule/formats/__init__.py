"""Readers of geometry files. A file's content decides its format, since names mislead."""

import re
from collections.abc import Callable
from pathlib import Path

from spamm_tdscf.errors import InputError
from spamm_tdscf.molecule.formats.molfile import read_molfile, version_line
from spamm_tdscf.molecule.formats.pdb import is_atom_record, read_pdb
from spamm_tdscf.molecule.formats.programs import ORCA_BLOCK, read_gaussian, read_orca, read_turbomole
from spamm_tdscf.molecule.formats.xyz import is_atom, is_count, read_xyz
from spamm_tdscf.molecule.geometry import Geometry, check_atom_count
from spamm_tdscf.molecule.text import Line, read_lines

Reader = Callable[[list[Line]], Geometry]

_BY_SUFFIX: dict[str, Reader] = {
    ".xyz": read_xyz,
    ".extxyz": read_xyz,
    ".pdb": read_pdb,
    ".pqr": read_pdb,
    ".ent": read_pdb,
    ".sdf": read_molfile,
    ".mol": read_molfile,
    ".gjf": read_gaussian,
    ".com": read_gaussian,
}
_OTHER_FORMAT = re.compile(r"\s*(?:@<tripos>|_atom_site[._]|_cell[._]length)", re.IGNORECASE)


def read_geometry(path: Path) -> Geometry:
    lines = read_lines(path)
    filled = [line for line in lines if line.text.strip()]
    if not filled:
        raise InputError(f"{path}: the file is empty, so there are no atoms")
    reader = _recognise(filled, Path(path.name.lower().removesuffix(".gz")).suffix)
    if reader is None:
        raise filled[0].error(
            f"no known format starts with {filled[0].quoted()}; the readable ones are XYZ, PDB, SDF/MOL, "
            "Turbomole, and Gaussian and ORCA input"
        )
    geometry = reader(lines)
    check_atom_count(len(geometry.labels), geometry.source)
    return geometry


def _recognise(lines: list[Line], suffix: str) -> Reader | None:
    if version_line(lines) is not None:  # before XYZ, as a molfile's title may be a bare number
        return read_molfile
    if is_count(lines[0]) and any(map(is_atom, lines[1:4])):
        return read_xyz
    for line in lines:
        if _OTHER_FORMAT.match(line.text):  # mmCIF has ATOM rows that would pass for PDB
            return None
        if line.text.lstrip()[:6].lower() == "$coord":
            return read_turbomole
        if ORCA_BLOCK.match(line.text):
            return read_orca
        if is_atom_record(line):
            return read_pdb
    if suffix in _BY_SUFFIX:
        return _BY_SUFFIX[suffix]
    if is_count(lines[0]) or is_atom(lines[0]):
        return read_xyz
    route = next((line for line in lines if line.text.lstrip()[0] not in "%!"), lines[0])
    return read_gaussian if route.text.lstrip().startswith("#") else None
