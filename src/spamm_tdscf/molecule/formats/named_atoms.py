"""What the formats of biomolecules share: residues, conformers, and the names and sites of force fields."""

import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from spamm_tdscf.molecule.geometry import Geometry, Residue, check_atom_count, warn

CELL_IGNORED = "the periodic cell is ignored, and the atoms are taken as one finite molecule"
VIRTUAL_SITE = re.compile(r"MW\d?|[EL]P\w{0,2}")  # water's extra sites and lone pairs; no element starts so

_CHARGE_ROUNDING = 0.05
_CHARMM_IONS = dict(LIT="Li", SOD="Na", POT="K", RUB="Rb", CES="Cs", CAL="Ca", BAR="Ba", CLA="Cl")
_WATER = re.compile(r"SOL|WAT|HOH|H2O|TIP\w*|T[345]P\w?|TP[345]\w?|SPCE?|OPC3?|SWM\w?")
_WATER_SITE = re.compile(r"M\d?|OM|DOH2")
_DUMMY_MASS = re.compile(r"M[CN][A-Z]?\d+")  # GROMACS's, on the methyl and amino groups of proteins
_AMINO_ACID = re.compile(
    "[NC]?(?:ALA|ARG|AS[NPH]|CY[SXM]|GL[NUYH]|HI[SDEP]|HS[DEP]|ILE|LEU|LY[SN]|MET|PHE|PRO|SER|THR|TRP|TYR|VAL)"
)


class Atom(NamedTuple):
    line: int
    name: str
    element: str  # empty where only the name tells
    position: list[float]  # in angstrom
    residue: Residue
    charge: int = 0
    conformer: str = ""


def named_geometry(source: str, atoms: list[Atom], cell: np.ndarray | None = None) -> Geometry:
    """With the sum of the formal charges, which most files give for some atoms or for none."""
    real = [atom for atom in atoms if not _is_virtual(atom)]
    if len(real) < len(atoms):
        warn_of_virtual_sites(source, [atom.name for atom in atoms if _is_virtual(atom)])
    check_atom_count(len(real), source)
    names: dict[Residue, set[str]] = defaultdict(set)
    for atom in real:
        names[atom.residue].add(atom.name.upper())
    ions = {residue for residue, found in names.items() if found <= _CHARMM_IONS.keys()}
    charges = [atom.charge for atom in real]
    return Geometry(
        source,
        # Programs that guess the element column make sulfur of SOD, so an ion's name outranks it.
        [_CHARMM_IONS[atom.name.upper()] if atom.residue in ions else _label(atom) for atom in real],
        np.array([atom.position for atom in real]),
        [atom.line for atom in real] if real[0].line else None,
        unit="angstrom",
        charge=sum(charges) if any(charges) else None,
        atom_names=True,
        residues=[atom.residue for atom in real] if any(residue.name for residue in names) else None,
        charge_is_inferred=not all(charges),
        cell=cell,
    )


def warn_of_virtual_sites(source: str, names: list[str]) -> None:
    kinds = ", ".join(sorted({name[:20] for name in names})[:8])
    warn(source, f"{len(names)} virtual sites ({kinds}) have no nucleus, and are left out")


def first_conformers(atoms: list[Atom], source: str) -> list[Atom]:
    chosen: dict[tuple, str] = {}  # by place and not by name, as conformers may be different residues
    kept = [
        a for a in atoms if not a.conformer or chosen.setdefault(a.residue[1:], a.conformer) == a.conformer
    ]
    if len(kept) < len(atoms):
        warn(source, f"{len(atoms) - len(kept)} atoms in alternate locations are left out; the first is kept")
    return kept


def whole_charge(partial: list[float], source: str) -> int | None:
    total = sum(partial)
    if not np.isfinite(total) or abs(total - round(total)) > _CHARGE_ROUNDING:
        warn(source, f"the atoms' charges add up to {total:.3f}, which is no whole number, and are not used")
        return None
    return round(total) if any(partial) else None


def cell_vectors(parameters: list[float]) -> np.ndarray | None:
    """From three lengths and three angles, unless they make no cell."""
    if len(parameters) != 6 or not all(1 < value < 1e6 for value in parameters):
        return None
    lengths, (alpha, beta, gamma) = np.array(parameters[:3]), np.cos(np.radians(parameters[3:]))
    cosines = np.array([[1, gamma, beta], [gamma, 1, alpha], [beta, alpha, 1]])
    return lengths[:, None] * np.linalg.cholesky(cosines) if np.linalg.det(cosines) > 1e-6 else None


def _is_virtual(atom: Atom) -> bool:
    name, residue = atom.name.upper(), atom.residue.name.upper()
    return bool(
        VIRTUAL_SITE.fullmatch(name)
        or (_WATER_SITE.fullmatch(name) and _WATER.fullmatch(residue))
        or (_DUMMY_MASS.fullmatch(name) and _AMINO_ACID.fullmatch(residue))
    )


def _label(atom: Atom) -> str:
    """In water and amino acids a name starts with its element, even if the atom is bonded to nothing."""
    if atom.element:
        return atom.element
    residue, letter = atom.residue.name.upper(), atom.name.lstrip("0123456789")[:1]
    if _AMINO_ACID.fullmatch(residue) and re.match(r"\d?(?:[CNOSH][ABGDEZHXT]?\d*|HN|OXT|OC\d)$", atom.name):
        return letter
    return letter if _WATER.fullmatch(residue) and re.match(r"\d?(?:[OH]W?|OH)\d?$", atom.name) else atom.name
