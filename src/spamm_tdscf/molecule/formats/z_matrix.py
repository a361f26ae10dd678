"""Molecules in Gaussian's layout, which Q-Chem shares: a Z-matrix or Cartesian rows, with variables."""

import math
import re
from collections.abc import Sequence

import numpy as np

from spamm_tdscf.molecule.geometry import GHOSTS, PERIODIC, Geometry, check_atom_count
from spamm_tdscf.molecule.labels import atomic_number
from spamm_tdscf.molecule.text import Line, filled, is_integer, matches, number

_DUMMY = re.compile(r"(?:x|xx|da)\d*", re.IGNORECASE)
_DEFINITION = r"([a-z][^\s=,]*)[\s=,]+([^\s=,]+)"
_LAYERS = ("H", "M", "L")  # ONIOM's, after the coordinates
_COLLINEAR = 1e-5  # the sine below which three atoms define no plane


def is_state(line: Line) -> bool:
    """A charge and a multiplicity, and perhaps those of fragments."""
    return bool(re.fullmatch(r"\s*[+-]?\d{1,9}(?:[\s,]+[+-]?\d{1,9})+[\s,]*", line.text, re.ASCII))


def is_z_matrix(lines: list[Line]) -> bool:
    """Whether `lines`, none blank, are a Z-matrix alone: a bare label, then an atom bonded to it."""
    first, second, *_ = [line.fields() for line in lines[is_state(lines[0]) :][:2]] + [[], []]
    bare = len(first) == 1 and first[0][0].isalpha()
    return bare and len(second) == 3 and second[1].lower() in ("1", first[0].lower())


def read(lines: list[Line]) -> Geometry:
    return read_molecule(filled(lines) or lines)


def read_molecule(lines: list[Line], definitions: Sequence[Line] = (), radians: bool = False) -> Geometry:
    """Any charge and multiplicity, the atoms, and any of their variables' definitions."""
    head, body = lines[0], lines[is_state(lines[0]) :]
    used: set[str] = set()
    rows: list[list[str]] = []
    for line in body:
        label, *fields = line.without(r"\([^()]*\)|=").fields() or [""]
        if label.lower().rstrip(":") in ("variables", "constants") or (
            label.lower() in used and len(fields) == 1
        ):
            break
        used.update(field.lstrip("+-").lower() for field in fields)
        rows.append(["Bq" if "-bq" in label.lower() else label.split("-")[0], *fields])  # less an MM type
    geometry = place_atoms(head, body[: len(rows)], rows, [*body[len(rows) :], *definitions], radians)
    state = [int(field) for field in head.text.replace(",", " ").split()] if is_state(head) else [None] * 2
    return geometry._replace(charge=state[0], multiplicity=state[1])


def place_atoms(
    head: Line,
    atoms: list[Line],
    rows: list[list[str]],
    definitions: Sequence[Line] = (),
    radians: bool = False,
) -> Geometry:
    """Each row is a label, then a position or pairs of an earlier atom and a value. Dummies are left out."""
    real = [index for index, row in enumerate(rows) if not _DUMMY.fullmatch(row[0])]
    check_atom_count(len(real), head.place)
    variables = {match[1].lower(): match[2] for _, match in matches(_DEFINITION, list(definitions))[::-1]}
    positions = np.zeros((len(rows), 3))
    labelled: dict[str, list[int]] = {}
    for index, (line, (label, *fields)) in enumerate(zip(atoms, rows)):
        _check_nucleus(line, label)
        if _is_internal(fields, labelled):
            pairs = _pairs(line, fields, index)
            others = [_earlier_atom(line, name, labelled, index) for name, _ in pairs]
            values = [_value(line, text, variables) for _, text in pairs]
            values[1:] = values[1:] if radians else map(math.radians, values[1:])
            positions[index] = _position(line, positions[:index], others, values)
        elif index == 1 and len(rows[0]) == 1:
            raise atoms[0].error(f"expected an atom with three coordinates, but found {atoms[0].quoted()}")
        else:  # a whole number before three more is a freeze code
            coded = len(fields) > 3 and is_integer(fields[0]) and fields[3] not in _LAYERS
            positions[index] = line.position([repr(_value(line, f, variables)) for f in fields[coded:][:3]])
        labelled.setdefault(label.lower(), []).append(index)
    labels = [rows[i][0].capitalize() for i in real]
    return Geometry(head.source, labels, positions[real], [atoms[i].number for i in real])


def _check_nucleus(line: Line, label: str) -> None:
    if label.lower() == "tv" or label.startswith("@"):
        raise line.error(GHOSTS if label.startswith("@") else PERIODIC)
    match = re.search(r"(?<![a-z])z(?:nuc)?\s*=\s*([^\s,)]+)", line.text, re.IGNORECASE)
    if match and number(match[1]) != atomic_number(label):
        raise line.error(f"{match[0][:30]} changes the nuclear charge, which is not supported")


def _is_internal(fields: list[str], labelled: dict[str, list[int]]) -> bool:
    """Every other field is an atom. With a freeze code, or three whole coordinates, some may seem so."""
    atoms = [int(field) > 0 if is_integer(field) else field.lower() in labelled for field in fields[::2]]
    if len(fields) < 3:
        return all(atoms)
    if len(fields) > 5 and atoms[0] and atoms[2] and number(fields[5]) is not None:
        return True
    return len(fields) > 3 and atoms[0] and atoms[1] and fields[3] not in _LAYERS


def _pairs(line: Line, fields: list[str], index: int) -> list[tuple[str, str]]:
    count = min(index, 3)
    if len(fields) < 2 * count or "".join(fields[2 * count :][:1]).upper() not in ("", "0", *_LAYERS):
        raise line.error(
            f"expected an atom with three coordinates, or with {count} earlier atoms of the Z-matrix and its "
            f"distance, angle and dihedral (no second angle) to them, but found {line.quoted()}"
        )
    return list(zip(fields[: 2 * count : 2], fields[1::2]))


def _earlier_atom(line: Line, name: str, labelled: dict[str, list[int]], index: int) -> int:
    found = [int(name) - 1] if is_integer(name) else labelled.get(name.lower(), [-1])
    if len(found) > 1 or not 0 <= found[0] < index:
        raise line.error(f"the Z-matrix refers to {name[:20]!r}, which is no earlier atom, or several")
    return found[0]


def _value(line: Line, field: str, variables: dict[str, str]) -> float:
    name = field[field[:1] in ("+", "-") :].lower()
    if (value := number(variables.get(name, field))) is None or not abs(value) < 1e7:
        raise line.error(f"{field[:30]!r} is neither a number nor a variable with a possible value")
    return -value if name in variables and field[0] == "-" else value


def _position(line: Line, earlier: np.ndarray, others: list[int], values: list[float]) -> np.ndarray:
    """As in Gaussian, the second atom lies along z and the third in the plane of x and z."""
    if not others:
        return np.zeros(3)
    origin = earlier[others[0]]
    axis = earlier[others[1]] - origin if len(others) > 1 else np.array([0, 0, 1.0])
    distance, angle, dihedral = [*values, 0.0, 0.0][:3]
    if len(set(others)) < len(others) or distance <= 0 or np.linalg.norm(axis) < 1e-6:
        raise line.error("a row of a Z-matrix needs a positive distance, and atoms at different places")
    axis /= np.linalg.norm(axis)
    across = _across(earlier[others[-1]] - origin, axis)
    if np.linalg.norm(across) < _COLLINEAR:
        if abs(math.sin(angle)) > _COLLINEAR and np.abs(_across(earlier - origin, axis)).max() > _COLLINEAR:
            raise line.error("the dihedral is undefined, since its three other atoms lie on a line")
        across = _across(np.eye(3)[int(abs(axis[0]) > 0.9)], axis)
    across /= np.linalg.norm(across)
    sideways = math.cos(dihedral) * across - math.sin(dihedral) * np.cross(axis, across)
    return origin + distance * (math.cos(angle) * axis + math.sin(angle) * sideways)


def _across(vectors: np.ndarray, axis: np.ndarray) -> np.ndarray:
    return vectors - np.multiply.outer(vectors @ axis, axis)
