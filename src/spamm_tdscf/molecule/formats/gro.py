"""GROMACS's GRO files: the first frame."""

import re

import numpy as np

from spamm_tdscf.molecule.formats.named_atoms import CELL_IGNORED, Atom, named_geometry
from spamm_tdscf.molecule.geometry import Geometry, Residue, check_atom_count, warn
from spamm_tdscf.molecule.text import Line, is_integer, number

_NANOMETRE = 10.0
_COLUMNS = re.compile(r"(?= *-?\d)([ \d-]{4}\d)([^.\t]{5})([^.\t]{5})[ \d*]{4}[\d*](?=[ \d-]+\.)", re.ASCII)
_FIELDS = re.compile(r"\s*(\d{1,9})\s*([A-Za-z]\S*)\s+(\S+)\s+\d+\s(?=\s*-?\d+[.,])", re.ASCII)


def count_line(lines: list[Line]) -> int | None:
    """The index of the number of atoms if `lines`, none blank, are a GRO file. The title may be empty."""
    for index in range(min(len(lines) - 1, 3)):
        text = lines[index + 1].text[:200]
        if is_integer(lines[index].text.strip()) and (_COLUMNS.match(text) or _FIELDS.match(text)):
            following = lines[index + 2 : index + 3]  # an XYZ file's comment may look like such a row
            if not following or following[0].text.lstrip()[0] in "-0123456789":
                return index
    return None


def read_gro(lines: list[Line]) -> Geometry:
    filled = [line for line in lines if line.text.strip()]
    start = count_line(filled)
    if start is None:
        start = int(len(filled) > 1 and filled[0].number == 1)
    head, *body = filled[start:]
    count = head.whole(head.text, "the number of atoms")
    check_atom_count(count, head.place)
    atoms: list[Atom] = []
    for line in body[:count]:
        if _box(line) is not None:
            raise line.error(f"{count} atoms are declared, but the box follows after {len(atoms)}: too few")
        atoms.append(_read_atom(line))
    if len(body) < count:
        raise head.error(f"{count} atoms are declared, but only {len(body)} atom lines follow: too few")
    if len(body) == count:
        raise body[-1].error("no box follows the atoms, so the file may be cut short")
    if (cell := _box(body[count])) is None:
        raise body[count].error(f"expected the box after {count} atoms, but found {body[count].quoted()}")
    if cell.any():
        warn(body[count].place, CELL_IGNORED)
    if len(body) > count + 3:
        warn(head.source, "the file has several frames, and only the first is read")
    return named_geometry(head.source, atoms, cell if (cell.diagonal() > 1).all() else None)


def _read_atom(line: Line) -> Atom:
    text = line.text[:200]
    if not (match := _COLUMNS.match(text) or _FIELDS.match(text)):
        raise line.error(
            f"expected a residue, an atom, its number and its position, but found {line.quoted()}"
        )
    rest = text[match.end() :]
    fields = rest.split()
    if any(field.count(".") > 1 for field in fields[:3]):  # run together; the points give the columns' width
        first = rest.index(".")
        width = rest.index(".", first + 1) - first
        fields = [rest[start : start + width].strip() for start in (0, width, 2 * width)]
    residue = Residue(match[2].strip(), line.whole(match[1], "the residue's number"))
    name = match[3].strip().upper()  # a name, never a symbol: Ca1 may be a carbon
    return Atom(line.number, name, "", [_NANOMETRE * x for x in line.position(fields)], residue)


def _box(line: Line) -> np.ndarray | None:
    """Three lengths, then for a triclinic box the other six components."""
    values = [number(field) for field in line.text[:200].split()]
    if len(values) not in (3, 9) or not all(value is not None and abs(value) < 1e6 for value in values):
        return None
    return _NANOMETRE * np.array(values + [0.0] * 6)[[0, 3, 4, 5, 1, 6, 7, 8, 2]].reshape(3, 3)
