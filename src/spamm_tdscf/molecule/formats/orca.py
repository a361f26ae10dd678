"""ORCA's input."""

import re
from itertools import takewhile
from pathlib import Path

import numpy as np

from spamm_tdscf.molecule.formats import pdb, xyz, z_matrix
from spamm_tdscf.molecule.formats.point_charges import read_rows, read_table
from spamm_tdscf.molecule.formats.surroundings import surroundings
from spamm_tdscf.molecule.geometry import GHOSTS, Geometry, first_frame, warn_of_frames
from spamm_tdscf.molecule.text import Line, filled, matches, read_beside, refuse

BLOCK = r"\*\s*(?:xyz|int|gzmt|internal|\w+file)\s|%\s*coords\b"

_CARTESIAN = ("xyz", "cart", "cartesian")
_FILES = {"xyzfile": xyz.read, "pdbfile": pdb.read, "gzmtfile": z_matrix.read}
_PARAMETER = re.compile(r"\b([a-z]\w*)\s*[=\[][\s\[]*([^\s,;\]]+)(\s*,|\s+[-+.\d])?")


def read(lines: list[Line]) -> Geometry:
    lines = filled(first_frame(r"\$new_job", lines, "jobs"), "#") or lines
    job = "\n".join(line.text for line in lines).lower()
    head, kind, state, following = _block(lines, job)
    bohr = bool(re.search(r"^\s*!.*\bbohrs\b|%\s*coords\s[^%*]*?\bunits[\s=]+bohr", job, re.MULTILINE))
    if kind in _FILES:
        geometry = _FILES[kind](read_beside(head, state[2].strip(' \t*"')))
        geometry, tables = geometry._replace(source=f"{head.source} with {geometry.source}"), []
    else:
        geometry, inline = _atoms(head, kind, following, job)
        tables = [read_rows(inline, "q x y z", bohr)] if inline else []
    for line, name in matches(r'%\s*pointcharges\s+"([^"]+)"', lines):
        if tables or (Path(line.source).parent / name[1]).is_file():
            tables.append(read_table(read_beside(line, name[1]), "q x y z"))
    return geometry._replace(
        unit=geometry.unit or ("bohr" if bohr else "angstrom"),
        charge=head.whole(state[0], "the charge"),
        multiplicity=head.whole(state[1], "the multiplicity"),
        charge_is_inferred=False,
        point_charges=np.vstack(tables) if tables else None,
        surroundings=surroundings(head.source, "orca", job),
    )


def _block(lines: list[Line], job: str) -> tuple[Line, str, list[str], list[Line]]:
    """Its heading, the kind of coordinates, the charge, multiplicity and any file, and the atoms onwards."""
    for head, match in matches(r"\*\s*([a-z]+)\s+(\S+)\s+([^\s*]+)(.*)", lines):
        return head, match[1].lower(), list(match.groups()[1:]), lines[lines.index(head) + 1 :]
    for head, _ in matches(r"(?:.*\s)?coords\s*$", lines)[::-1]:
        if not re.fullmatch(r"\s*%\s*coords\s*", head.text.lower()):  # the list of atoms, within %coords
            block = re.split(r"%\s*coords", job, maxsplit=1)[-1].partition("%")[0]
            given = {"ctyp": "xyz", "charge": "0", "mult": "1"}
            given.update(re.findall(r"\b(ctyp|charge|mult)[\s=]+([^\s;]+)", block))
            return head, given["ctyp"], [given["charge"], given["mult"], ""], lines[lines.index(head) + 1 :]
    raise lines[0].error("there is no block `* xyz charge multiplicity`, nor a list of atoms in %coords")


def _atoms(head: Line, kind: str, following: list[Line], job: str) -> tuple[Geometry, list[Line]]:
    """And the rows of the point charges among them."""
    if kind not in (*_CARTESIAN, "int", "internal", "gzmt"):
        raise head.error(f"coordinates of the type {kind[:20]} are not supported")
    if not (ends := matches(r".*\*\s*$|end\b", following)):
        raise head.error("neither * nor end closes the atoms, so the file may be cut short")
    # Fragment numbers follow a symbol in brackets, and $ marks a frozen coordinate.
    lines = following[: following.index(ends[0][0]) + 1]
    lines = filled([line.without(r"(?i)\(\d+\)|\$|\*\s*$|^\s*end\b.*") for line in lines])
    lines = _with_parameters(lines, job)
    refuse(r"\w+\s*:" if kind in _CARTESIAN else r"\w+\s*:|q\s", lines, GHOSTS)
    charges = {line.number: line._replace(text=match[1]) for line, match in matches(r"q\s(.*)", lines)}
    atoms = [line for line in lines if line.number not in charges]
    rows = [line.fields() or [""] for line in atoms]
    if kind.startswith("int"):
        rows = [_from_internal(line, row) for line, row in zip(atoms, rows)]
    elif kind in _CARTESIAN:  # a basis or a mass may follow the position
        rows = [[row[0], *map(repr, line.position(row[1:]))] for line, row in zip(atoms, rows)]
    return z_matrix.place_atoms(head, atoms, rows), list(charges.values())


def _with_parameters(atoms: list[Line], job: str) -> list[Line]:
    """With each {name} replaced by its value from pardef or %paras. A scan gives its first value."""
    text = " ".join(re.findall(r"(?s)(?:\bpardef|%\s*paras)\s(.*?)(?:\bend\b|$)", job))
    for name, value, scan in _PARAMETER.findall(text) if atoms else []:
        if scan:
            warn_of_frames(atoms[0].source, "a scan")
        field = re.compile(rf"\{{\s*{name}\s*\}}", re.IGNORECASE)
        atoms = [line._replace(text=value.join(field.split(line.text))) for line in atoms]
    refuse(r".*\{", atoms, "this is no parameter of pardef or %paras; expressions are not read")
    return atoms


def _from_internal(line: Line, row: list[str]) -> list[str]:
    """Three atoms and then three values, to Gaussian's pairs. With no atoms the values are Cartesian."""
    if len(row) < 7:
        raise line.error(f"expected an element, three atoms and three values, but found {line.quoted()}")
    pairs = takewhile(lambda pair: pair[0] != "0", zip(row[1:4], row[4:7]))
    return [row[0], *([field for pair in pairs for field in pair] or row[4:7])]
