"""XYZ files: plain, extended, Tinker's, and bare lists of atoms."""

import re
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from spamm_tdscf.molecule.formats.named_atoms import VIRTUAL_SITE, warn_of_virtual_sites
from spamm_tdscf.molecule.formats.xyz_comment import Columns, read_columns, read_statements, with_atomic_sums
from spamm_tdscf.molecule.geometry import Geometry, check_atom_count, warn
from spamm_tdscf.molecule.labels import atomic_number
from spamm_tdscf.molecule.text import Line, is_integer, number

_CELL_VECTOR = re.compile(r"\s*(?:tv|vec[123])\b", re.IGNORECASE)


class Frame(NamedTuple):
    head: Line | None
    comment: Line | None
    atoms: list[Line]
    rest: list[Line]


def is_count(line: Line) -> bool:
    fields = line.fields()
    return bool(fields) and is_integer(fields[0]) and not _starts_with_position(fields[1:])


def is_atom(line: Line) -> bool:
    fields = line.fields()
    return _is_numbered(fields) or (_starts_with_position(fields[1:]) and _is_label(fields[0]))


def read_xyz(lines: list[Line]) -> Geometry:
    filled = [line for line in lines if line.text.strip(' \t,;"')] or lines[:1]
    if _starts_with_state(filled):
        charge, multiplicity = map(int, filled[0].fields())
        return _read_frame(_first_frame(filled[1:]))._replace(charge=charge, multiplicity=multiplicity)
    return _read_frame(_first_frame(filled))


def _starts_with_state(lines: list[Line]) -> bool:
    """A charge and a multiplicity, known by more atoms right below than the first number would count."""
    fields = lines[0].fields()
    if len(fields) != 2 or not all(map(is_integer, fields)) or not 0 < int(fields[1]) < 10:
        return False
    atoms = takewhile(lambda line: is_atom(line) and not _is_numbered(line.fields()), lines[1:12])
    return len(list(atoms)) > max(int(fields[0]), 0)


def _read_frame(frame: Frame) -> Geometry:
    source = frame.atoms[0].source
    for line in frame.atoms + frame.rest[:1]:
        if _CELL_VECTOR.match(line.text):
            raise line.error("this vector makes a periodic cell, and only finite molecules are supported")
    rows = [line.fields() for line in frame.atoms]
    columns = read_columns(frame.comment) or _plain_columns(rows)
    positions = [line.position(row[columns.position :]) for line, row in zip(frame.atoms, rows)]
    for line, row in zip(frame.atoms, rows):
        if len(row) < columns.total:
            raise line.error(f"expected {columns.total} columns, but found {line.quoted()}")
    stated = read_statements(frame.head, frame.comment)
    tinker = columns.label == 1 and columns.position == 2 and _is_numbered(rows[0])
    if tinker and frame.comment and _is_box(frame.comment):
        raise frame.comment.error("this box makes a periodic cell, and only finite molecules are supported")
    charges = [] if columns.charge is None else [number(row[columns.charge]) or 0.0 for row in rows]
    moments = [[number(row[column]) or 0.0 for column in columns.moments] for row in rows]
    stated = with_atomic_sums(source, stated, np.array(charges), np.array(moments))
    _mention_rest(frame)
    labels = [row[columns.label] for row in rows]
    real = [index for index, label in enumerate(labels) if not VIRTUAL_SITE.fullmatch(label)]
    if len(real) < len(labels):
        warn_of_virtual_sites(source, list(filter(VIRTUAL_SITE.fullmatch, labels)))
    return Geometry(
        source,
        [labels[index] for index in real],
        np.array(positions)[real],
        [frame.atoms[index].number for index in real],
        *stated,
        atom_names=tinker and len(rows[0]) > 5,
    )


def _first_frame(lines: list[Line]) -> Frame:
    """`lines` has no blank ones, so an empty comment and a missing one look the same."""
    start = next((i for i, line in enumerate(lines) if not _is_remark(line)), 0)
    head, body = lines[start], lines[start + 1 :]
    if not is_count(head):
        if not is_atom(head):
            raise head.error(f"expected the number of atoms, but found {head.quoted()}")
        atoms = [line for line in lines if not _is_remark(line)]
        check_atom_count(len(atoms), head.source)
        return Frame(None, None, atoms, [])
    count = int(head.fields()[0])
    check_atom_count(count, head.place)
    comment = body[0] if body and _is_comment(body, head, count) else None
    body = [line for line in body[bool(comment) :] if not _is_remark(line)]
    if len(body) < count:
        raise head.error(f"{count} atoms are declared, but only {len(body)} atom lines follow: too few")
    for found, line in enumerate(body[:count]):
        if len(line.fields()) == 1 and is_count(line):
            raise line.error(f"a new frame starts after {found} of the {count} atoms: too few atom lines")
    return Frame(head, comment, body[:count], body[count:])


def _is_comment(body: list[Line], head: Line, count: int) -> bool:
    """Whether the first line of `body` is the comment, which may look like an atom or be left out."""
    enough_without = len(body) > count and is_atom(body[count])
    first, adjacent = body[0].fields(), body[0].number == head.number + 1
    if not is_atom(body[0]):  # below an empty comment it may be a faulty atom, to be reported as such
        return adjacent or enough_without or len(first) < 3
    if not adjacent or _is_numbered(first):
        return False
    if enough_without and first[0].isalpha() and atomic_number(first[0]):
        warn(body[0].place, "this line looks like an atom, but is in the comment's place and is skipped")
    # Numbers such as "1 0.5 -76.2 0.1" above named atoms are a comment even when an atom is missing.
    return enough_without or (len(body) > 1 and first[0][0].isdigit() != body[1].fields()[0][0].isdigit())


def _plain_columns(rows: list[list[str]]) -> Columns:
    if _is_numbered(rows[0]):
        return Columns(label=1, position=2, total=5)
    # An index and an atomic number, as in programs' output; Gaussian's has a column of zeros next.
    if len(rows) > 1 and all(len(r) > 4 and r[0] == str(n) and r[1].isdigit() for n, r in enumerate(rows, 1)):
        position = 3 if all(len(row) == 6 and row[2] == "0" for row in rows) else 2
        return Columns(label=1, position=position, total=5)
    # GAMESS and the programs that follow it put the nuclear charge between symbol and position.
    if all(
        _starts_with_position(row[2:]) and number(row[1]) == (atomic_number(row[0]) or -1) for row in rows
    ):
        return Columns(label=0, position=2, total=5)
    return Columns(label=0, position=1, total=4)


def _mention_rest(frame: Frame) -> None:
    if not frame.rest:
        return
    following = frame.rest[0]
    if is_count(following) and any(map(is_atom, frame.rest[1:3])):
        warn(following.source, "the file has several frames, and only the first is read")
    elif is_atom(following):
        warn(following.place, f"only the {len(frame.atoms)} declared atoms are read, but more seem to follow")


def _is_remark(line: Line) -> bool:
    return line.text.lstrip().startswith("#") or not line.fields()


def _is_label(field: str) -> bool:
    return field[0].isalpha() or bool(atomic_number(field))


def _is_numbered(fields: list[str]) -> bool:
    """Tinker's order: index, label, position."""
    return _starts_with_position(fields[2:]) and is_integer(fields[0]) and number(fields[1]) is None


def _is_box(line: Line) -> bool:
    fields = line.fields()
    return len(fields) == 6 and all(number(field) for field in fields)


def _starts_with_position(fields: list[str]) -> bool:
    return len(fields) >= 3 and all(number(field) is not None for field in fields[:3])
