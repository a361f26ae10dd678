"""Tripos MOL2 files, with SYBYL's or a force field's atom types: the first molecule."""

import re

from spamm_tdscf.errors import InputError
from spamm_tdscf.molecule.formats.named_atoms import (
    CELL_IGNORED,
    Atom,
    named_geometry,
    warn_of_virtual_sites,
    whole_charge,
)
from spamm_tdscf.molecule.geometry import Geometry, Residue, check_atom_count, warn
from spamm_tdscf.molecule.labels import atomic_number
from spamm_tdscf.molecule.text import Line, is_integer, number

SECTION = re.compile(r"\s*@<tripos>(\w+)", re.IGNORECASE)


def read_mol2(lines: list[Line]) -> Geometry:
    source, sections = lines[0].source, _sections(lines)
    if "ATOM" not in sections:
        raise InputError(f"{source}: there is no section @<TRIPOS>ATOM, so there are no atoms")
    head, *rows = sections["ATOM"]
    check_atom_count(len(rows), head.place)
    atoms = [_read_atom(line) for line in rows]
    _check_count(sections.get("MOLECULE", []), len(rows))
    if "CRYSIN" in sections:
        warn(sections["CRYSIN"][0].place, CELL_IGNORED)
    if dummies := [atom.name for atom in atoms if atom.element in ("Du", "Lp")]:
        warn_of_virtual_sites(source, dummies)
    geometry = named_geometry(source, [atom for atom in atoms if atom.element not in ("Du", "Lp")])
    formal = [
        line.whole(fields[1], "the charge")
        for line in sections.get("UNITY_ATOM_ATTR", [])
        if len(fields := line.text.lower().split()) == 2 and fields[0] == "charge"
    ]
    # Some programs' partial charges add up to zero whatever the formal ones are.
    charge = whole_charge([_partial_charge(line) for line in rows], source)
    return geometry._replace(charge=sum(formal) if formal and not charge else charge)


def _sections(lines: list[Line]) -> dict[str, list[Line]]:
    """Each starts with its heading."""
    sections: dict[str, list[Line]] = {}
    current: list[Line] = []
    for line in lines:
        if match := SECTION.match(line.text):
            name = match[1].upper()
            if name in ("MOLECULE", "ATOM") and "ATOM" in sections:
                warn(line.source, "the file has several frames (molecules), and only the first is read")
                break
            current = sections[name] = [line]
        elif line.text.strip() and not line.text.lstrip().startswith("#"):
            current.append(line)
    return sections


def _check_count(molecule: list[Line], found: int) -> None:
    """The counts follow the molecule's name, which may be empty or a number."""
    for line in reversed(molecule[1:3]):
        if all(map(is_integer, fields := line.text.split())):
            if int(fields[0]) != found:
                raise line.error(f"{fields[0]} atoms are declared, but the section ATOM has {found}")
            return


def _read_atom(line: Line) -> Atom:
    fields = line.text.split()
    position = line.position(fields[2:])
    if len(fields) < 6 or number(fields[5]) is not None:
        raise line.error(f"expected a number, a name, a position and a type, but found {line.quoted()}")
    name, index = "".join(fields[7:8]), "".join(fields[6:7])
    if numbered := re.fullmatch(r"(\w{3}|[A-Za-z]+(?=\d\d\d))(-?\d{1,9})", name, re.ASCII):  # as in TYR29
        name, index = numbered.groups()
    residue = Residue(name, int(index) if is_integer(index) else 0)
    return Atom(line.number, fields[1], _element(fields[5], fields[1]), position, residue)


def _element(kind: str, name: str) -> str:
    """From the type: SYBYL's Ca is calcium, but GAFF's ca and Amber's CA are carbon. Empty if in doubt."""
    symbol = kind.partition(".")[0].rstrip("+-0123456789")
    if symbol.capitalize() in ("Du", "Lp"):
        return symbol.capitalize()
    organic = symbol[:1].lower() in tuple("hcnops") and symbol.lower() not in ("cl", "si", "se")
    if "." in kind or symbol.istitle() or not organic:
        # The metal-site builder's types M1 and Y1 are no elements, so the name must agree with one letter.
        fits = len(symbol) > 1 or kind == symbol or "." in kind or name.upper().startswith(symbol.upper())
        return symbol.capitalize() if symbol.isalpha() and atomic_number(symbol) and fits else ""
    if len(symbol) == 2 and atomic_number(symbol) and name.upper().startswith(symbol.upper()):
        return ""
    return symbol[0].upper()


def _partial_charge(line: Line) -> float:
    field = "".join(line.text.split()[8:9]) or "0"
    if (charge := number(field)) is None:
        raise line.error(f"the charge {field[:30]!r} is not a number")
    return charge
