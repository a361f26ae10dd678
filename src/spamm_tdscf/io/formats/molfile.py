"""MDL molfiles, V2000 and V3000, and the first record of an SD file."""

import re

import numpy as np

from spamm_tdscf.errors import InputError
from spamm_tdscf.io.geometry import Geometry, check_atom_count, warn
from spamm_tdscf.io.text import Line, is_integer

_VERSION = re.compile(r"[\d\s]{3,60}v[23]000\s*$", re.IGNORECASE)
_ATOM = re.compile(r"\s*" + r"(-?\d*[.,]\d+)(?:\s+|(?=-))" * 3 + r"(\S+)(.*)", re.ASCII)
_CHARGE_CODES = {1: 3, 2: 2, 3: 1, 5: -1, 6: -2, 7: -3}
_RADICAL_CODE = 4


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
    count = _atom_count(counts)
    check_atom_count(count, counts.place)
    labels, positions, codes = [], [], []
    for found, line in enumerate(body[:count]):
        match = _ATOM.match(line.text)
        fields = [*match.groups()[:4], *match[5].split()] if match else line.text.split()
        if len(fields) < 4 or all(map(is_integer, fields)) or fields[0] == "M":
            raise line.error(f"{count} atoms are declared, but they end after {found}: too few atom lines")
        positions.append(line.position(fields))
        labels.append(fields[3].capitalize())
        codes.append(line.whole(fields[5], "the charge code") if len(fields) > 5 else 0)
    if len(labels) < count:
        raise counts.error(f"{count} atoms are declared, but only {len(labels)} atom lines follow: too few")
    if len(body) > count and _ATOM.match(body[count].text):
        raise body[count].error(f"there are more atom lines than the {count} declared")
    charges, radicals = _listed(body[count:], "CHG"), _listed(body[count:], "RAD")
    if not charges and not radicals:  # either list overrides every code in the atom block
        charges = [_CHARGE_CODES.get(code, 0) for code in codes]
        radicals = [2 for code in codes if code == _RADICAL_CODE]
    return _geometry(counts, body[:count], labels, positions, charges, radicals)


def _atom_count(counts: Line) -> int:
    """The numbers of atoms and of bonds have three columns each, and run together from 100 bonds on."""
    first = counts.text.split()[0]
    return counts.whole(first if len(first) <= 3 else first[:-3], "the number of atoms")


def _listed(lines: list[Line], name: str) -> list[int]:
    """The values on lines such as `M  CHG  2   1  -1   5   1`, which pair atoms with values."""
    values = []
    for line in lines:
        fields = line.text.upper().split()
        if fields[:2] == ["M", "END"]:
            break
        if fields[:2] == ["M", name]:
            values += [line.whole(field, f"each value of {name}") for field in fields[4::2]]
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
    charges, radicals = (
        [atom.whole(word[4:], key) for atom, field in zip(atoms, fields) for word in field if word[:4] == key]
        for key in ("CHG=", "RAD=")
    )
    return _geometry(counts, atoms, [f[1].capitalize() for f in fields], positions, charges, radicals)


def _geometry(
    counts: Line,
    atoms: list[Line],
    labels: list[str],
    positions: list[list[float]],
    charges: list[int],
    radicals: list[int],
) -> Geometry:
    unpaired = sum(max(multiplicity - 1, 0) for multiplicity in radicals)
    lines = [atom.number for atom in atoms]
    return Geometry(counts.source, labels, np.array(positions), lines, "angstrom", sum(charges), unpaired + 1)
