"""Z-matrices in Gaussian's layout, where Cartesian rows may stand among the others."""

import math
import re

import numpy as np

from spamm_tdscf.molecule.geometry import Geometry, check_atom_count
from spamm_tdscf.molecule.text import Line, is_integer, number

_DUMMY = re.compile(r"(?:x|xx|da)\d*", re.IGNORECASE)
_HEADING = re.compile(r"\s*(?:variables|constants)[\s:]*$", re.IGNORECASE)
_DEFINITION = re.compile(r"\s*([a-z][^\s=,]*)[\s=,]+([^\s=,]+)", re.IGNORECASE)
_LAYERS = ("H", "M", "L")  # ONIOM's, after the coordinates
_COLLINEAR = 1e-5  # the sine below which three atoms define no plane


def is_z_matrix(lines: list[Line]) -> bool:
    """Whether `lines`, none blank, are a Z-matrix alone: a bare label, then an atom bonded to it."""
    rows = [line.fields() for line in lines[:3]] + [[], []]
    first, second = rows[_is_state(rows[0]) :][:2]
    bare = len(first) == 1 and first[0][0].isalpha()
    return bare and len(second) == 3 and second[1].lower() in ("1", first[0].lower())


def read_z_matrix(lines: list[Line]) -> Geometry:
    source, lines = lines[0].source, [line for line in lines if line.fields()]
    check_atom_count(len(lines), source)
    state = lines[0].fields()
    head, body = lines[0], lines[_is_state(state) :]
    atoms, definitions = split_variables(body)
    used = {field.lstrip("+-").lower() for line in atoms for field in line.fields()[2::2]}
    names = [match[1].lower() if (match := _DEFINITION.match(line.text)) else "" for line in atoms]
    end = next((i for i, name in enumerate(names) if name in used and len(atoms[i].fields()) < 4), len(atoms))
    rows = [line.fields() for line in atoms[:end]]
    geometry = place_atoms(head, atoms[:end], rows, atoms[end:] + definitions)
    if _is_state(state):
        return geometry._replace(charge=int(state[0]), multiplicity=int(state[1]))
    return geometry


def split_variables(lines: list[Line]) -> tuple[list[Line], list[Line]]:
    """The atoms, and what follows a heading `Variables:`."""
    end = next((i for i, line in enumerate(lines) if _HEADING.match(line.text)), len(lines))
    return lines[:end], lines[end + 1 :]


def place_atoms(
    head: Line, atoms: list[Line], rows: list[list[str]], definitions: list[Line], radians: bool = False
) -> Geometry:
    """Each row is a label, then a position or pairs of an earlier atom and a value. Dummies are left out."""
    check_atom_count(len(atoms), head.place)
    variables: dict[str, tuple[Line, str]] = {}
    for line in definitions:
        if match := _DEFINITION.match(line.text):
            variables.setdefault(match[1].lower(), (line, match[2]))
    positions = np.zeros((len(rows), 3))
    labelled: dict[str, list[int]] = {}
    for index, (line, (label, *fields)) in enumerate(zip(atoms, rows)):
        if _is_internal(fields, labelled):
            pairs = _pairs(line, fields, index)
            others = [_earlier_atom(line, name, labelled, index) for name, _ in pairs]
            values = [_value(line, text, variables) for _, text in pairs]
            values[1:] = values[1:] if radians else map(math.radians, values[1:])
            positions[index] = _position(line, positions[:index], others, values)
        else:
            if index == 1 and len(rows[0]) == 1:
                raise atoms[0].error(
                    f"expected an atom with three coordinates, but found {atoms[0].quoted()}"
                )
            known = [f for f in fields[:4] if number(f) is not None or f.lstrip("+-").lower() in variables]
            if len(known) == 4 and is_integer(fields[0]) and fields[3] not in _LAYERS:
                del fields[0]  # Gaussian's freeze code; below -1 it names a rigid block
            positions[index] = line.position([_substituted(field, variables) for field in fields[:3]])
        labelled.setdefault(label.lower(), []).append(index)
    real = [index for index, row in enumerate(rows) if not _DUMMY.fullmatch(row[0])]
    check_atom_count(len(real), head.place)
    return Geometry(head.source, [rows[i][0] for i in real], positions[real], [atoms[i].number for i in real])


def _is_state(fields: list[str]) -> bool:
    return len(fields) == 2 and all(map(is_integer, fields))


def _is_internal(fields: list[str], labelled: dict[str, list[int]]) -> bool:
    def is_atom(field: str) -> bool:
        return int(field) > 0 if is_integer(field) else field.lower() in labelled

    if len(fields) < 3:
        return not fields or is_atom(fields[0])
    if len(fields) > 5 and is_atom(fields[0]) and is_atom(fields[4]) and number(fields[5]) is not None:
        return True
    return len(fields) > 3 and is_atom(fields[0]) and is_atom(fields[2]) and fields[3] not in _LAYERS


def _pairs(line: Line, fields: list[str], index: int) -> list[tuple[str, str]]:
    count = min(index, 3)
    if len(fields) < 2 * count:
        wanted = ("a distance", "a distance and an angle", "a distance, an angle and a dihedral")[count - 1]
        raise line.error(
            f"expected an atom with three coordinates, or with {wanted} to earlier atoms of the Z-matrix, "
            f"but found {line.quoted()}"
        )
    if (rest := fields[2 * count : 2 * count + 1]) and rest[0].upper() not in ("0", *_LAYERS):
        if count == 3 and rest[0] in ("1", "-1"):
            raise line.error("a second bond angle in the dihedral's place is not supported")
        raise line.error(f"atom {index + 1} of a Z-matrix refers to {count} atoms, but found {line.quoted()}")
    return list(zip(fields[: 2 * count : 2], fields[1::2]))


def _earlier_atom(line: Line, name: str, labelled: dict[str, list[int]], index: int) -> int:
    found = [int(name) - 1] if is_integer(name) else labelled.get(name.lower(), [-1])
    if len(found) > 1:
        raise line.error(f"the Z-matrix has several atoms labelled {name[:20]}; refer to one by its number")
    if not 0 <= found[0] < index:
        raise line.error(f"the Z-matrix refers to {name[:20]!r}, which is no earlier atom")
    return found[0]


def _substituted(field: str, variables: dict[str, tuple[Line, str]]) -> str:
    name = field[field[:1] in ("+", "-") :].lower()
    if name not in variables:
        return field
    line, text = variables[name]
    if (value := number(text)) is None:
        raise line.error(f"the value {text[:30]!r} of {name[:20]} is not a number")
    return repr(-value if field[0] == "-" else value)


def _value(line: Line, field: str, variables: dict[str, tuple[Line, str]]) -> float:
    if (value := number(_substituted(field, variables))) is None:
        raise line.error(f"{field[:30]!r} is neither a number nor a variable that the Z-matrix defines")
    if not abs(value) < 1e6:
        raise line.error(f"{field[:30]!r} is no possible distance or angle")
    return value


def _position(line: Line, earlier: np.ndarray, others: list[int], values: list[float]) -> np.ndarray:
    """As in Gaussian, the second atom lies along z and the third in the plane of x and z."""
    if not others:
        return np.zeros(3)
    if len(set(others)) < len(others):
        raise line.error("the Z-matrix refers to one atom twice in this row")
    if values[0] <= 0:
        raise line.error(f"the distance {values[0]:g} must be positive")
    if not np.abs(earlier[others]).max() < 1e100:
        raise line.error("an atom that this row refers to is absurdly far away")
    origin = earlier[others[0]]
    if len(others) == 1:
        return origin + np.array([0, 0, values[0]])
    axis = earlier[others[1]] - origin
    if (length := np.linalg.norm(axis)) < 1e-6:
        raise line.error("two atoms that this row refers to coincide")
    axis /= length
    distance, angle, dihedral = [*values, 0.0][:3]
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
