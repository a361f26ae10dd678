"""Readers of geometry files. A file's content decides its format, since names mislead."""

import re
from collections.abc import Callable
from pathlib import Path

from spamm_tdscf.errors import InputError
from spamm_tdscf.molecule.formats import (
    gaussian,
    gro,
    mmcif,
    mol2,
    molfile,
    orca,
    outputs,
    pdb,
    qchem,
    turbomole,
    wavefunctions,
    xyz,
    z_matrix,
)
from spamm_tdscf.molecule.geometry import Geometry, check_atom_count
from spamm_tdscf.molecule.text import Line, filled, read_lines

Reader = Callable[[list[Line]], Geometry]

_BY_MARK: dict[str, Reader] = {
    r"@<tripos>": mol2.read,
    r"_atom_site[._]|_cell[._]length|_chem_comp_atom\.": mmcif.read,
    outputs.MARK: outputs.read,
    r"\$coord\b": turbomole.read,
    r"\$molecule\b": qchem.read,
    r"\[(?:molden\s+format|atoms)\]": wavefunctions.read_molden,
    r"(?:number\s+of\s+atoms|atomic\s+numbers)\s+I\s": wavefunctions.read_fchk,
    orca.BLOCK: orca.read,
    pdb.PLACED_ATOM: pdb.read,
}
_BY_SUFFIX: dict[str, Reader] = {  # for the sake of the message about a damaged file
    **dict.fromkeys((".xyz", ".extxyz"), xyz.read),
    **dict.fromkeys((".pdb", ".ent", ".pqr", ".pdbqt"), pdb.read),
    **dict.fromkeys((".sdf", ".mol"), molfile.read),
    **dict.fromkeys((".gjf", ".com"), gaussian.read),
    **{".gro": gro.read, ".mol2": mol2.read, ".cif": mmcif.read},
}


def read_geometry(path: Path) -> Geometry:
    return geometry_in(read_lines(path))


def geometry_in(lines: list[Line]) -> Geometry:
    if not (text := filled(lines)):
        raise InputError(f"{lines[0].source}: the file is empty, so there are no atoms")
    if (reader := recognise(text)) is None:
        raise text[0].error(
            f"no known format starts with {text[0].quoted()}; the readable ones are XYZ, PDB, PQR, PDBQT, "
            "mmCIF, GRO, SDF/MOL, MOL2, Molden, fchk, Z-matrices, Turbomole, and the input and output of "
            "Gaussian, ORCA and Q-Chem"
        )
    geometry = reader(lines)
    check_atom_count(len(geometry.labels), geometry.source)
    return geometry


def recognise(lines: list[Line]) -> Reader | None:
    """From lines of which none is blank."""
    if molfile.version_line(lines) is not None:  # before XYZ, as a molfile's title may be a bare number
        return molfile.read
    if gro.count_line(lines) is not None:
        return gro.read
    if z_matrix.is_z_matrix(lines):
        return z_matrix.read
    if xyz.is_count(lines[0]) and any(map(xyz.is_atom, lines[1:4])):
        return xyz.read
    marks = {re.compile(rf"\s*(?:{mark})", re.IGNORECASE): reader for mark, reader in _BY_MARK.items()}
    marked = (reader for line in lines for mark, reader in marks.items() if mark.match(line.text))
    if reader := next(marked, _BY_SUFFIX.get(Path(lines[0].source.lower().removesuffix(".gz")).suffix)):
        return reader
    if xyz.is_count(lines[0]) or xyz.is_atom(lines[0]):
        return xyz.read
    route = next((line for line in lines if line.text.lstrip()[0] not in "%!"), lines[0])
    return gaussian.read if route.text.lstrip().startswith("#") else None
