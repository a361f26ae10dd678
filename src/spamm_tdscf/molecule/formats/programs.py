"""Geometries in the input files of Turbomole, Gaussian and ORCA."""

import os
import re
from itertools import takewhile
from pathlib import Path

import numpy as np
from pyscf.data.nist import BOHR

from spamm_tdscf.errors import InputError
from spamm_tdscf.molecule.formats.left_out import warn_of_gaussian_surroundings, warn_of_orca_surroundings
from spamm_tdscf.molecule.formats.pdb import read_pdb
from spamm_tdscf.molecule.formats.point_charges import gaussian_charges, orca_charge_file, split_orca_charges
from spamm_tdscf.molecule.formats.xyz import read_xyz
from spamm_tdscf.molecule.formats.z_matrix import place_atoms, read_z_matrix, split_variables
from spamm_tdscf.molecule.geometry import Geometry, check_atom_count, warn
from spamm_tdscf.molecule.labels import atomic_number
from spamm_tdscf.molecule.text import Line, is_integer, number, read_lines

ORCA_BLOCK = re.compile(r"\s*(?:\*\s*(xyz|int|gzmt|internal|\w+file)\s(.*)|%\s*coords\b)", re.IGNORECASE)

_PERIODIC = "this makes a periodic cell, and only finite molecules are supported"
_ORCA_FILES = {"xyzfile": read_xyz, "pdbfile": read_pdb, "gzmtfile": read_z_matrix}
_ORCA_PARAMETER = re.compile(r"\b([a-z]\w*)\s*[=\[][\s\[]*([^\s,;\]]+)(\s*,|\s+[-+.\d])?")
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
    head, *body = candidates[0]
    atoms, definitions = split_variables(body)
    for part in sections[sections.index(candidates[0]) + 1 :][:3]:  # variables, then constants
        definitions += part
    rows = []
    for line in atoms:
        fields = line._replace(text=re.sub(r"\([^()]*\)", " ", line.text)).fields() or [""]
        if fields[0].lower() == "tv":
            raise line.error(_PERIODIC)
        rows.append(
            [fields[0].split("-")[0].capitalize() if "-bq" not in fields[0].lower() else "Bq", *fields[1:]]
        )
        _check_nuclear_charge(line, rows[-1][0], "znuc")
    if any(line.text.strip().lower() == "--link1--" for line in lines):
        warn(source, _SEVERAL)
    bohr = re.search(r"\bunits?\s*[=(][\s(]*(?:\w+\s*,\s*)?(?:au|bohrs?)\b", route, re.IGNORECASE)
    radians = re.search(r"\bunits?\s*[=(][\s(]*(?:\w+\s*,\s*)?rad", route, re.IGNORECASE)
    geometry = place_atoms(head, atoms, rows, definitions, bool(radians))
    charge, multiplicity = map(int, head.text.replace(",", " ").split()[:2])
    unit = "bohr" if bohr else "angstrom"
    charges = gaussian_charges(route, sections[sections.index(candidates[0]) + 1 :], bool(bohr))
    warn_of_gaussian_surroundings(source, route, charges is not None)
    return geometry._replace(unit=unit, charge=charge, multiplicity=multiplicity, point_charges=charges)


def read_orca(lines: list[Line]) -> Geometry:
    blocks = [(line, match) for line in lines if (match := ORCA_BLOCK.match(line.text.partition("#")[0]))]
    if not blocks:
        raise InputError(f"{lines[0].source}: there is no block `* xyz charge multiplicity`")
    plain = _without_comments(lines, "#", keep_blank=False)
    # Beside a starred block, %coords may hold no more than the unit.
    if not any(line.text.lower().split()[-1:] == ["coords"] for line in plain):
        blocks = [block for block in blocks if block[1][1]] or blocks
    head, match = blocks[0]
    inline: list[list[float]] = []
    following = _without_comments(lines[head.number :], "#", keep_blank=False)
    keywords = [line.text.partition("#")[0].lower() for line in lines if line.text.lstrip().startswith("!")]
    bohr = any(re.search(r"\bbohrs\b", text) for text in keywords)
    job = re.split(r"\$new_job", " ".join(line.text for line in plain).lower())[0]
    if unit := re.search(r"%\s*coords\s[^%*]{0,200}?\bunits[\s=]+(\w+)", job):
        bohr = unit[1].startswith("bohr")
    if match[1]:
        kind, state = match[1].lower(), match[2].split(maxsplit=2)
    else:
        following.insert(0, head._replace(text=head.text.partition("#")[0][match.end() :]))
        settings, following = _orca_coords_settings(head, following)
        kind, state = settings.get("ctyp", "xyz"), [settings.get("charge", "0"), settings.get("mult", "1")]
        bohr = settings["units"].startswith("bohr") if "units" in settings else bohr
    if len(state) < 2:
        raise head.error(f"expected `* {kind} charge multiplicity`")
    if kind in _ORCA_FILES:
        geometry = _orca_named_file(head, kind, "".join(state[2:]))
    else:
        if kind == "xyz":
            following, inline = split_orca_charges(following)
        geometry = _orca_atoms(head, kind, following, job)
    charges = orca_charge_file(plain)
    warn_of_orca_surroundings(plain, charges is not None)
    if inline:
        rows = np.array(inline) * [1, *[BOHR if bohr else 1] * 3]
        charges = rows if charges is None else np.vstack([rows, charges])
    geometry = geometry._replace(point_charges=charges)
    if len(blocks) > 1:
        warn(head.source, _SEVERAL)
    return geometry._replace(
        unit=geometry.unit or ("bohr" if bohr else "angstrom"),
        charge=head.whole(state[0], "the charge"),
        multiplicity=head.whole(state[1], "the multiplicity"),
        charge_is_inferred=False,
    )


def _orca_coords_settings(head: Line, lines: list[Line]) -> tuple[dict[str, str], list[Line]]:
    """The settings of a %coords block, which may stand on either side of its atoms, and the atoms onwards."""
    start = next((i for i, line in enumerate(lines) if line.text.lower().split()[-1:] == ["coords"]), None)
    if start is None:
        raise head.error("the block %coords has no list of atoms, from `coords` to `end`")
    after = " ".join(line.text for line in lines[start + 1 :]).lower()
    text = " ".join([*(line.text.lower() for line in lines[: start + 1]), *re.split(r"\bend\b", after)[1:2]])
    return dict(re.findall(r"\b(ctyp|charge|mult|units)[\s=]+([^\s;]+)", text)), lines[start + 1 :]


def _orca_named_file(head: Line, kind: str, name: str) -> Geometry:
    name = name.strip().removesuffix("*").strip().strip('"')
    if not name:
        raise head.error(f"expected `* {kind} charge multiplicity file`")
    path = Path(head.source).parent / name
    if not os.path.isfile(path):
        raise head.error(f"the coordinates are in another file, {str(path)[:200]}, which is not there")
    try:
        geometry = _ORCA_FILES[kind](read_lines(path))
    except InputError as error:
        raise head.error(str(error)) from None
    return geometry._replace(source=f"{head.source} with {name}")


def _orca_atoms(head: Line, kind: str, following: list[Line], job: str) -> Geometry:
    if kind not in ("xyz", "cart", "cartesian", "int", "internal", "gzmt"):
        raise head.error(f"coordinates of the type {kind[:20]} are not supported")
    atoms = list(
        takewhile(lambda line: not re.match(r"\s*(?:\*|end\b)", line.text, re.IGNORECASE), following)
    )
    if atoms and atoms[-1].text.rstrip().endswith("*"):
        atoms[-1] = atoms[-1]._replace(text=atoms[-1].text.rstrip().rstrip("*"))
    elif len(atoms) == len(following):
        raise head.error("neither * nor end closes the atoms, so the file may be cut short")
    atoms = _with_orca_parameters(atoms, job)
    # Fragment numbers follow a symbol in brackets, and $ marks a frozen coordinate.
    rows = [line._replace(text=re.sub(r"\(\d+\)|\$", " ", line.text)).fields() or [""] for line in atoms]
    for line, row in zip(atoms, rows):
        if ":" in "".join(row[:2]):
            raise line.error("ghost atoms are not supported")
        row[0] = row[0].capitalize()
        if row[0] == "Q":
            raise line.error("point charges are read only in a block `* xyz`")
        _check_nuclear_charge(line, row[0], "z")
    if kind.startswith("int"):
        rows = [_from_orca_internal(line, row) for line, row in zip(atoms, rows)]
    elif kind != "gzmt":
        for line, row in zip(atoms, rows):
            line.position(row[1:])
        rows = [row[:4] for row in rows]
    return place_atoms(head, atoms, rows, [])


def _with_orca_parameters(atoms: list[Line], job: str) -> list[Line]:
    """With each {name} replaced by its value from pardef or %paras. A scan gives its first value."""
    text = " ".join(re.findall(r"(?:\bpardef|%\s*paras)\s(.*?)(?:\bend\b|$)", job))
    defined = {match[1]: match for match in _ORCA_PARAMETER.finditer(text)}
    scanned = set()

    def value(line: Line, name: str) -> str:
        if name not in defined:
            raise line.error(f"{{{name[:30]}}} is no parameter of pardef or %paras; expressions are not read")
        if defined[name][3]:
            scanned.add(name)
        return defined[name][2]

    def filled(line: Line) -> Line:
        return line._replace(
            text=re.sub(r"\{([^{}]*)\}", lambda match: value(line, match[1].strip().lower()), line.text)
        )

    atoms = list(map(filled, atoms))
    if scanned:
        warn(atoms[0].source, "the file has several frames (a scan), and only the first is read")
    return atoms


def _from_orca_internal(line: Line, row: list[str]) -> list[str]:
    """Three atoms and then three values, to Gaussian's pairs. With no atoms the values are Cartesian."""
    if len(row) < 7:
        raise line.error(f"expected an element, three atoms and three values, but found {line.quoted()}")
    pairs = takewhile(lambda pair: pair[0] != "0", zip(row[1:4], row[4:7]))
    return [row[0], *([field for pair in pairs for field in pair] or row[4:7])]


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
