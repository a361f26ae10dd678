"""Tripos MOL2 files: the first molecule. RDKit knows only SYBYL's atom types, and IOData ignores them."""

import re

from spamm_tdscf.molecule.formats.named_atoms import Atom, cell_vectors, named_geometry, with_partial_charges
from spamm_tdscf.molecule.geometry import Geometry, warn_of_frames
from spamm_tdscf.molecule.labels import atomic_number
from spamm_tdscf.molecule.text import Line, filled, is_integer, matches, number, section


def read(lines: list[Line]) -> Geometry:
    source, starts = lines[0].source, matches("@<tripos>molecule", lines)
    if starts[1:]:
        warn_of_frames(source, "molecules")
    lines = filled(lines[: starts[1][0].number if starts[1:] else None], "#")
    molecule, rows, crystal, attributes = (
        section(f"@<tripos>{name}", "@<", lines)[1:]
        for name in ("molecule", "atom", "crysin", "unity_atom_attr")
    )
    # The counts follow the molecule's name, which may be empty or a number.
    for line, match in matches(r"(\d{1,9})(?:\s[\d\s]*)?$", molecule[:2])[-1:]:
        if int(match[1]) != len(rows):
            raise line.error(f"{match[1]} atoms are declared, but the section ATOM has {len(rows)}")
    cell = cell_vectors(source, " ".join(line.text for line in crystal).split()[:6])
    atoms = list(map(_read_atom, rows))
    geometry = with_partial_charges(named_geometry(source, atoms, cell), [atom.partial for atom in atoms])
    formal = [line.whole(m[1], "the charge") for line, m in matches(r"charge\s+(\S+)", attributes)]
    # Some programs' partial charges add up to zero whatever the formal ones are.
    return geometry._replace(charge=sum(formal)) if formal and not geometry.charge else geometry


def _read_atom(line: Line) -> Atom:
    fields = line.text.split()
    position = line.position(fields[2:])
    if len(fields) < 6 or number(fields[5]) is not None or None in map(number, fields[8:9]):
        raise line.error(f"expected a number, name, position, type, residue and charge, not {line.quoted()}")
    residue, place = "".join(fields[7:8]), "".join(filter(is_integer, fields[6:7]))
    if numbered := re.fullmatch(r"(\w{3}|[A-Za-z]+(?=\d\d\d))(-?\d{1,9})", residue, re.ASCII):  # as in TYR29
        residue, place = numbered.groups()
    element, partial = _element(fields[5], fields[1].upper()), number("".join(fields[8:9])) or 0.0
    return Atom(line.number, fields[1], element, position, residue, place, partial=partial)


def _element(kind: str, name: str) -> str:
    """From the type: SYBYL's Ca is calcium, but GAFF's ca and CGenFF's CG331 are carbon. Empty if in doubt.

    GLYCAM's Os and Ho look like symbols, and their bonds' lengths put them right later.
    """
    letters = re.sub("[^A-Za-z].*", "", kind.lstrip("0123456789")) or "?"
    symbol, first = letters.capitalize(), letters[0].upper()
    if symbol[:2] in ("Du", "Lp") or kind.upper() == "EP":
        return "Du"
    if atomic_number(symbol) and ("." in kind or kind[-1] in "+-" or kind == symbol):
        return symbol
    if (atomic_number(symbol[:2]) and len(symbol) > 1 and name[:2] == symbol[:2].upper()) or kind == "C0":
        return ""  # an ion, or a name such as CA; Amber's C0 is calcium
    if first in "HCNOPS" and symbol not in ("Cl", "Si", "Se"):
        return first
    return symbol if kind.isalpha() and atomic_number(symbol) else ""  # the metal-site builder's Y1 is not
