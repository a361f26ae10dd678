"""Fragments: lists of atoms that do not overlap."""

from collections.abc import Collection

import numpy as np
from pyscf import gto

from spamm_tdscf.errors import InputError
from spamm_tdscf.response.region import atom_indices


def fragment_of_atoms(mol: gto.Mole, fragments: object, first: int = 0) -> np.ndarray:
    """Each atom's fragment, or -1. Messages count from `first`."""
    if isinstance(fragments, str) or not isinstance(fragments, Collection) or not len(fragments):
        raise InputError(f"fragments must be lists of atoms, such as [[0, 1], [2, 3]], not {fragments!r}")
    owners = np.full(mol.natm, -1)
    for number, fragment in enumerate(fragments):
        atoms = np.array(atom_indices(mol, fragment, "each fragment"))
        if len(taken := atoms[owners[atoms] >= 0]):
            raise InputError(
                f"fragments must not overlap, but atom {taken[0] + first} is in fragments "
                f"{owners[taken[0]] + first} and {number + first}"
            )
        owners[atoms] = number
    return owners
