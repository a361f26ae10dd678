"""Cartesian geometries in the input files of Turbomole, Gaussian and ORCA."""

import re
from itertools import takewhile

import numpy as np

from spamm_tdscf.errors import InputError
from spamm_tdscf.molecule.formats.left_out import warn_of_gaussian_surroundings, warn_of_orca_surroundings
from spamm_tdscf.molecule.geometry import Geometry, check_atom_count, warn
from spamm_tdscf.molecule.labels import atomic_number
from spamm_tdscf.molecule.text import Line, is_integer, number

ORCA_BLOCK = re.compile(r"\s*(?:\*\s*(xyz|int|gzmt|internal|\w+file)\s(.*)|%\s*coords\b)", re.IGNORECASE)

_PERIODIC = "this makes a periodic cell, and only finite molecules are supported"
_INTERNAL = "only Cartesian coordinates are supported, not a Z-matrix or variables"
_SEVERAL = "the file has several frames (jobs), and only the first is read"


def read_turbomole(lines: list[Line]) -> Geometry:
    lines = _without_comments(lines, "#", keep_blank=False)
    groups: dict[str, int] = {}
    for index, line in enumerate(lines):
        if line.text.lstrip().startswith("$"):
            groups.setdefault(line.text.split()[0].lower(), index)
    if "$coord" not in groups:
        raise InputError(f"{lines[0].source}: there is no $coord group, so there are no atoms")
    head = lines[groups["$coord"]]
    options = head.text.lower().split()[1:]
    if "frac" in options:
        raise head.error(_PERIODIC)
    if "$periodic" in groups and lines[groups["$periodic"]].text.split()[1:] != ["0"]:
        raise lines[groups["$periodic"]].error(_PERIODIC)
    if any(option.startswith("file=") for option in options):
        raise head.error("the coordinates are in another file; give that one")
    atoms = list(
        takewhile(lambda line: not line.text.lstrip().startswith("$"), lines[groups["$coord"] + 1 :])
    )
    rows = []
    for line in atoms:
        fields = line.fields()
        if len(fields) < 4:
            raise line.error(f"expected three coordinates and an element, but found {line.quoted()}")
        rows.append([fields[3].capitalize(), *fields[:3]])
    settings = [lines[groups[name]] for name in ("$eht", "$chrg", "$spin") if name in groups]
    unpaired = _setting(settings, r"unpaired\s*=|\$spin\s", "the number of unpaired electrons")
    return _geometry(head, atoms, rows)._replace(
        unit="angstrom" if any(option.startswith("ang") for option in options) else "bohr",
        charge=_setting(settings, r"charge\s*=|\$chrg\s", "the charge"),
        multiplicity=None if unpaired is None else unpaired + 1,
    )


def read_gaussian(lines: list[Line]) -> Geometry:
    """Blank lines part the route, the title, and the molecule, which starts with charge and multiplicity."""
    source = lines[0].source
    sections: list[list[Line]] = [[]]
    for line in _without_comments(lines, "!", keep_blank=True):
        if line.text.strip():
            sections[-1].append(line)
        elif sections[-1]:
            sections.append([])
    start = next((i for i, part in enumerate(sections) if any("#" in line.text for line in part)), 0)
    route = " ".join(line.text for line in sections[start] if not line.text.lstrip().startswith("%"))
    # The title may be empty, or itself look like a charge and a multiplicity.
    candidates = [part for part in sections[start + 1 : start + 3] if len(part) > 1 and _is_state(part[0])]
    if not candidates:
        raise InputError(f"{source}: no charge, multiplicity and atoms follow the route and the title")
    head, *atoms = candidates[0]
    rows = []
    for line in atoms:
        fields = line._replace(text=re.sub(r"\([^()]*\)", " ", line.text)).fields() or [""]
        if fields[0].lower() == "tv":
            raise line.error(_PERIODIC)
        if len(fields) == 1 or _is_z_matrix_row(fields):
            raise line.error(_INTERNAL)
        if len(fields) > 4 and is_integer(fields[1]) and number(fields[4]) is not None:
            del fields[1]  # the freeze code; below -1 it names a rigid block
        rows.append(
            [fields[0].split("-")[0].capitalize() if "-bq" not in fields[0].lower() else "Bq", *fields[1:]]
        )
        _check_nuclear_charge(line, rows[-1][0], "znuc")
    warn_of_gaussian_surroundings(source, route)
    if any(line.text.strip().lower() == "--link1--" for line in lines):
        warn(source, _SEVERAL)
    bohr = re.search(r"\bunits?\s*[=(][\s(]*(?:\w+\s*,\s*)?(?:au|bohrs?)\b", route, re.IGNORECASE)
    charge, multiplicity = map(int, head.text.replace(",", " ").split()[:2])
    unit = "bohr" if bohr else "angstrom"
    return _geometry(head, atoms, rows)._replace(unit=unit, charge=charge, multiplicity=multiplicity)


def read_orca(lines: list[Line]) -> Geometry:
    blocks = [(line, match) for line in lines if (match := ORCA_BLOCK.match(line.text.partition("#")[0]))]
    if not blocks:
        raise InputError(f"{lines[0].source}: there is no block `* xyz charge multiplicity`")
    head, match = blocks[0]
    kind, state = (match[1] or "").lower(), (match[2] or "").split()
    if kind.endswith("file"):
        raise head.error("the coordinates are in another file; give that one, and its charge")
    if kind != "xyz":
        raise head.error(f"{_INTERNAL}, and only in a block `* xyz charge multiplicity`")
    if len(state) < 2:
        raise head.error("expected `* xyz charge multiplicity`")
    following = _without_comments(lines[head.number :], "#", keep_blank=False)
    atoms = list(takewhile(lambda line: not line.text.lstrip().startswith("*"), following))
    if atoms and atoms[-1].text.rstrip().endswith("*"):
        atoms[-1] = atoms[-1]._replace(text=atoms[-1].text.rstrip().rstrip("*"))
    elif len(atoms) == len(following):
        raise head.error("no * closes the atoms, so the file may be cut short")
    # Fragment numbers follow a symbol in brackets, and $ marks a frozen coordinate.
    rows = [line._replace(text=re.sub(r"\(\d+\)|\$", " ", line.text)).fields() or [""] for line in atoms]
    for line, row in zip(atoms, rows):
        if ":" in "".join(row[:2]):
            raise line.error("ghost atoms are not supported")
        row[0] = row[0].capitalize()
        if row[0] == "Q":
            raise line.error("point charges are not supported")
        _check_nuclear_charge(line, row[0], "z")
    warn_of_orca_surroundings(_without_comments(lines, "#", keep_blank=False))
    if len(blocks) > 1:
        warn(head.source, _SEVERAL)
    keywords = [line.text.partition("#")[0].lower() for line in lines if line.text.lstrip().startswith("!")]
    return _geometry(head, atoms, rows)._replace(
        unit="bohr" if any(re.search(r"\bbohrs\b", text) for text in keywords) else "angstrom",
        charge=head.whole(state[0], "the charge"),
        multiplicity=head.whole(state[1], "the multiplicity"),
    )


def _geometry(head: Line, atoms: list[Line], rows: list[list[str]]) -> Geometry:
    """Each row has the label first and the position next."""
    check_atom_count(len(atoms), head.place)
    positions = np.array([line.position(row[1:]) for line, row in zip(atoms, rows)])
    return Geometry(head.source, [row[0] for row in rows], positions, [line.number for line in atoms])


def _without_comments(lines: list[Line], mark: str, keep_blank: bool) -> list[Line]:
    return [
        line._replace(text=line.text.partition(mark)[0])
        for line in lines
        if not line.text.lstrip().startswith(mark) and (keep_blank or line.text.strip())
    ]


def _is_z_matrix_row(fields: list[str]) -> bool:
    """Such as `H 1 0.96 2 104.5`, which refers to two atoms by their numbers."""
    return len(fields) > 4 and all(is_integer(field) and int(field) > 0 for field in fields[1:4:2])


def _check_nuclear_charge(line: Line, label: str, key: str) -> None:
    match = re.search(rf"(?<![a-z]){key}\s*=\s*([^\s,)]+)", line.text, re.IGNORECASE)
    if match and number(match[1]) != atomic_number(label):
        raise line.error(f"{match[0][:30]} changes the nuclear charge, which is not supported")


def _is_state(line: Line) -> bool:
    fields = line.text.replace(",", " ").split()
    return len(fields) >= 2 and all(map(is_integer, fields))


def _setting(lines: list[Line], key: str, meaning: str) -> int | None:
    for line in lines:
        if match := re.search(rf"(?:{key})\s*(\S+)", line.text, re.IGNORECASE):
            return line.whole(match[1], meaning)
    return None
