"""The last geometry in an output of Gaussian or ORCA."""

import re
from itertools import takewhile

import numpy as np

from spamm_tdscf.errors import InputError
from spamm_tdscf.molecule.formats.left_out import warn_of_gaussian_surroundings, warn_of_orca_surroundings
from spamm_tdscf.molecule.geometry import Geometry, check_atom_count, warn
from spamm_tdscf.molecule.labels import SYMBOLS
from spamm_tdscf.molecule.text import Line, number

_GAUSSIAN_TABLE = r"\s*(?:Input|Standard|Z-Matrix)\s+orientation:"
_ORCA_TABLE = r"\s*CARTESIAN\s+COORDINATES\s+\(ANGSTROEM\)"
GAUSSIAN_OUTPUT = re.compile(
    rf"\s*Entering\s+(?:Gaussian\s+System|Link\s+1\s)|{_GAUSSIAN_TABLE}", re.IGNORECASE
)
ORCA_OUTPUT = re.compile(rf"\s*\*\s+O\s+R\s+C\s+A\s+\*|{_ORCA_TABLE}", re.IGNORECASE)

# Not those of a fragment, or of an inner layer.
_GAUSSIAN_STATE = (
    r"\s*Charge\s*=\s*(\S+)\s+Multiplicity\s*=\s*(\S+)\s*(?:$|in\s+supermolecule|for\s+low.*\sreal\s)"
)
_GAUSSIAN_DUMMY, _GAUSSIAN_CELL_VECTOR, _GAUSSIAN_GHOST_TYPE = -1, -2, "1000"
_ORCA_DUMMIES = ("X", "XX", "DA", "-")
_GHOSTS = "ghost atoms and point charges among the atoms are not supported"


def read_gaussian_output(lines: list[Line]) -> Geometry:
    lines = [line for line in lines if line.text.strip()]
    start = _last_table(lines, _GAUSSIAN_TABLE)
    rules = [i for i in range(start, len(lines)) if _is_rule(lines[i])][:3]
    if len(rules) < 3:
        raise lines[start].error("the last geometry is cut short")
    atoms = []
    for index, line in enumerate(lines[rules[1] + 1 : rules[2]], start=1):
        fields = line.text.split()
        if len(fields) not in (5, 6) or fields[0] != str(index):
            raise line.error(f"expected atom {index}, its element and position, but found {line.quoted()}")
        z = line.whole(fields[1], "the atomic number")
        if z == _GAUSSIAN_CELL_VECTOR:
            raise line.error("this vector makes a periodic cell, and only finite molecules are supported")
        if z == 0 or fields[2] == _GAUSSIAN_GHOST_TYPE:
            raise line.error(_GHOSTS)
        if z != _GAUSSIAN_DUMMY:
            atoms.append((line, SYMBOLS[z] if 0 < z < len(SYMBOLS) else fields[1], fields[-3:]))
    geometry = _geometry(lines, start, atoms, r"\s*Normal\s+termination")
    routes = [
        "".join(
            line.text.removeprefix(" ")
            for line in takewhile(lambda line: not _is_rule(line), lines[i : i + 20])
        )
        for i in range(1, start)
        if _is_rule(lines[i - 1]) and lines[i].text.lstrip()[0] == "#"
    ]
    # Gaussian writes the route of the second step of Opt Freq itself, with SCRF=Check even in vacuum.
    if typed := [route for route in routes if "genchk" not in route.lower()]:
        warn_of_gaussian_surroundings(geometry.source, typed[-1])
    return geometry._replace(
        charge=_last_value(lines[:start], _GAUSSIAN_STATE, 1, "the charge"),
        multiplicity=_last_value(lines[:start], _GAUSSIAN_STATE, 2, "the multiplicity"),
    )


def read_orca_output(lines: list[Line]) -> Geometry:
    lines = [line for line in lines if line.text.strip()]
    start = _last_table(lines, _ORCA_TABLE)
    rows = list(takewhile(lambda line: not _is_rule(line), lines[start + 2 :]))
    if (end := start + 2 + len(rows)) == len(lines):
        raise lines[start].error("the last geometry is cut short")
    atoms = [(line, line.text.split()[0], line.text.split()[1:]) for line in rows]
    atoms = [atom for atom in atoms if atom[1].upper() not in _ORCA_DUMMIES]
    for line, label, _ in atoms:
        if label.upper() == "Q" or label.endswith((":", ">")):
            raise line.error(_GHOSTS)
    for line in lines[end + 4 : end + 4 + len(rows)]:  # the table in bohr, which has the nuclear charges
        fields = line.text.split()
        if len(fields) == 8 and fields[1].upper() not in _ORCA_DUMMIES and number(fields[2]) == 0:
            raise line.error(_GHOSTS)
    geometry = _geometry(lines, start, atoms, r"[\s*]*ORCA\s+TERMINATED\s+NORMALLY")
    echo = [
        line._replace(text=match[1])
        for line in lines[:start]
        if (match := re.match(r"\s*\|\s*\d+>([^#]*)", line.text))
    ]
    if echo:
        warn_of_orca_surroundings(echo)

    def stated(printed: str, group: int, meaning: str) -> int | None:
        """Jobs with no SCF of ORCA's own print neither value."""
        value = _last_value(lines, rf"\s*{printed}\s+\.+\s+(\S+)", 1, meaning)
        typed = r"\s*\*\s*[a-z]+\s+([+-]?\d+)\s+(\d+)"
        return _last_value(echo, typed, group, meaning) if value is None else value

    return geometry._replace(
        charge=stated(r"Total\s+Charge\s+Charge", 1, "the charge"),
        multiplicity=stated(r"Multiplicity\s+Mult", 2, "the multiplicity"),
    )


def _last_table(lines: list[Line], heading: str) -> int:
    pattern = re.compile(heading, re.IGNORECASE)
    start = next((i for i in reversed(range(len(lines))) if pattern.match(lines[i].text)), None)
    if start is None:
        raise InputError(f"{lines[-1].place}: the output ends without a table of coordinates: no atoms")
    return start


def _last_value(lines: list[Line], text: str, group: int, meaning: str) -> int | None:
    pattern = re.compile(text, re.IGNORECASE)
    for line in reversed(lines):
        if match := pattern.match(line.text[:200]):
            return line.whole(match[group], meaning)
    return None


def _geometry(
    lines: list[Line], start: int, atoms: list[tuple[Line, str, list[str]]], ending: str
) -> Geometry:
    head, pattern = lines[start], re.compile(ending, re.IGNORECASE)
    check_atom_count(len(atoms), head.place)
    positions = np.array([line.position(fields) for line, _, fields in atoms])
    if not any(pattern.match(line.text) for line in lines[start:]):
        warn(head.place, "the job did not end normally, so this last geometry may not be the final one")
    elif any("optimization did not converge" in line.text for line in lines[start:]):
        warn(head.place, "the optimisation did not converge, and this is its last geometry")
    labels = [label.capitalize() for _, label, _ in atoms]
    return Geometry(head.source, labels, positions, [line.number for line, _, _ in atoms], "angstrom")


def _is_rule(line: Line) -> bool:
    return line.text.lstrip().startswith("---")
