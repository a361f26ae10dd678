"""Where the holes may lie: on some atoms, and outside the core or in one element's 1s orbitals."""

import hashlib
import math
import warnings
from collections.abc import Collection
from numbers import Integral
from typing import NamedTuple

import numpy as np
from pyscf import gto
from pyscf.data.elements import chemcore

from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.errors import InputError, InputWarning
from spamm_tdscf.matrix import NoGapError, SpammMatrix, extreme_eigenvalues, products, purify
from spamm_tdscf.matrix.functions.localise import localised_rows
from spamm_tdscf.matrix.functions.rounding import nearest_projector
from spamm_tdscf.matrix.spamm import CULLING
from spamm_tdscf.molecule.roster import roster_of
from spamm_tdscf.response.edge import absorbers, checked_element, core_holes
from spamm_tdscf.scf.state import GroundState

TIE = 1e-4  # a weight that symmetry makes one half comes out within this, and is not more than half
EVENLY_SPLIT = 0.4  # an orbital with more than this on either side could as well belong to the other
FINER = 0.01  # of tau, for matrices over the orbitals: a small gap in their spectrum magnifies errors


class Region(NamedTuple):
    """`atoms` are PySCF's indices, rising; None is all of them. An `edge` is an element's symbol."""

    atoms: tuple[int, ...] | None = None
    frozen_core: bool = False
    edge: str | None = None

    @classmethod
    def checked(cls, mol: gto.Mole, atoms: object, frozen_core: object, edge: object = None) -> "Region":
        if not isinstance(frozen_core, bool | np.bool_):
            raise InputError(f"frozen_core must be True or False, not {frozen_core!r}")
        indices = None if atoms is None else atom_indices(mol, atoms, "atoms")
        if edge is not None and frozen_core:
            raise InputError("an X-ray edge has its holes in the core, so that cannot be frozen")
        return cls(indices, bool(frozen_core), None if edge is None else checked_element(mol, edge, indices))

    @property
    def freed(self) -> "Region":
        """With the holes of the surroundings, through which those respond. An edge keeps its own."""
        return self if self.edge else self._replace(atoms=None)

    def outline(self, basis: Basis) -> list[str]:
        """The words that it adds to a restart's identity. Like that, they ignore the order of the atoms."""
        words = ["frozen-core"] * self.frozen_core + [f"edge:{self.edge}"] * bool(self.edge)
        if self.atoms is not None:
            words.append("atoms:" + hashlib.sha256(self._inside(basis).tobytes()).hexdigest()[:32])
        return words

    def holes(self, ground: GroundState, occupied: SpammMatrix, tau: float) -> SpammMatrix:
        """Localised, orthonormal rows that span the holes' space, from those of all `occupied` orbitals."""
        if self.edge:
            return core_holes(ground, absorbers(ground.basis.mol, self.edge, self.atoms), occupied, tau)
        holes = _valence(ground, occupied, tau) if self.frozen_core else occupied
        if self.atoms is not None:
            holes = _mostly_on(ground.basis, self._inside(ground.basis), holes, tau)
        return holes

    def _inside(self, basis: Basis) -> np.ndarray:
        """For each function, whether it is on one of the atoms."""
        return np.isin(basis.atom_order, self.atoms or ())[basis.function_atom]


EVERYWHERE = Region()


def atom_indices(mol: gto.Mole, atoms: object, name: str) -> tuple[int, ...]:
    """A user's list of atoms, checked, rising and without repeats."""
    # An iterator would be empty when it is read again.
    if isinstance(atoms, str | bytes) or not isinstance(atoms, Collection) or getattr(atoms, "ndim", 1) != 1:
        raise InputError(f"{name} must be a list of atoms' indices, such as [0, 1, 2], not {atoms!r}")
    for atom in atoms:
        if isinstance(atom, bool) or not isinstance(atom, Integral) or not 0 <= int(atom) < mol.natm:
            raise InputError(f"{name} must hold whole numbers from 0 to {mol.natm - 1}, not {atom!r}")
    if not (indices := tuple(sorted(set(map(int, atoms))))):
        raise InputError(f"{name} must hold at least one atom")
    return indices


def over_orbitals(matrix: SpammMatrix, orbitals: SpammMatrix, tau: float) -> SpammMatrix:
    """C M C^T of a symmetric M."""
    half = products([(1.0, orbitals, matrix)], CULLING * tau, tau)
    return products([(1.0, half, orbitals.T)], CULLING * tau, tau, symmetric=True)


def _valence(ground: GroundState, occupied: SpammMatrix, tau: float) -> SpammMatrix:
    """All but the lowest canonical orbitals, as many as PySCF counts in the chemical core."""
    core = int(chemcore(ground.basis.mol))
    if not core:
        return occupied
    if (count := ground.occupied - core) < 1:
        raise InputError(f"a frozen core leaves no hole: all {ground.occupied} occupied orbitals are in it")
    try:
        valence = purify(-over_orbitals(ground.fock, occupied, CULLING * tau), count, CULLING * tau).density
    except NoGapError:
        raise InputError(
            f"the core cannot be frozen: the highest of its {core} orbitals has the same energy as the next"
        ) from None
    return _spanning(valence, count, occupied, tau)


def _mostly_on(basis: Basis, inside: np.ndarray, orbitals: SpammMatrix, tau: float) -> SpammMatrix:
    """The eigenvectors of C M C^T above one half, where M is 1 on the functions `inside` and else 0."""
    part, fine = orbitals.scaled(cols=inside).filter(FINER * tau), FINER * tau
    weights = products([(1.0, part, part.T)], CULLING * fine, fine, symmetric=True)
    chosen = nearest_projector(weights / (1 + 2 * TIE), fine)
    if not (count := round(chosen.trace())):
        raise InputError(
            "the region has no hole: no occupied orbital has more than half of its weight on its atoms "
            f"(the most is {max(extreme_eigenvalues(weights)[1], 0):.0%}); add the atoms bonded to them"
        )
    _warn_of_split(basis, inside, orbitals, weights - weights.multiply(weights, fine))
    return _spanning(chosen, count, orbitals, tau)


def _spanning(projector: SpammMatrix, count: int, orbitals: SpammMatrix, tau: float) -> SpammMatrix:
    rows = localised_rows(projector, count, CULLING * tau)
    return products([(1.0, rows, orbitals)], CULLING * tau, tau)


def _warn_of_split(basis: Basis, inside: np.ndarray, orbitals: SpammMatrix, impurity: SpammMatrix) -> None:
    """The `impurity` has the eigenvalues w (1 - w), for the weights w."""
    lesser = 0.5 - math.sqrt(max(0.25 - extreme_eigenvalues(impurity, steps=40)[1], 0))
    if lesser <= EVENLY_SPLIT:
        return
    vector = np.eye(1, impurity.shape[0], int(impurity.diagonal().argmax()))[0]
    for _ in range(30):
        vector = 4 * impurity.apply(vector)
    shares = orbitals.T.apply(vector) ** 2
    ends = (
        basis.atom_order[np.bincount(basis.function_atom, shares * s).argmax()] for s in (inside, ~inside)
    )
    bond = " and ".join(roster_of(basis.mol).label(atom) for atom in ends)
    warnings.warn(
        f"the region's edge splits an occupied orbital {1 - lesser:.0%} to {lesser:.0%}, mostly between "
        f"{bond} (counted from 1), so a small change could add or remove that hole. That does little to a "
        "state far from there; otherwise move the edge",
        InputWarning,
        stacklevel=2,
    )
