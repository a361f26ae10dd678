"""MDL molfiles, V2000 and V3000, and the first record of an SD file."""

import re
from collections import defaultdict
from itertools import takewhile

import numpy as np

from spamm_tdscf.errors import InputError
from spamm_tdscf.molecule.formats.valence import Atom, implicit_hydrogens
from spamm_tdscf.molecule.geometry import Geometry, check_atom_count, warn
from spamm_tdscf.molecule.text import Line, is_integer

_VERSION = re.compile(r"[\d\s]{3,60}v[23]000\s*$", re.IGNORECASE)
_ATOM = re.compile(r"\s*" + r"(-?\d*[.,]\d+)(?:\s+|(?=-))" * 3 + r"(\S+)(.*)", re.ASCII)
_CHARGE_CODES = {1: 3, 2: 2, 3: 1, 5: -1, 6: -2, 7: -3}
_RADICAL_CODE = 4
_ZERO_VALENCE = (15, -1)  # in V2000 and V3000; 0 states none


def version_line(lines: list[Line]) -> int | None:
    """The index of the counts line. It should be fourth, but empty header lines get lost or added."""
    return next((i for i, line in enumerate(lines[:12]) if _VERSION.match(line.text)), None)


def read_molfile(lines: list[Line]) -> Geometry:
    filled = [line for line in lines if line.text.strip()]
    start = version_line(filled)
    if start is None:  # the oldest files have no version
        start = next((i for i, line in enumerate(filled) if line.number == 4), None)
    if start is None:
        raise InputError(f"{lines[0].source}: the molfile has no counts line, so there are no atoms")
    end = next((i for i in range(start, len(filled)) if filled[i].text.strip() == "$$$$"), len(filled))
    read = _read_v3000 if "v3000" in filled[start].text.lower() else _read_v2000
    geometry = read(filled[start], filled[start + 1 : end])
    if end + 1 < len(filled):
        geometry.warn("the file has several frames (records), and only the first is read")
    if any(re.search(r"(?:\d|\s)2D\b", line.text) for line in filled[:start]):
        warn(geometry.source, "the header says 2D, so this may be a drawing and not a geometry")
    return geometry


def _read_v2000(counts: Line, body: list[Line]) -> Geometry:
    count, bond_count = _counts(counts)
    check_atom_count(count, counts.place)
    labels, positions, codes, valences = [], [], [], []
    for found, line in enumerate(body[:count]):
        match = _ATOM.match(line.text)
        fields = [*match.groups()[:4], *match[5].split()] if match else line.text.split()
        if len(fields) < 4 or all(map(is_integer, fields)) or fields[0] == "M":
            raise line.error(f"{count} atoms are declared, but they end after {found}: too few atom lines")
        positions.append(line.position(fields))
        labels.append(fields[3].capitalize())
        codes.append(line.whole(fields[5], "the charge code") if len(fields) > 5 else 0)
        valences.append(int(fields[9]) if len(fields) > 9 and is_integer(fields[9]) else 0)
    if len(labels) < count:
        raise counts.error(f"{count} atoms are declared, but only {len(labels)} atom lines follow: too few")
    if len(body) > count and _ATOM.match(body[count].text):
        raise body[count].error(f"there are more atom lines than the {count} declared")
    charges, radicals = _listed(body[count:], "CHG"), _listed(body[count:], "RAD")
    if not charges and not radicals:  # either list overrides every code in the atom block
        charges = {n: _CHARGE_CODES.get(code, 0) for n, code in enumerate(codes, 1)}
        radicals = {n: 2 for n, code in enumerate(codes, 1) if code == _RADICAL_CODE}
    atoms = [
        Atom(label, charges.get(n, 0), radicals.get(n, 0), _valence(valence))
        for n, (label, valence) in enumerate(zip(labels, valences), 1)
    ]
    if stray := (charges.keys() | radicals.keys()) - set(range(1, count + 1)):
        raise counts.error(
            f"a charge or radical is listed for atom {min(stray)}, but there are {count} atoms"
        )
    bonds = [_integers(line.text)[:3] for line in body[count : count + bond_count]]
    return _geometry(counts, body[:count], dict(enumerate(atoms, 1)), positions, bonds)


def _counts(counts: Line) -> tuple[int, int]:
    """The numbers of atoms and of bonds."""
    counts.whole(counts.text.split()[0], "the number of atoms")
    atoms, bonds, *_ = [*_integers(counts.text), 0, 0]
    return atoms, bonds


def _integers(text: str) -> list[int]:
    """The whole numbers that start a line. They have three columns each, and run together from 100 on."""
    values = []
    for word in takewhile(str.isdecimal, text[:200].split()):
        values += [int(word[max(end - 3, 0) : end]) for end in range(len(word), 0, -3)][::-1]
    return values


def _valence(code: int) -> int | None:
    return 0 if code in _ZERO_VALENCE else code or None


def _listed(lines: list[Line], name: str) -> dict[int, int]:
    """The values on lines such as `M  CHG  2   1  -1   5   1`, which pair atoms with values."""
    values: dict[int, int] = {}
    for line in lines:
        fields = line.text.upper().split()
        if fields[:2] == ["M", "END"]:
            break
        if fields[:2] == ["M", name]:
            numbers = [line.whole(field, f"each value of {name}") for field in fields[3:]]
            values.update(zip(numbers[::2], numbers[1::2]))
    return values


def _read_v3000(counts: Line, body: list[Line]) -> Geometry:
    rows: list[Line] = []
    for line in body:
        if (match := re.match(r"\s*M\s+V30\s(.*)", line.text, re.IGNORECASE)) is None:
            continue
        if rows and rows[-1].text.endswith("-") and len(rows[-1].text) < 1000:  # a continued line
            rows[-1] = rows[-1]._replace(text=rows[-1].text[:-1] + match[1].rstrip())
        else:
            rows.append(line._replace(text=match[1].rstrip()))
    words = [row.text.upper().split() for row in rows]
    if ["BEGIN", "ATOM"] not in words or ["END", "ATOM"] not in words:
        raise counts.error("there is no complete block from BEGIN ATOM to END ATOM")
    block = slice(words.index(["BEGIN", "ATOM"]) + 1, words.index(["END", "ATOM"]))
    atoms, fields = rows[block], words[block]
    for row, word in zip(rows, words):
        if word[:1] == ["COUNTS"] and row.whole("".join(word[1:2]), "the number of atoms") != len(atoms):
            raise row.error(f"{word[1]} atoms are declared, but the atom block has {len(atoms)}")
    positions = [atom.position(field[2:]) for atom, field in zip(atoms, fields)]
    table = {}
    for atom, field in zip(atoms, fields):
        charge, radical, valence = (
            sum(atom.whole(word[4:], key) for word in field if word[:4] == key)
            for key in ("CHG=", "RAD=", "VAL=")
        )
        index = atom.whole(field[0], "the atom's index")
        if index in table:
            raise atom.error(f"two atoms have the index {index}")
        table[index] = Atom(field[1].capitalize(), charge, radical, _valence(valence))
    first = words.index(["BEGIN", "BOND"]) + 1 if ["BEGIN", "BOND"] in words else len(words)
    bond_rows = takewhile(lambda word: len(word) > 3 and all(map(is_integer, word[:4])), words[first:])
    bonds = [[int(word[2]), int(word[3]), int(word[1])] for word in bond_rows]
    return _geometry(counts, atoms, table, positions, bonds)


def _geometry(
    counts: Line,
    rows: list[Line],
    atoms: dict[int, Atom],
    positions: list[list[float]],
    bonds: list[list[int]],
) -> Geometry:
    """`atoms` are by their index in the file, and a bond is two indices and a type."""
    labels, lines = [atom.label for atom in atoms.values()], [row.number for row in rows]
    charge = sum(atom.charge for atom in atoms.values())
    unpaired = sum(max(atom.radical - 1, 0) for atom in atoms.values())
    geometry = Geometry(counts.source, labels, np.array(positions), lines, "angstrom", charge, unpaired + 1)
    if bonds or "H" not in labels:  # hydrogens and no bonds: the writer has left the table out
        _warn_of_implicit_hydrogens(geometry, atoms, bonds)
    return geometry


def _warn_of_implicit_hydrogens(geometry: Geometry, atoms: dict[int, Atom], bonds: list[list[int]]) -> None:
    types: dict[int, list[int]] = defaultdict(list)
    for bond in bonds:
        for end in bond[:2]:
            types[end] += bond[2:]
    missing = [implicit_hydrogens(atom, types[index]) for index, atom in atoms.items()]
    if any(missing):
        geometry.warn(
            f"the bonds imply hydrogens that the file does not list ({sum(missing)}, the first on "
            f"{geometry.atom(int(np.flatnonzero(missing)[0]))}); they are not added, so save the file with "
            "explicit hydrogens"
        )
