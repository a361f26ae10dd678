"""Protein Data Bank, PQR and PDBQT files: the first model, and the first conformer of each residue."""

import re

from spamm_tdscf.molecule.formats.named_atoms import (
    CELL_IGNORED,
    Atom,
    cell_vectors,
    first_conformers,
    named_geometry,
    warn_of_virtual_sites,
    whole_charge,
)
from spamm_tdscf.molecule.geometry import Geometry, Residue, check_atom_count, warn
from spamm_tdscf.molecule.labels import atomic_number
from spamm_tdscf.molecule.text import Line, number

_ATOM_RECORD = re.compile(r"\s*(?:ATOM|HETATM)\s*[\d*]|\s*(?:ATOM  |HETATM)[A-Z]\w{4} ", re.IGNORECASE)
_OTHER_RECORD = re.compile(r"\s*(?:REMARK|SIGATM|CRYST1|USER|TITLE|COMPND|HEADER|#)", re.IGNORECASE)
_FIXED_POSITION = re.compile(r"(?:[ \d-]{4}\.\d{3}){3}", re.ASCII)
_LOOSE_POSITION = re.compile(r"(?<![^\s])" + r"(-?\d+[.,]\d+)(?:\s+|(?=-)|$)" * 3, re.ASCII)
# What follows the position in a PQR file. A PDB file's occupancy and B factor have two decimals.
_CHARGE_AND_RADIUS = re.compile(r"\s*([+-]?\d*\.(\d+))\s+\d+\.\d+(?:\s+[A-Za-z]\S*)?\s*", re.ASCII)
_SEGMENT = re.compile(r" {6}\w[\w ]{0,3}")
_CHAIN_AND_NUMBER = re.compile(r"(?:([A-Za-z]|\w+(?= )) ?)?(-?\d+[A-Za-z]?)")
# In a PDBQT file: those two, the charge, and AutoDock's type.
_CHARGE_AND_TYPE = re.compile(
    r"(?:\s*[+-]?\d+\.\d\d){2}\s*([+-]?\d\.\d{3,4})\s+([A-Za-z]\w{0,2})\s*", re.ASCII
)
_AUTODOCK_ELEMENTS = {"C": "A|CG\\d|GA?|J|Q", "N": "N[AS]", "O": "O[AS]", "S": "SA", "H": "H[DS]"}
_AUTODOCK_SITE = re.compile(r"G\d|W")  # where a ring was opened, and a bound water
_ELEMENT_AND_CHARGE = re.compile(r"([a-z]{1,2})?\s*(?:([1-9])([+-])|([+-])([1-9])|0)?", re.IGNORECASE)


def is_placed_atom(line: Line) -> bool:
    """Programs' outputs too have lines that start with Atom and a number."""
    return is_atom_record(line) and bool(_position_match(line))


def is_atom_record(line: Line) -> bool:
    return bool(_ATOM_RECORD.match(line.text))


def read_pdb(lines: list[Line]) -> Geometry:
    source, records, ended, cell = lines[0].source, [], False, None
    for line in lines:
        keyword = line.text.lstrip()[:6].upper().split()[:1]
        if is_atom_record(line) or keyword in (["ATOM"], ["HETATM"]):
            if ended:
                warn(source, "the file has several frames (models), and only the first is read")
                break
            records.append(line._replace(text=line.text.strip()))
        elif keyword in (["ENDMDL"], ["END"], ["MODEL"]):
            ended = bool(records)
        elif keyword == ["CRYST1"] and not records and _is_real_cell(line):
            warn(line.place, CELL_IGNORED)
            cell = cell_vectors([number(field) or 0.0 for field in line.text.split()[1:7]])
        elif not ended and _FIXED_POSITION.search(line.text) and not _OTHER_RECORD.match(line.text):
            raise line.error(
                f"this looks like an atom, but starts with neither ATOM nor HETATM: {line.quoted()}"
            )
    check_atom_count(len(records), source)
    atoms = [_read_atom(line) for line in records]
    if types := _autodock_types(records):
        if sites := [match[2] for match in types if _AUTODOCK_SITE.fullmatch(match[2])]:
            warn_of_virtual_sites(source, sites)
        atoms = [
            atom._replace(element=_autodock_element(match[2]), charge=0)
            for atom, match in zip(atoms, types)
            if not _AUTODOCK_SITE.fullmatch(match[2])
        ]
        geometry = named_geometry(source, first_conformers(atoms, source), cell)
        return geometry._replace(charge=whole_charge([float(match[1]) for match in types], source))
    if (partial := _partial_charges(records)) is not None:
        geometry = named_geometry(source, atoms, cell)
        return geometry._replace(charge=whole_charge(partial, source), charge_is_inferred=False)
    return named_geometry(source, first_conformers(atoms, source), cell)


def _position_match(line: Line) -> re.Match[str] | None:
    return _FIXED_POSITION.fullmatch(line.text, 30, 54) or _LOOSE_POSITION.search(line.text[:200])


def _ending(line: Line, pattern: re.Pattern[str]) -> re.Match[str] | None:
    """What follows the position."""
    position = _position_match(line)
    return pattern.fullmatch(line.text[:200], position.end()) if position else None


def _autodock_types(records: list[Line]) -> list[re.Match[str]]:
    """Each atom's charge and type if this is a PDBQT file, where NA is nitrogen."""
    matches = [_ending(line, _CHARGE_AND_TYPE) for line in records]
    if any(matches) and not all(matches):
        line = records[matches.index(None)]
        raise line.error(f"expected a charge and an AutoDock type, as on the other atoms, in {line.quoted()}")
    return [match for match in matches if match]


def _autodock_element(kind: str) -> str:
    found = (element for element, kinds in _AUTODOCK_ELEMENTS.items() if re.fullmatch(kinds, kind))
    return next(found, kind.capitalize())


def _partial_charges(records: list[Line]) -> list[float] | None:
    """The atoms' charges if this is a PQR file, by its name or by charges that no occupancy could be."""
    matches = []
    for line in records:
        if not (match := _ending(line, _CHARGE_AND_RADIUS)):
            return None
        matches.append(match)
    charges = [float(match[1]) for match in matches]
    named = records[0].source.lower().removesuffix(".gz").endswith(".pqr")
    return charges if named or (min(charges) < 0 and all(len(match[2]) > 2 for match in matches)) else None


def _read_atom(line: Line) -> Atom:
    """By the standard's columns; by fields where an editor or a careless program has moved them."""
    text = line.text
    columns = [text[start : start + 8].strip() for start in (30, 38, 46)]
    if _FIXED_POSITION.fullmatch(text, 30, 54):
        name, position = text[12:16].strip(), line.position(columns)
        conformer = text[16].strip()
        # CHARMM leaves the chain blank, and tells its segments apart in columns 73 to 76.
        chain = text[21].strip() or (text[72:76].strip() if _SEGMENT.fullmatch(text, 66, 76) else "")
        residue = _residue(text[17:21].strip(), text[22:27], chain)
        element, charge = _element_and_charge(text[76:80])
        element = element or _element_and_charge(text[76:78])[0]
        if not element and not charge:
            element, charge = _moved_element_and_charge(text[54:], name)
    elif match := _LOOSE_POSITION.search(text[:200]):
        head = text[: match.start()].split()
        names = head[1:] if head[0][-1].isdigit() else head[2:]  # HETATM10000 has no blank
        name, position = "".join(names[:1]), line.position(list(match.groups()))
        # A conformer's letter is then the first of four in the residue's name, as in ASER.
        partial = 0 < (number("".join(text[match.end() :].split()[:1])) or 0) < 1
        conformer = names[1][0] if partial and len(names) > 2 and len(names[1]) == 4 else ""
        kind = "".join(names[1:2])[len(conformer) :]
        place = _CHAIN_AND_NUMBER.fullmatch(" ".join(names[2:]))
        residue = _residue(kind, place[2], place[1] or "") if place else _residue(kind, "", "")
        element, charge = _moved_element_and_charge(text[match.end() :], name)
    else:
        line.position(columns)
        raise line.error("columns 31 to 54 must hold three coordinates with three decimals each")
    if not (element or name):
        raise line.error("the atom has neither an element nor a name")
    return Atom(line.number, name, element, position, residue, charge, conformer)


def _residue(name: str, place: str, chain: str) -> Residue:
    """`place` is the number and any insertion code. Past 9999 some programs count in letters."""
    if match := re.fullmatch(r"\s*(-?\d{1,9})\s*([A-Za-z]?)\s*", place, re.ASCII):
        return Residue(name, int(match[1]), chain, match[2])
    return Residue(name, 0, chain, place.strip())


def _element_and_charge(text: str) -> tuple[str, int]:
    """From columns 77 to 80, where old files have a line number and some have nothing."""
    match = _ELEMENT_AND_CHARGE.fullmatch(text.strip())
    if match is None or (match[1] and not atomic_number(match[1])):
        return "", 0
    size, sign = match[2] or match[5] or "0", match[3] or match[4] or "+"
    return (match[1] or "").capitalize(), int(sign + size)


def _moved_element_and_charge(tail: str, name: str) -> tuple[str, int]:
    """Out of its columns an element must fit the atom's name, since a segment may be called P or W."""
    words = tail.split()
    for ending in (" ".join(words[-2:]), "".join(words[-1:])):
        element, charge = _element_and_charge(ending)
        if element and name.lstrip("0123456789").upper().startswith(element.upper()):
            return element, charge
    return "", 0


def _is_real_cell(line: Line) -> bool:
    """Files with no crystal behind them carry a cell of size one or zero."""
    return any((number(field) or 0) > 1 for field in line.text.split()[1:4])
