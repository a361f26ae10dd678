"""GROMACS's GRO files: the first frame. ASE and IOData misread all but the default width of the columns."""

import re

import numpy as np

from spamm_tdscf.molecule.formats.named_atoms import CELL_IGNORED, Atom, named_geometry
from spamm_tdscf.molecule.geometry import Geometry, check_atom_count, warn, warn_of_frames
from spamm_tdscf.molecule.text import Line, filled, is_integer, number

_NANOMETRE = 10.0
_COLUMNS = re.compile(r"(?= *-?\d)([ \d-]{4}\d)([^.\t]{5})([^.\t]{5})[ \d*]{4}[\d*](?=[ \d-]+\.)", re.ASCII)
_FIELDS = re.compile(r"\s*(\d{1,9})\s*([A-Za-z]\S*)\s+(\S+)\s+\d+\s(?=\s*-?\d+[.,])", re.ASCII)


def count_line(lines: list[Line]) -> int | None:
    """The index of the number of atoms if `lines`, none blank, are a GRO file. The title may be empty."""
    for index, (count, atom, following) in enumerate(zip(lines[:3], lines[1:], lines[2:])):
        named = _COLUMNS.match(atom.text[:200]) or _FIELDS.match(atom.text[:200])  # as an XYZ comment may be
        if is_integer(count.text.strip()) and named and following.text.lstrip()[0] in "-0123456789":
            return index
    return None


def read(lines: list[Line]) -> Geometry:
    lines = filled(lines)
    start = count_line(lines)
    head, *body = lines[min(1, len(lines) - 1) if start is None else start :]
    check_atom_count(count := head.whole(head.text, "the number of atoms"), head.place)
    box = [number(field) for line in body[count : count + 1] for field in line.text[:200].split()]
    if len(box) not in (3, 9) or not all(value is not None and abs(value) < 1e6 for value in box):
        raise head.error(f"{count} atoms are declared, but no box follows so many; the file may be cut short")
    if any(box):
        warn(body[count].place, CELL_IGNORED)
    if len(body) > count + 3:
        warn_of_frames(head.source, "times")
    cell = np.array(box + [0.0] * 6)[[0, 3, 4, 5, 1, 6, 7, 8, 2]].reshape(3, 3)  # the diagonal comes first
    geometry = named_geometry(head.source, list(map(_read_atom, body[:count])), _NANOMETRE * cell)
    return geometry._replace(box=geometry.cell if np.linalg.det(cell) else None)


def _read_atom(line: Line) -> Atom:
    text = line.text[:200]
    if not (match := _COLUMNS.match(text) or _FIELDS.match(text)):
        raise line.error(f"expected a residue, an atom, its number and position, but found {line.quoted()}")
    rest = text[match.end() :]
    fields = rest.split()
    if any(field.count(".") > 1 for field in fields[:3]):  # run together; the points give the columns' width
        width = len(rest.split(".")[1]) + 1
        fields = [rest[start : start + width].strip() for start in (0, width, 2 * width)]
    name = match[3].strip().upper()  # a name, never a symbol: Ca1 may be a carbon
    position = [_NANOMETRE * x for x in line.position(fields)]
    return Atom(line.number, name, "", position, match[2].strip(), match[1].strip())
