"""From selections as a user types them to lists of atoms."""

import re
from collections.abc import Sequence

import numpy as np
from pyscf import gto
from scipy.spatial import KDTree

from spamm_tdscf.errors import InputError
from spamm_tdscf.molecule.bonds import bonded_pieces
from spamm_tdscf.molecule.geometry import Residue

_RANGE = re.compile(r"(\d{1,9})(?:-(\d{1,9}))?", re.ASCII)
_RESIDUE_RANGE = re.compile(r"(-?\d{1,9})(?:-(-?\d{1,9}))?", re.ASCII)
_LONGEST_BOND = 2.2  # angstrom, a disulfide's
_FORMS = "give atoms as in 1-12,15, or residues as in TYR29, TYR, :29, A:29-31 or A:"


def select_atoms(mol: gto.Mole, selections: Sequence[str]) -> list[list[int]]:
    """One sorted list of atoms, counted from 0, for each selection; `molecules` gives one for each piece.

    A selection is terms apart by commas: atoms counted from 1 (`15`, `1-12`), or residues (`TYR29`, `TYR`,
    `:29`, `:29-31`) with a chain before a colon if need be (`A:29`, `A:TYR`, or `A:` for all of it).
    Residues are known where `read_molecule` made `mol` from a file that has them.
    """
    groups = []
    for selection in selections:
        if selection.strip().lower() == "molecules":
            numbers = np.array([gto.charge(mol.atom_pure_symbol(atom)) for atom in range(mol.natm)])
            groups += bonded_pieces(numbers, mol.atom_coords(unit="angstrom"))
        elif terms := selection.replace(",", " ").split():
            groups.append(sorted({atom for term in terms for atom in _atoms(mol, term)}))
        else:
            raise InputError(f"the selection {selection!r} is empty; {_FORMS}")
    return groups


def attach_residues(mol: gto.Mole, residues: Sequence[Residue]) -> None:
    mol._residues = list(residues)  # PySCF copies and stores it, and objects only to new public attributes


def residues_of(mol: gto.Mole) -> list[Residue] | None:
    """Each atom's residue, if the molecule's file has them."""
    stored = getattr(mol, "_residues", ())
    return [Residue(*residue) for residue in stored] if len(stored) == mol.natm else None


def _atoms(mol: gto.Mole, term: str) -> Sequence[int]:
    if match := _RANGE.fullmatch(term):
        first, last = int(match[1]), int(match[2] or match[1])
        if first > last:
            raise InputError(f"the range {term} runs backwards")
        if first < 1 or last > mol.natm:
            raise InputError(f"the selection {term} is out of range: the atoms count from 1 to {mol.natm}")
        return range(first - 1, last)
    if not re.search("[:a-z]", term, re.IGNORECASE):
        raise InputError(f"cannot read the selection {term!r}; {_FORMS}")
    if (residues := residues_of(mol)) is None:
        raise InputError(
            f"the selection {term!r} names a residue, but the file has none; give atoms as in 1-12,15"
        )
    chosen = set(_residues(list(dict.fromkeys(residues)), term))
    atoms = [atom for atom, residue in enumerate(residues) if residue in chosen]
    wanted = term.rpartition(":")[2].upper()
    if wanted and not any(residue.name.upper() == wanted for residue in chosen):
        _check_numbers_are_unique(mol, residues, atoms, term)
    return atoms


def _check_numbers_are_unique(mol: gto.Mole, residues: list[Residue], atoms: list[int], term: str) -> None:
    """Files without chains count each molecule from 1. A residue's hydrogens may well be listed apart."""
    runs: dict[tuple, list[list[int]]] = {}
    for atom in atoms:
        found = runs.setdefault(residues[atom][1:], [])
        if not found or found[-1][-1] != atom - 1 or residues[atom - 1] != residues[atom]:
            found.append([])
        found[-1].append(atom)
    angstrom = mol.atom_coords(unit="angstrom")
    for first, *others in runs.values():
        for other in others:
            apart = KDTree(angstrom[first]).query(angstrom[other])[0].min() > _LONGEST_BOND
            if apart or residues[first[0]] != residues[other[0]]:
                places = " and ".join(
                    f"{residues[r[0]]} (atoms {r[0] + 1}-{r[-1] + 1})" for r in (first, other)
                )
                raise InputError(
                    f"the selection {term!r} fits several residues of one number, {places}; give atoms"
                )


def _residues(residues: list[Residue], term: str) -> list[Residue]:
    chain, _, wanted = term.rpartition(":")
    if chain:
        chains = list(dict.fromkeys(residue.chain for residue in residues if residue.chain))
        if chain not in chains and (chain := chain.upper()) not in chains:  # large structures have a and A
            known = f"the chains are {_listing(chains)}" if chains else "the file has no chains"
            raise InputError(f"the selection {term!r} names an unknown chain; {known}")
        residues = [residue for residue in residues if residue.chain == chain]
        if not wanted:
            return residues
    wanted = wanted.upper()
    span = _RESIDUE_RANGE.fullmatch(wanted)
    if wanted and not span and (named := [residue for residue in residues if residue.name.upper() == wanted]):
        return named
    if span:
        first, last = int(span[1]), int(span[2] or span[1])
        found = [
            residue
            for residue in residues
            if first <= residue.number <= last and (span[2] or not residue.insertion)
        ]
    else:
        found = [
            residue
            for residue in residues
            if wanted in (residue.label.upper(), f"{residue.number}{residue.insertion}".upper())
        ]
    if not found:
        digits = re.findall(r"\d{1,9}", wanted)
        near = [r for r in residues if digits and r.number == int(digits[-1])] or [
            r for r in residues if r.name and wanted.startswith(r.name.upper())
        ]
        known = _listing([str(residue) for residue in near or residues])
        raise InputError(f"no residue matches the selection {term!r}; the file has {known}")
    if len({residue.chain for residue in found}) > 1:
        raise InputError(
            f"the selection {term!r} fits several chains; name one, as in {_listing(list(map(str, found)))}"
        )
    return found


def _listing(names: list[str]) -> str:
    return ", ".join(names[:8]) + (", ..." if len(names) > 8 else "")
