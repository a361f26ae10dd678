"""XYZ files: plain, Tinker's, bare lists of atoms, and extended ones, which ASE reads."""

import io
import re
from itertools import takewhile

import numpy as np

from spamm_tdscf.molecule.formats.named_atoms import VIRTUAL_SITE, warn_of_virtual_sites
from spamm_tdscf.molecule.formats.statements import with_arrays, with_comment
from spamm_tdscf.molecule.geometry import (
    PERIODIC,
    UNITS,
    Geometry,
    check_atom_count,
    geometry_of,
    warn_of_frames,
)
from spamm_tdscf.molecule.labels import atomic_number
from spamm_tdscf.molecule.text import Line, is_integer, number, refuse

_CELL_VECTOR = r"(?:tv|vec[123])\b"
_EXTENDED = re.compile(r"(?<![\w:])(?:properties(?=\s*=\s*\S+:)|lattice(?=\s*=\s*[\"'\[]))", re.IGNORECASE)


def is_count(line: Line) -> bool:
    fields = line.fields()
    return bool(fields) and is_integer(fields[0]) and not _starts_with_position(fields[1:])


def is_atom(line: Line) -> bool:
    label, *rest = fields = line.fields() or [" "]
    return _is_numbered(fields) or (
        _starts_with_position(rest) and (label[0].isalpha() or atomic_number(label) > 0)
    )


def read(lines: list[Line]) -> Geometry:
    """Blank lines are dropped, so an empty comment and a missing one look the same."""
    text = [line for line in lines if line.text.strip(' \t,;"')]
    head, *body = [line for line in text if not line.text.lstrip().startswith("#")] or lines[:1]
    if is_state(head, body):
        return _plain(head, body)._replace(charge=int(head.fields()[0]), multiplicity=int(head.fields()[1]))
    if is_atom(head):
        return _plain(head, [head, *body])
    if not is_count(head):
        raise head.error(f"expected the number of atoms, but found {head.quoted()}")
    check_atom_count(count := int(head.fields()[0]), head.place)
    following = text[text.index(head) + 1 :]
    comment = following[0] if following and _is_comment(following, head, count) else head._replace(text="")
    body = [line for line in body if line is not comment]
    _check_count(head, count, body)
    if re.fullmatch(r"\s*(?:[\d.]+\s+){5}[\d.]+\s*", comment.text) and _is_numbered(body[0].fields()):
        raise comment.error(PERIODIC)  # Tinker's box
    if _EXTENDED.search(comment.text):
        return _extended(comment, body[:count])
    unit = UNITS.get("".join(head.fields()[1:]).lower())
    return with_comment(_plain(head, body[:count])._replace(unit=unit), comment.text)


def _plain(head: Line, atoms: list[Line]) -> Geometry:
    refuse(_CELL_VECTOR, atoms, PERIODIC)
    rows = [line.fields() for line in atoms]
    label, position = _columns(rows)
    rows = [["".join(row[label : label + 1]), *row[position:]] for row in rows]
    warn_of_virtual_sites(head.source, [row[0] for row in rows if VIRTUAL_SITE.fullmatch(row[0])])
    real = [n for n, row in enumerate(rows) if not VIRTUAL_SITE.fullmatch(row[0])]
    tinker = label == 1 and len(rows[0]) > 4
    sites = [(n, 0, *atoms[n].position(r[1:])) for n, r in enumerate(rows) if VIRTUAL_SITE.fullmatch(r[0])]
    geometry = geometry_of(head, [atoms[n] for n in real], [rows[n] for n in real], atom_names=tinker)
    return geometry._replace(sites=np.array(sites) if sites else None)


def _extended(comment: Line, rows: list[Line]) -> Geometry:
    import ase.io

    keys = _EXTENDED.sub(lambda key: key[0].capitalize(), comment.text)
    text = "\n".join([str(len(rows)), keys, *(" ".join(line.fields()) for line in rows), ""])
    try:
        [atoms] = ase.io.iread(io.StringIO(text), format="extxyz")
    except Exception as error:  # ASE raises many kinds
        raise comment.error(f"ASE cannot read this as extended XYZ: {error!r:.150}") from None
    geometry = Geometry(
        comment.source, atoms.get_chemical_symbols(), atoms.positions, [r.number for r in rows]
    )
    return with_arrays(with_comment(geometry, comment.text), atoms)


def is_state(head: Line, body: list[Line]) -> bool:
    """A charge and a multiplicity, known by more atoms right below than the first number would count."""
    state = re.fullmatch(r"([+-]?\d{1,9}) [1-9]", " ".join(head.fields()), re.ASCII)
    atoms = takewhile(lambda line: is_atom(line) and not _is_numbered(line.fields()), body[:11])
    return state is not None and len(list(atoms)) > max(int(state[1]), 0)


def _is_comment(body: list[Line], head: Line, count: int) -> bool:
    """Whether the first line of `body` is the comment, which may look like an atom or be left out."""
    enough_without = len(body) > count and is_atom(body[count])
    first, adjacent = body[0].fields(), body[0].number == head.number + 1
    if not is_atom(body[0]):  # below an empty comment it may be a faulty atom, to be reported as such
        return adjacent or enough_without or len(first) < 3
    if not adjacent or _is_numbered(first) or (first[0].isalpha() and atomic_number(first[0])):
        return False
    # Numbers such as "1 0.5 -76.2 0.1" above named atoms are a comment even when an atom is missing.
    return enough_without or (len(body) > 1 and first[0][0].isdigit() != body[1].fields()[0][0].isdigit())


def _check_count(head: Line, count: int, body: list[Line]) -> None:
    if len(body) < count:
        raise head.error(f"{count} atoms are declared, but only {len(body)} atom lines follow: too few")
    refuse(r"\d+\s*$", body[:count], f"a new frame starts among the {count} atoms: too few atom lines")
    refuse(_CELL_VECTOR, body[count : count + 1], PERIODIC)
    for line in body[count : count + 1]:
        if is_count(line) and any(map(is_atom, body[count + 1 : count + 3])):
            warn_of_frames(head.source, "geometries")
        elif is_atom(line) and len(line.fields()[0].rstrip("0123456789")) < 4:  # "Dipole x y z" is no atom
            raise line.error(f"more atoms follow than the {count} declared; correct the count")


def _columns(rows: list[list[str]]) -> tuple[int, int]:
    """Where the label is, and where the position starts."""
    if _is_numbered(rows[0]):
        return 1, 2
    # An index and an atomic number, as in programs' output; Gaussian's has a column of zeros next.
    if len(rows) > 1 and all(len(r) > 4 and r[0] == str(n) and r[1].isdigit() for n, r in enumerate(rows, 1)):
        return 1, 3 if all(len(row) == 6 and row[2] == "0" for row in rows) else 2
    # GAMESS and the programs that follow it put the nuclear charge between symbol and position.
    nuclear = all(_starts_with_position(r[2:]) and number(r[1]) == (atomic_number(r[0]) or -1) for r in rows)
    return 0, 2 if nuclear else 1


def _is_numbered(fields: list[str]) -> bool:
    """Tinker's order: index, label, position."""
    return _starts_with_position(fields[2:]) and is_integer(fields[0]) and number(fields[1]) is None


def _starts_with_position(fields: list[str]) -> bool:
    return len(fields) >= 3 and all(number(field) is not None for field in fields[:3])
