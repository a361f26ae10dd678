"""What the formats of biomolecules share: residues, conformers, and the names and sites of force fields."""

import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from spamm_tdscf.molecule.geometry import Geometry, Residue, check_atom_count, warn
from spamm_tdscf.molecule.text import number

CELL_IGNORED = "the periodic cell is ignored, and the atoms are taken as one finite molecule"
SITES_LEFT_OUT = "have no nucleus, and are left out"
VIRTUAL_SITE = re.compile(r"MW\d?|[EL]P\w{0,2}")  # water's extra sites and lone pairs; no element starts so

_CHARGE_ROUNDING = 0.05
_CHARMM_IONS = dict(LIT="Li", SOD="Na", POT="K", RUB="Rb", CES="Cs", CAL="Ca", BAR="Ba", CLA="Cl")
_WATER = r"(?:SOL|WAT|HOH|H2O|TIP\w*|T[345]P\w?|TP[345]\w?|SPCE?|OPC3?|SWM\w?)"
_AMINO_ACID = (
    "[NC]?(?:ALA|ARG|AS[NPH]|CY[SXM]|GL[NUYH]|HI[SDEP]|HS[DEP]|ILE|LEU|LY[SN]|MET|PHE|PRO|SER|THR|TRP|TYR"
    "|VAL)"
)
# These match a residue's name and an atom's. The last are GROMACS's masses on methyl and amino groups.
_SITE = re.compile(rf"\S* (?:{VIRTUAL_SITE.pattern})|{_WATER} (?:M\d?|OM|DOH2)|{_AMINO_ACID} M[CN][A-Z]?\d+")
_STANDARD_ATOM = re.compile(
    rf"{_AMINO_ACID} \d?(?!SE)([CNOSH])(?:[ABGDEZHXT]?\d*|N|XT|C\d)|{_WATER} \d?([OH])[WH]?\d?"
)


class Atom(NamedTuple):
    line: int
    name: str
    element: str  # empty where only the name tells
    position: list[float]  # in angstrom
    residue: str
    place: str  # the residue's number and any insertion code, as written
    chain: str = ""
    charge: int = 0
    conformer: str = ""
    partial: float = 0.0  # charge


def named_geometry(source: str, atoms: list[Atom], cell: np.ndarray | None = None) -> Geometry:
    """With each residue's first conformer, and the sum of the formal charges, which few files give whole."""
    where = attrgetter("chain", "place")  # and not the name, as conformers may be different residues
    chosen: dict[tuple, str] = {}
    kept = [a for a in atoms if not a.conformer or chosen.setdefault(where(a), a.conformer) == a.conformer]
    if len(kept) < len(atoms):
        warn(source, f"{len(atoms) - len(kept)} atoms in alternate locations are left out; the first is kept")
    virtual = [a.element in ("Du", "Lp") or is_virtual_site(a.residue, a.name) for a in kept]
    sites = [(n, atom.partial, *atom.position) for n, atom in enumerate(kept) if virtual[n]]
    warn_of_virtual_sites(source, [atom.name for atom, site in zip(kept, virtual) if site])
    atoms = [atom for atom, site in zip(kept, virtual) if not site]
    check_atom_count(len(atoms), source)
    residues, names = list(_residues(atoms)), defaultdict(set)
    for atom, residue in zip(atoms, residues):
        names[residue].add(atom.name.upper())
    charges = [atom.charge for atom in atoms]
    return Geometry(
        source,
        [_label(atom, names[residue] <= _CHARMM_IONS.keys()) for atom, residue in zip(atoms, residues)],
        np.array([atom.position for atom in atoms]),
        [atom.line for atom in atoms] if atoms[0].line else None,
        unit="angstrom",
        charge=sum(charges) if any(charges) else None,
        atom_names=True,
        residues=residues if any(residue.name for residue in names) else None,
        charge_is_inferred=not all(charges),
        cell=cell,
        names=[atom.name for atom in atoms],
        partial_charges=np.array([atom.partial for atom in atoms]) if any(a.partial for a in kept) else None,
        sites=np.array(sites) if sites else None,
    )


def is_virtual_site(residue: str, name: str) -> bool:
    return bool(_SITE.fullmatch(f"{residue} {name}".upper()))


def warn_of_virtual_sites(source: str, names: list[str]) -> None:
    if kinds := ", ".join(sorted({name[:20] for name in names})[:8]):
        warn(source, f"{len(names)} virtual sites ({kinds}) {SITES_LEFT_OUT}")


def with_partial_charges(geometry: Geometry, partial: list[float]) -> Geometry:
    if not abs((total := sum(partial)) - np.round(total)) <= _CHARGE_ROUNDING:
        return geometry._replace(charge_doubt=f"the atoms' charges add up to {total:.3f}, no whole number")
    return geometry._replace(charge=round(total)) if any(partial) else geometry


def cell_vectors(place: str, fields: list[str]) -> np.ndarray | None:
    """From three lengths and three angles. A file with no crystal behind it has a cell of size 1 or 0."""
    from gemmi import UnitCell

    if len(values := [value for field in fields if 1 < (value := number(field) or 0) < 1e6]) != 6:
        return None
    warn(place, CELL_IGNORED)
    return np.nan_to_num(UnitCell(*values).orth.mat.tolist()).T if max(values[3:]) < 180 else None


def _label(atom: Atom, ion: bool) -> str:
    """Programs that guess elements make sulfur of SOD and calcium of CA, so known names outrank theirs."""
    if ion:
        return _CHARMM_IONS[atom.name.upper()]
    standard = _STANDARD_ATOM.fullmatch(f"{atom.residue.upper()} {atom.name}")
    guessed = len(atom.element) != 1 and atom.name.startswith(atom.element.upper())
    return standard[1] or standard[2] if standard and guessed else atom.element or atom.name


def _residues(atoms: list[Atom]) -> Iterator[Residue]:
    """Numbered on past the width of their column, where programs start again or write letters or stars."""
    lettered = " ".join(dict.fromkeys(a.place for a in atoms if re.fullmatch(r"[A-Z]\w{3}", a.place)))
    base = 16 if re.search("F [A-F]..0", lettered) and not re.search("[G-Z]", lettered) else 36
    for chain, members in groupby(atoms, lambda atom: atom.chain):
        value, passed, hexadecimal = 0, 0, False
        for (name, place), run in groupby(members, lambda atom: (atom.residue, atom.place)):
            plain = re.fullmatch(r"(-?\d{1,9})\s*([A-Za-z]?)", place or "0", re.ASCII)
            if value - passed in (9999, 99_999) and place in ("0", "1", "0000"):
                passed = value + 1 - int(place)
            hexadecimal |= (value, place) == (9999, "2710")  # VMD's 10000
            if hexadecimal and re.fullmatch(r"[\da-fA-F]+", place):
                value, plain = int(place, 16), None
            elif re.fullmatch(r"[A-Z][A-Z\d]{3}", place, re.ASCII):  # hybrid-36, or OpenMM's digits up to F
                value = 10_000 + int(place, base) - int("A000", base)
            else:
                value = passed + int(plain[1]) if plain else value + 1
            names = [atom.name for atom in run]
            for index, atom_name in enumerate(names):  # under stars, a residue ends where its names repeat
                value += "*" in place and index > 0 and atom_name == names[0]
                yield Residue(name, value, chain, plain[2] if plain else "")
