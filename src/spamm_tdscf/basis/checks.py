"""What a molecule must be like before any work is spent on it."""

import os
import re
from collections.abc import Callable
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.data.nist import BOHR
from scipy.linalg import block_diag
from scipy.spatial import KDTree

from spamm_tdscf.errors import InputError

HIGHEST_L = 4
COINCIDENT = 0.1 / BOHR  # bohr; no bond in any state is as short as 0.1 angstrom
FARTHEST = 1e7  # bohr; beyond this, rounding a coordinate moves the energy

AtomName = Callable[[int], str]


def check_molecule(mol: object, *, closed_shell: bool = True) -> None:
    """Raise InputError unless `mol` is a finite molecule in a basis that suits it.

    Coulomb and exchange builds do not care about the spin, and pass `closed_shell=False`.
    """
    if is_periodic(mol):
        raise InputError("this is a periodic cell, and only finite molecules are supported")
    if not isinstance(mol, gto.MoleBase):
        raise InputError(
            f"expected a pyscf.gto.Mole, not {type(mol).__name__}; "
            "read_molecule(source, basis) makes one from a file or from ASE Atoms"
        )
    if mol.natm == 0:
        raise InputError("the molecule is not built; call its build()" if mol.atom else "there are no atoms")
    nuclei = np.flatnonzero(mol.atom_charges())  # ghost atoms may sit anywhere
    if not np.isfinite(mol.atom_coords()).all():
        nuclei = np.arange(mol.natm)
    check_positions(
        mol.atom_coords()[nuclei], lambda i: f"atom {nuclei[i] + 1} ({mol.atom_symbol(nuclei[i])})"
    )
    _check_basis(mol)
    if closed_shell:
        _check_electrons(mol)


def is_periodic(atoms: Any) -> bool:
    """PySCF's Cell, or ASE's. The class is asked, since a Mole imports all of PySCF to look for a name."""
    return hasattr(type(atoms), "lattice_vectors") or (
        hasattr(type(atoms), "pbc") and bool(np.any(atoms.pbc))
    )


def check_positions(positions: np.ndarray, name: AtomName) -> None:
    """Positions, in bohr, must be finite and distinct."""
    if len(wild := np.flatnonzero(~(np.abs(positions) < FARTHEST).all(axis=1))):
        fault = "absurdly large" if np.isfinite(positions[wild[0]]).all() else "NaN or infinite"
        raise InputError(f"{name(wild[0])} has a coordinate that is {fault}")
    if len(positions) < 2:
        return
    # Exact repeats go first, since a k-d tree cannot split them and turns quadratic.
    _, first, group = np.unique(positions + 0.0, axis=0, return_index=True, return_inverse=True)
    if len(repeats := np.flatnonzero(first[group] != np.arange(len(positions)))):
        raise InputError(f"{name(first[group[repeats[0]]])} and {name(repeats[0])} coincide")
    distances, neighbours = KDTree(positions).query(positions, k=[2])
    closest = int(distances.argmin())
    if distances[closest, 0] < COINCIDENT:
        gap = distances[closest, 0] * BOHR
        raise InputError(
            f"{name(closest)} and {name(neighbours[closest, 0])} nearly coincide: "
            f"they are {gap:.2g} angstrom apart"
        )


def holds_1s(shells: list[list[Any]], charge: int) -> bool:
    """Whether an atom's shells, in PySCF's lists, can hold the 1s electron of its bare nucleus."""
    tables = [np.array([row for row in shell[1:] if np.ndim(row)]) for shell in shells if shell[0] == 0]
    needed = 0.8 if charge <= 54 else 0.45  # relativistic contractions miss more of a heavy atom's 1s
    return charge <= 2 or (bool(tables) and _share_of_1s(tables, charge) > needed)


def ecp_made_for(basis: str, element: str) -> str | None:
    """PySCF keeps an ECP under the name of one basis of a family. Only a name that it can load is given."""
    name = re.sub(r"[-_ ]", "", basis.lower())
    parent = re.sub(r"^(?:unc|aug|ma)", "", name).replace("pwcv", "pv")
    family = re.sub(r"(?:aug)?(?:ccp)?v.z$", "", parent).replace(
        "qavgvszps", "ecpqvszp"
    )  # ccECP, BFD, q-vSZP
    for candidate in name, parent, family, *["def2-svp"] * parent.startswith("def2"):
        file = gto.basis.ALIAS.get(candidate.replace("-", ""))
        readable = isinstance(file, str) and file.endswith(".dat") and not os.path.isfile(candidate)
        if readable and gto.basis.load_ecp(candidate, element):
            return candidate
    return None


def _share_of_1s(tables: list[np.ndarray], charge: int) -> float:
    """The lowest one-electron level in these s shells, over its exact value -Z^2 / 2."""
    exponents = np.concatenate([table[:, 0] for table in tables])
    contraction = block_diag(*(table[:, 1:] * table[:, :1] ** 0.75 for table in tables))
    total = np.add.outer(exponents, exponents)
    overlap = (np.pi / total) ** 1.5
    energy = 3 * np.outer(exponents, exponents) / total * overlap - 2 * np.pi * charge / total
    weights, vectors = np.linalg.eigh(contraction.T @ overlap @ contraction)
    independent = weights > 1e-9 * weights[-1]
    orthonormal = contraction @ vectors[:, independent] / np.sqrt(weights[independent])
    return float(np.linalg.eigvalsh(orthonormal.T @ energy @ orthonormal)[0] / (-0.5 * charge**2))


def _check_basis(mol: gto.Mole) -> None:
    if mol._pseudo:
        raise InputError("GTH pseudopotentials are not supported; use an all-electron basis or an ECP")
    if np.isin(mol._atm[:, gto.NUC_MOD_OF], (gto.NUC_GAUSS, gto.NUC_FRAC_CHARGE)).any():
        raise InputError("only point nuclei of whole charge are supported; unset the molecule's nucmod")
    bare = (np.bincount(mol._bas[:, gto.ATOM_OF], minlength=mol.natm) == 0) & (mol.atom_charges() > 0)
    if bare.any() or mol.nbas == 0:
        raise InputError(f"the basis has no functions for {mol.atom_symbol(int(bare.argmax()))}")
    highest = int(mol._bas[:, gto.ANG_OF].argmax())
    if mol.bas_angular(highest) > HIGHEST_L:
        raise InputError(
            f"the basis has functions with l = {mol.bas_angular(highest)} on "
            f"{mol.atom_symbol(mol.bas_atom(highest))}, and g functions (l = 4) are the limit"
        )
    charges = mol.atom_charges()
    for label, atom in {label: i for i, (label, _) in enumerate(mol._atom)}.items():
        element = mol.atom_pure_symbol(atom)
        name = _basis_name(mol, label, element)
        if not name or charges[atom] != gto.charge(element) or charges[atom] <= 2:
            continue
        shells = mol._basis.get(label) or mol._basis[element]
        if gto.mole.bse_predefined_ecp(name, element)[0] or not holds_1s(shells, charges[atom]):
            advice = f": ecp={own!r}" if (own := ecp_made_for(name, element)) else ""
            raise InputError(
                f"the basis {name} has no core functions for {element}, so it needs an effective core "
                f"potential (ECP); give the Mole the one that it was made for{advice}"
            )


def _basis_name(mol: gto.Mole, label: str, element: str) -> str | None:
    """None for a basis given as numbers, whose author is taken to know what it is for."""
    basis = mol.basis
    if isinstance(basis, dict):
        basis = basis.get(label, basis.get(element, basis.get("default")))
    if isinstance(basis, list | tuple) and basis:  # a name, and shells added to it
        basis = basis[0]
    return basis if isinstance(basis, str) and "\n" not in basis else None


def _check_electrons(mol: gto.Mole) -> None:
    electrons = mol.nelectron
    if electrons <= 0:
        raise InputError(f"a charge of {mol.charge:+} leaves no electrons")
    if electrons % 2:
        raise InputError(
            f"open shell: an odd number of electrons ({electrons} at charge {mol.charge}), and only "
            "closed shells are supported; if this is an ion, give its charge (--charge)"
        )
    if mol.spin:
        raise InputError(f"open shell: the spin is {mol.spin}, and only closed shells are supported")
    if electrons > 2 * mol.nao:
        raise InputError(f"{electrons} electrons do not fit into {mol.nao} basis functions")
