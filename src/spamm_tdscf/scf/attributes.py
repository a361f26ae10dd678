"""Attributes that a user sets on our objects, as on PySCF's, and that we do not have."""

import warnings
from collections.abc import Mapping, Sized
from difflib import get_close_matches
from numbers import Number
from typing import Any

from spamm_tdscf.errors import InputError, InputWarning

# PySCF's names for what would make it another calculation
HAMILTONIAN_TERMS = {
    "with_df": "density fitting",
    "with_x2c": "the X2C Hamiltonian",
    "with_solvent": "a solvent model given in this way (use solvent=)",
    "mm_mol": "adding QM/MM charges in this way (use point_charges=)",
    "nlc": "non-local correlation",
    "U_val": "a Hubbard U",
}
GROUND_STATE_CHANGES = {
    **HAMILTONIAN_TERMS,
    **dict.fromkeys(
        ("get_hcore", "get_ovlp", "get_veff", "get_fock", "energy_nuc", "_eri", "_numint"),
        "a modified Hamiltonian",
    ),
    **dict.fromkeys(("get_occ", "irrep_nelec"), "a choice of the occupied orbitals"),
    "sigma": "smearing",
    "omega": "a range parameter other than the functional's",
}
RESPONSE_CHANGES = {
    "frozen": "freezing orbitals other than by frozen_core or atoms",
    "wfnsym": "a choice of the states' symmetry",
    "positive_eig_threshold": "leaving out the lowest roots",
    "with_solvent": "a solvent model other than the ground state's",
    "gen_vind": "a modified response",
    "_scf": "a ground state other than mf",
}
OUR_NAMES = {
    **dict.fromkeys(("conv_tol", "conv_tol_grad", "direct_scf_tol"), "accuracy"),
    **dict.fromkeys(("chkfile", "mo_coeff"), "restart"),
    "grids": "grid_level",
    "init_guess": "guess",
}


def is_set(value: object) -> bool:
    """PySCF switches an option off with None, zero or an empty collection."""
    if isinstance(value, Number):
        return bool(value)
    return len(value) > 0 if isinstance(value, Sized) else value is not None


class CheckedAttributes:
    """Checks when a run starts, since a value may be set and taken back before that."""

    _accounted_for: frozenset[str] = frozenset()

    def _declare_attributes(self) -> None:
        """Those that the object has now are its own."""
        self._own = frozenset(vars(self))

    def _is_harmless(self, name: str, value: Any) -> bool:
        """Whether PySCF would give the same answer without this value."""
        return False

    def _check_attributes(self, changes: Mapping[str, str]) -> None:
        kind = type(self).__name__
        for name, change in changes.items():
            if (value := getattr(self, name, None)) is not None and not self._is_harmless(name, value):
                raise InputError(f"{kind}.{name} is set, but {change} is not supported")
        ours = sorted(name for name in self._own if not name.startswith("_"))
        for name, value in list(vars(self).items()):
            if name.startswith("_") or name in self._own | self._accounted_for or hasattr(type(self), name):
                continue
            self._accounted_for |= {name}
            if name in changes and not is_set(value):
                continue
            if (nearest := OUR_NAMES.get(name)) not in ours:
                (nearest,) = get_close_matches(name.lower(), ours, n=1, cutoff=0)
            message = f"{kind} has no setting {name!r}, so it has no effect; the nearest name is {nearest!r}"
            warnings.warn(message, InputWarning, stacklevel=3)
