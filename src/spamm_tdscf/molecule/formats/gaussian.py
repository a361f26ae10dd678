"""Gaussian's input. Blank lines part the route, the title, the molecule, and what the keywords need."""

import re
from itertools import groupby

import numpy as np

from spamm_tdscf.errors import InputError
from spamm_tdscf.molecule.formats.point_charges import is_row, read_rows
from spamm_tdscf.molecule.formats.surroundings import surroundings
from spamm_tdscf.molecule.formats.z_matrix import is_state, read_molecule
from spamm_tdscf.molecule.geometry import Geometry, first_frame
from spamm_tdscf.molecule.text import Line, filled

_BEFORE_CHARGES = ("connectivity|modconnect", "(?:mod|add)red")  # each has a section of rows of numbers


def read(lines: list[Line]) -> Geometry:
    source, lines = lines[0].source, first_frame("--link1--", lines, "jobs")
    parts = (filled(list(part), "!") for _, part in groupby(lines, lambda line: not line.text.strip()))
    sections = [part for part in parts if part]
    start = next((i for i, part in enumerate(sections) if any("#" in line.text for line in part)), 0)
    # The title may be empty, or itself look like a charge and a multiplicity.
    found = [part for part in sections[start + 1 : start + 3] if len(part) > 1 and is_state(part[0])]
    if not found:
        raise InputError(f"{source}: no charge, multiplicity and atoms follow the route and the title")
    route = " ".join(line.text for line in sections[start] if not line.text.lstrip().startswith("%")).lower()
    following, units = sections[sections.index(found[0]) + 1 :], _options(route, "units?")
    bohr, radians = bool(re.search("au|bohr", units)), "rad" in units
    variables = [line for part in following[:3] for line in part]  # and constants
    geometry = read_molecule(found[0], variables, radians)._replace(unit="bohr" if bohr else "angstrom")
    around = surroundings(source, "gaussian", route)
    if "point_charges" not in around:
        return geometry._replace(surroundings=around)
    if isinstance(charges := _charges(route, following, bohr), str):
        return geometry._replace(surroundings=around | {"point_charges": f"the keyword Charge, {charges}"})
    return geometry._replace(surroundings=around, point_charges=charges)


def _charges(route: str, following: list[list[Line]], bohr: bool) -> np.ndarray | str:
    """The rows of `x y z q`, or why they cannot be read."""
    options = _options(route, "charge")
    unturned = re.search(r"\bnosymm", route) or "none" in _options(route, r"symm\w*")
    if not unturned and "inputorientation" not in options:
        return "but without NoSymm their positions are in Gaussian's standard orientation, not in the atoms'"
    skipped = sum(bool(re.search(keyword, route)) for keyword in _BEFORE_CHARGES)
    tables = [part for part in following[skipped:] if is_row(part[0])]
    if "check" in options or not tables:
        return "but they are not in the file"
    return read_rows(tables[-1], "x y z q", "bohr" in options or (bohr and "angstrom" not in options))


def _options(route: str, keyword: str) -> str:
    found = re.findall(rf"(?<![\w=(]){keyword}\s*(?:=?\s*\(([^)]*)\)|=\s*(\w+))", route)
    return " ".join(listed + single for listed, single in found)
