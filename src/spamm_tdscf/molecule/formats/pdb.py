"""Protein Data Bank, PQR and PDBQT files: the first model.

gemmi reads neither of the last two, cuts CHARMM's residue names short, and guesses elements without a word.
"""

import re
from itertools import pairwise

import numpy as np

from spamm_tdscf.errors import InputError
from spamm_tdscf.molecule.formats.named_atoms import Atom, cell_vectors, named_geometry, with_partial_charges
from spamm_tdscf.molecule.geometry import Geometry, warn_of_frames
from spamm_tdscf.molecule.labels import atomic_number
from spamm_tdscf.molecule.text import Line, matches, number, refuse

_DECIMAL = r"[+-]?\d*[.,]\d+(?:[eE][+-]?\d+)?"
_FIXED_POSITION = re.compile(r"(?:[ \d-]{4}\.\d{3}){3}", re.ASCII)
_LOOSE_POSITION = re.compile(r"(?<!\S)" + rf"({_DECIMAL})(?:\s+|(?=-)|$)" * 3, re.ASCII)
_RECORD = r"(?:ATOM|HETATM)(?:\s|[\d*]|$)|HETATM[A-Z]\w{4} "
# Programs' outputs too have lines that start with Atom and a number.
PLACED_ATOM = rf"(?:{_RECORD}).{{0,80}}?(?:{_FIXED_POSITION.pattern}|{_LOOSE_POSITION.pattern})"
# After the record and the serial number, which may touch: the names of atom and residue, chain, and number.
_LOOSE_NAMES = r"(?:\S*\d\s|\S*\s*\S*)\s*(\S*)\s*(\S*)\s*(\w+(?=\s+\S)|[A-Za-z](?=\d{4}))?\s*(\S*)"
_NUMBER = rf"({_DECIMAL}|[+-]?\d+)"
_TWO_NUMBERS = re.compile(rf"\s*{_NUMBER}(?:\s+|(?=-)){_NUMBER}(?:\s+[A-Za-z]\S*)*\s*", re.ASCII)
_CHARGE_AND_TYPE = re.compile(r"(?:\s*[+-]?\d+\.\d\d){2}\s*([+-]?\d\.\d{3,4})\s+([A-Za-z]\w{0,2})\s*")
_AUTODOCK_TYPES = dict(C=r"A|CG\d|GA?|J|Q", N="N[AS]", O="O[AS]", S="SA", H="H[DS]", Du=r"G\d|W")
_ELEMENT_AND_CHARGE = re.compile(r"([a-z]{1,2})?\s*([1-9][+-]|[+-][1-9])?0?", re.IGNORECASE)
_LARGEST_RADIUS = 4.0  # angstrom


def read(lines: list[Line]) -> Geometry:
    source, (atoms, tails) = lines[0].source, _first_model(lines)
    crystal = matches(r"CRYST1(.*)", lines[: atoms[0].line])[:1]
    cell = next((cell_vectors(line.place, match[1].split()[:6]) for line, match in crystal), None)
    if any(_CHARGE_AND_TYPE.fullmatch(tail.text) for tail in tails):  # PDBQT, where NA is nitrogen
        partial = []
        for index, tail in enumerate(tails):
            if not (match := _CHARGE_AND_TYPE.fullmatch(tail.text)):
                raise tail.error("expected a charge and an AutoDock type, as on the other atoms")
            known = (element for element, kinds in _AUTODOCK_TYPES.items() if re.fullmatch(kinds, match[2]))
            atoms[index] = atoms[index]._replace(element=next(known, match[2].capitalize()), charge=0)
            partial.append(float(match[1]))
        return with_partial_charges(named_geometry(source, atoms, cell), partial)
    if (charges := _partial_charges(atoms, tails)) is not None:
        atoms = [atom._replace(partial=charge) for atom, charge in zip(atoms, charges.tolist())]
    has_symmetry = any(
        re.sub(r"^P ?1\b(?! 2)", "", " ".join(m[1].split()[6:]))[:1].isalpha() for _, m in crystal
    )
    geometry = named_geometry(source, atoms, cell)._replace(box=None if has_symmetry else cell)
    if charges is None:
        return geometry
    return with_partial_charges(geometry._replace(charge_is_inferred=False), charges.tolist())


def read_charges(lines: list[Line]) -> np.ndarray:
    """A PQR file as rows of (charge, x, y, z)."""
    atoms, tails = _first_model(lines)
    for tail in (tail for tail in tails if not _TWO_NUMBERS.fullmatch(tail.text)):
        raise tail.error(f"expected a charge and a radius after the position, but found {tail.quoted()}")
    if (charges := _partial_charges(atoms, tails)) is None:
        raise InputError(
            f"{lines[0].source}: the columns after the positions are no partial charges and radii, "
            "but look like a PDB file's occupancies; give a PQR file"
        )
    return np.column_stack([charges, [atom.position for atom in atoms]])


def _first_model(lines: list[Line]) -> tuple[list[Atom], list[Line]]:
    """The atoms, and what follows each one's position."""
    if not (records := [line for line, _ in matches(_RECORD, lines)]):
        raise InputError(f"{lines[0].source}: there are no atoms")
    ends = matches(r"(?:END|ENDMDL|MODEL)\b", lines[records[0].number :])
    if records[-1].number > (end := ends[0][0].number if ends else len(lines)):
        warn_of_frames(lines[0].source, "models")
    others = (
        rf"(?=\S)(?!{_RECORD}|REMARK|SIGATM|CRYST1|USER|TITLE|COMPND|HEADER|#).*{_FIXED_POSITION.pattern}"
    )
    refuse(others, lines[:end], "this looks like an atom, but starts with neither ATOM nor HETATM")
    found = [_read_atom(line) for line in records if line.number <= end]
    return [atom for atom, _ in found], [tail for _, tail in found]


def _partial_charges(atoms: list[Atom], tails: list[Line]) -> np.ndarray | None:
    """Of the two columns after the positions, the one that cannot be radii. None if this is no PQR file."""
    found = [match for tail in tails if (match := _TWO_NUMBERS.fullmatch(tail.text))]
    precise = all(re.search(r"[.,]\d{3}|e", match[1] + " " + match[2], re.IGNORECASE) for match in found)
    columns = np.array([[number(match[1]), number(match[2])] for match in found], float).T
    named = tails[0].source.lower().removesuffix(".gz").endswith(".pqr")
    if len(found) < len(tails) or not (named or precise or columns[0].min() < 0):
        return None
    # Molecules have negative charges too. Only ions, each a residue of its own, may all be positive.
    ions = len({(atom.chain, atom.place) for atom in atoms}) == len(atoms)
    radius_first = ions and columns[0].max() > 1 and (columns[0] % 1).all() and not (columns[1] % 1).any()
    orders = (columns, columns[::-1]) if columns.min() < 0 else [columns] * int(ions and not radius_first)
    return next((q for q, radii in orders if radii.min() >= 0 and radii.max() <= _LARGEST_RADIUS), None)


def _read_atom(line: Line) -> tuple[Atom, Line]:
    """By the standard's columns; by fields where an editor or a careless program has moved them."""
    text = line.text.strip()[:200]
    columns = [text[start : start + 8].strip() for start in (30, 38, 46)]
    if _FIXED_POSITION.fullmatch(text, 30, 54):
        name, conformer, residue, chain, place = (
            text[a:b].strip() for a, b in pairwise((12, 16, 17, 21, 22, 27))
        )
        if not chain and re.fullmatch(r" {6}\w[\w ]{0,3}", text[66:76]):
            chain = text[72:76].strip()  # CHARMM's segment
        tail, endings = text[54:], [text[76:80], text[76:78]]
    elif match := _LOOSE_POSITION.search(text):
        columns, tail, endings = list(match.groups()), text[match.end() :], []
        name, residue, chain, place = re.findall(_LOOSE_NAMES, text[: match.start()])[0]
        # A conformer's letter is then the first of four in the residue's name, as in ASER.
        conformer = residue[0] if len(residue) == 4 and re.match(r"0\.\d\d\s+\d+\.\d\d\b", tail) else ""
        residue = residue.removeprefix(conformer)
    else:
        line.position(columns)
        raise line.error("columns 31 to 54 must hold three coordinates with three decimals each")
    element, charge = _element_and_charge(endings, tail, name)
    # A symbol of two letters starts in column 13, so this one is a guess from the name.
    if endings and text[12:15] == f" {element.upper()}":
        element = ""
    if not (element or name):
        raise line.error("the atom has neither an element nor a name")
    atom = Atom(line.number, name, element, line.position(columns), residue, place, chain, charge, conformer)
    return atom, line._replace(text=tail)


def _element_and_charge(columns: list[str], tail: str, name: str) -> tuple[str, int]:
    """Out of its columns an element must fit the atom's name, since a segment may be called P or W."""
    for index, ending in enumerate([*columns, " ".join(tail.split()[-2:]), "".join(tail.split()[-1:])]):
        match = _ELEMENT_AND_CHARGE.fullmatch(ending.strip())
        element, charge = match.groups("") if match else ("", "")
        fits = index < len(columns) or (
            element and name.lstrip("0123456789").upper().startswith(element.upper())
        )
        if fits and (atomic_number(element) if element else charge):
            return element.capitalize(), int("".join(sorted(charge)) or 0)  # the sign sorts first
    return "", 0
