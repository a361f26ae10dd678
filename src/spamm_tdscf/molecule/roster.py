"""Who each atom is in the user's file, by which selections and outputs know it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pyscf import gto

from spamm_tdscf.molecule.geometry import Residue


class Roster(NamedTuple):
    numbers: np.ndarray  # of the elements
    angstrom: np.ndarray
    residues: Sequence[Residue] | None = None


def attach(mol: gto.Mole, roster: Roster) -> None:
    """PySCF copies and stores plain lists, and objects only to new public attributes."""
    if roster.residues:
        mol._residues = list(roster.residues)


def roster_of(mol: gto.Mole) -> Roster:
    stored = getattr(mol, "_residues", ())
    return Roster(
        np.array([gto.charge(element) for element in mol.elements]),
        mol.atom_coords(unit="angstrom"),
        [Residue(*residue) for residue in stored] if len(stored) == mol.natm else None,
    )
