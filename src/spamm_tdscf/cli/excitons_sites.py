"""`--sites`, from the user's words to named lists of atoms."""

import re
from collections.abc import Sequence

import numpy as np
from pyscf import gto
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from spamm_tdscf.errors import InputError
from spamm_tdscf.molecule.bonds import bond_graph
from spamm_tdscf.molecule.formula import formula
from spamm_tdscf.molecule.roster import Roster, roster_of
from spamm_tdscf.molecule.selection import select_atoms
from spamm_tdscf.output.fragments import Fragment
from spamm_tdscf.response.excitons.calculation import checked_sites


def named_sites(mol: gto.Mole, selections: Sequence[str]) -> list[Fragment]:
    """One for each selection, but `molecules` gives each bonded piece, and residues' names each residue."""
    try:
        sites = [site for selection in selections for site in _sites(mol, selection.strip())]
        checked_sites(mol, [site.atoms for site in sites], first=1)
    except InputError as error:
        raise InputError(f"--sites: {error}") from None
    return sites


def _sites(mol: gto.Mole, selection: str) -> list[Fragment]:
    groups, elements, roster = select_atoms(mol, [selection]), mol.elements, roster_of(mol)
    residues = roster.residues
    if selection.lower() == "molecules":
        formulas = (formula([elements[atom] for atom in atoms]) for atoms in groups)
        return [Fragment(f"{name}({n})", atoms) for n, (name, atoms) in enumerate(zip(formulas, groups), 1)]
    names = {term.rpartition(":")[2].upper() for term in re.split(r"[\s,]+", selection) if term}
    if not (residues and names <= {residue.name.upper() for residue in residues}):
        return [Fragment(selection, groups[0])]
    return [Fragment(str(residues[atoms[0]]), atoms) for atoms in _each_residue(roster, groups[0])]


def _each_residue(roster: Roster, atoms: list[int]) -> list[list[int]]:
    """Files without chains repeat their numbers, and hydrogens may be listed apart from their residue.

    So atoms of one name and number belong together if they are bonded, or follow each other in the file.
    """
    residues, numbers, known = roster.residues or [], roster.numbers[atoms], dict[object, int]()
    kind = np.array([known.setdefault(residues[atom], len(known)) for atom in atoms])
    bonds = bond_graph(numbers, roster.angstrom[atoms]).nonzero()
    following = np.flatnonzero((np.diff(atoms) == 1) & (numbers[1:] > 1))
    first, second = np.hstack([bonds, [following, following + 1]])
    first, second = (ends[kind[first] == kind[second]] for ends in (first, second))
    graph = sparse.coo_array((np.ones(len(first)), (first, second)), (len(atoms),) * 2)
    pieces: dict[int, list[int]] = {}
    for atom, piece in zip(atoms, connected_components(graph)[1].tolist()):
        pieces.setdefault(piece, []).append(atom)
    return list(pieces.values())
