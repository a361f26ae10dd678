"""Who each atom is in the user's file, by which selections and outputs know it."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from pyscf import gto
from scipy import sparse

from spamm_tdscf.molecule.geometry import Residue
from spamm_tdscf.molecule.labels import SYMBOLS


class Roster(NamedTuple):
    """A cap has the residue, the name and the serial number of the carbon that holds it."""

    numbers: np.ndarray  # of the elements
    angstrom: np.ndarray
    residues: Sequence[Residue] | None = None
    names: Sequence[str] | None = None
    serials: Sequence[int] | None = None  # the places in the file, from 0, if these atoms are only some
    caps: int = 0  # so many of the last atoms close cut bonds
    bonds: sparse.csr_array | None = None  # if they are known

    def serial(self, atom: int) -> int:
        """From 1."""
        return int(atom if self.serials is None else self.serials[atom]) + 1

    def listed(self, atoms: Iterable[int]) -> list[int]:
        """Their serial numbers, from 1. Caps have none."""
        return [self.serial(atom) for atom in atoms if atom < len(self.numbers) - self.caps]

    def label(self, atom: int) -> str:
        return self.labels([atom])[0]

    def labels(self, atoms: Iterable[int]) -> list[str]:
        """As in CRO66:N2, or else N12. The chain is named if there are several."""
        labels, chains = [], {residue.chain for residue in self.residues or ()} - {""}
        for atom in atoms:
            is_cap = atom >= len(self.numbers) - self.caps
            if self.residues and self.names and self.names[atom]:
                residue = self.residues[atom]
                label = f"{residue if len(chains) > 1 else residue.label}:{self.names[atom]}"
            else:
                label = f"{'C' if is_cap else SYMBOLS[self.numbers[atom]]}{self.serial(atom)}"
            labels.append(f"{label}(cap)" if is_cap else label)
        return labels


def attach(mol: gto.Mole, roster: Roster) -> None:
    """PySCF copies and stores plain lists, and objects only to new public attributes."""
    known = roster.residues, roster.names, roster.serials
    mol._roster = [mol.natm, *(column and list(column) for column in known), roster.caps]


def roster_of(mol: gto.Mole) -> Roster:
    numbers = np.array([gto.charge(element) for element in mol.elements])
    count, *known = vars(mol).get("_roster", [None])
    if count != mol.natm:  # the user has made it, or has changed its atoms
        return Roster(numbers, mol.atom_coords(unit="angstrom"))
    residues = known[0] and [Residue(*residue) for residue in known[0]]
    return Roster(numbers, mol.atom_coords(unit="angstrom"), residues, *known[1:])
