"""Attributes that a user sets on our objects, as on PySCF's, and that we do not have."""

import warnings
from collections.abc import Mapping, Sized
from difflib import get_close_matches
from numbers import Number
from typing import TYPE_CHECKING, Any, ClassVar, Self

from spamm_tdscf.errors import InputError, InputWarning

PYSCF_LOWEST_ROOT = 1e-3  # hartree; the default of its positive_eig_threshold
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


# PySCF's results and methods that we lack, and what to use
GROUND_STATE_ADVICE = {
    **dict.fromkeys(
        ("mo_coeff", "mo_energy", "mo_occ"),
        "canonical orbitals would cost N^3; see homo, lumo and make_rdm1(), and td.nto() for a state",
    ),
    **dict.fromkeys(
        (
            "get_fock",
            "get_hcore",
            "get_ovlp",
            "get_veff",
            "energy_tot",
            "mulliken_pop",
            "analyze",
        ),
        "give make_rdm1() to the same method of a PySCF object",
    ),
    **dict.fromkeys(("get_j", "get_k", "get_jk"), "use JKBuilder(mol).get_jk"),
    **dict.fromkeys(("PCM", "ddCOSMO", "SMD"), "give solvent= for C-PCM"),
    **dict.fromkeys(("density_fit", "newton"), "leave it out, since screening and rotations take its place"),
    **dict.fromkeys(("Gradients", "nuc_grad_method"), "use gradient(), or Calculator for ASE"),
    "Hessian": "there are no second derivatives; ASE's Vibrations takes differences of Calculator's forces",
    "stability": "TDHF(mf).run() raises InstabilityError if the state is unstable",
    "dip_moment": "use dipole(), which is in atomic units",
    "cycles": "use n_iterations",
    "grids": "give grid_level=",
    "conv_tol": "give accuracy=",
}
RESPONSE_ADVICE = {
    "xy": "amplitudes over canonical orbitals are never formed; use transition_density(state) or nto(state)",
    "get_nto": "use nto(state), which counts from 0",
    "get_ab": "A and B are never formed; take them from PySCF",
    **dict.fromkeys(("transition_velocity_dipole", "transition_magnetic_dipole"), "use rotatory_strength()"),
    **dict.fromkeys(("Gradients", "nuc_grad_method"), "use gradient(state), which counts from 0"),
    "conv_tol": "give accuracy=",
}


def is_set(value: object) -> bool:
    """PySCF switches an option off with None, zero or an empty collection."""
    if isinstance(value, Number):
        return bool(value)
    return len(value) > 0 if isinstance(value, Sized) else value is not None


class CheckedAttributes:
    """Checks when a run starts, since a value may be set and taken back before that."""

    _accounted_for: frozenset[str] = frozenset()
    _in_place_of: ClassVar[Mapping[str, str]] = {}

    def run(self, **settings: Any) -> Self:
        """Set these attributes, as in PySCF, and then run."""
        for name, value in settings.items():
            setattr(self, name, value)
        self.kernel()
        return self

    def kernel(self) -> Any:
        raise NotImplementedError

    if not TYPE_CHECKING:  # a visible __getattr__ would make type checkers accept any misspelt name

        def __getattr__(self, name: str) -> object:
            advice = f": {self._in_place_of[name]}" if name in self._in_place_of else ""
            raise AttributeError(
                f"{type(self).__name__} has no attribute {name!r}{advice}", name=name, obj=self
            )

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
