"""`--atoms` and `--fragments`, from the user's words to lists of atoms."""

from collections.abc import Sequence

from pyscf import gto

from spamm_tdscf.errors import InputError
from spamm_tdscf.molecule.formula import formula
from spamm_tdscf.molecule.selection import select_atoms
from spamm_tdscf.output.fragments import Fragment
from spamm_tdscf.response.analysis.fragments import fragment_of_atoms


def region_atoms(mol: gto.Mole, selection: str | None) -> list[int] | None:
    if selection is None:
        return None
    if _is_each_molecule(selection):
        raise InputError("--atoms takes one region, such as 1-12,15; `molecules` is for --fragments")
    return selected(mol, "--atoms", selection)[0]


def named_fragments(mol: gto.Mole, selections: Sequence[str]) -> list[Fragment]:
    """Each is named as it was typed, and a bonded piece by its formula and its number."""
    fragments: list[Fragment] = []
    elements = mol.elements
    for selection in selections:
        for n, atoms in enumerate(selected(mol, "--fragments", selection), start=1):
            piece = f"{formula([elements[atom] for atom in atoms])}({n})"
            fragments.append(Fragment(piece if _is_each_molecule(selection) else selection.strip(), atoms))
    if fragments:
        fragment_of_atoms(mol, [fragment.atoms for fragment in fragments], first=1)
    return fragments


def _is_each_molecule(selection: str) -> bool:
    return selection.strip().lower() == "molecules"


def selected(mol: gto.Mole, option: str, selection: str) -> list[list[int]]:
    try:
        return select_atoms(mol, [selection])
    except InputError as error:
        raise InputError(f"{option}: {error}") from None
