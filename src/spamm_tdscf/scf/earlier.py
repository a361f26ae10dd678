"""A first density from an earlier ground state of the same atoms, at another geometry."""

import logging
from typing import NamedTuple

import numpy as np
from pyscf import gto
from scipy import sparse
from scipy.spatial import KDTree

from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.errors import InputError
from spamm_tdscf.matrix import NoGapError, SpammMatrix
from spamm_tdscf.matrix.triples import sandwich
from spamm_tdscf.molecule.bonds import bond_graph
from spamm_tdscf.scf.hamiltonian import Hamiltonian
from spamm_tdscf.scf.iteration.loop import first_guess, refined
from spamm_tdscf.scf.iteration.progress import Progress

log = logging.getLogger("spamm_tdscf")

NEIGHBOURS = 6  # an octahedron's
OTHER_BOND = 0.25  # of its length; a bond that changes by more is made or broken, and its orbital with it


class Earlier(NamedTuple):
    """All that is kept of a guess, so that a series of ground states does not hold on to each other."""

    basis: Basis
    density: SpammMatrix  # in the Loewdin basis, where it is a projector at any geometry

    def check(self, mol: gto.Mole) -> None:
        theirs = self.basis.mol
        if theirs.elements != mol.elements:
            raise InputError("the guess is a ground state of other atoms, or of these in another order")
        if any(not np.array_equal(a, b) for a, b in zip(_shells(theirs), _shells(mol))):
            raise InputError("the guess is a ground state in another basis, or with another ECP")

    def start(self, hamiltonian: Hamiltonian) -> Progress:
        """The atoms' own guess serves where the earlier orbitals describe other bonds."""
        old, new = self.basis, hamiltonian.basis
        strain = _largest_strain(old.mol, new.mol)
        if old.mol.nelectron != new.mol.nelectron or strain > OTHER_BOND:
            log.info("the guess has other bonds or another charge, and is set aside", extra={"phase": "scf"})
            return first_guess(hamiltonian)
        carry = carrying(old, new)
        density = sandwich(carry, self.density, carry.T, hamiltonian.tau)
        try:  # Fock matrices are of order one, so the strain is about the residual
            return refined(hamiltonian, Progress((density + density.T) / 2, None, 1.0, residual=strain))
        except NoGapError:
            return first_guess(hamiltonian)


def carrying(old: Basis, new: Basis) -> SpammMatrix:
    """The orthogonal matrix from the functions at one geometry to those at another, turned and reordered."""
    turns = _turns(old.mol.atom_coords(), new.mol.atom_coords())
    return SpammMatrix.from_sparse(_turned_functions(new.mol, turns)[new.order][:, old.order])


def _shells(mol: gto.Mole) -> list[np.ndarray]:
    shapes = mol._bas[:, [gto.ATOM_OF, gto.ANG_OF, gto.NPRIM_OF, gto.NCTR_OF]]
    exponents = mol._env[mol._bas[:, gto.PTR_EXP]].astype(np.float32)
    return [shapes, exponents, mol.ao_loc_nr(), mol.atom_charges()]


def _largest_strain(old: gto.Mole, new: gto.Mole) -> float:
    """The relative change in length of any bond of either geometry."""
    numbers = np.array([gto.charge(element) for element in old.elements])
    before, after = (mol.atom_coords(unit="angstrom") for mol in (old, new))
    first, second = (bond_graph(numbers, before) + bond_graph(numbers, after)).nonzero()
    a, b = (np.linalg.norm(x[first] - x[second], axis=1) + 1e-9 for x in (before, after))
    return float(np.abs(np.log(b / a)).max(initial=0.0))


def _turns(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """For each atom, the rotation that best carries its nearest neighbours along (Kabsch's)."""
    ranks = list(range(1, min(len(before), NEIGHBOURS + 1) + 1))
    distances, near = KDTree(before).query(before, k=ranks)
    old, new = (x[near] - x[:, None] for x in (before, after))
    weights = np.maximum(distances, 1.0) ** -10.0  # bonds outweigh contacts, which move on their own
    weights[:, 0] = 0
    moments = np.einsum("an,ani,anj->aij", weights, new, old)
    moments += 1e-9 * (np.abs(moments).max((1, 2), keepdims=True) + 1e-99) * np.eye(3)  # if they are in line
    left, _, right = np.linalg.svd(moments)
    left[:, :, 2] *= np.linalg.det(left @ right)[:, None]
    return left @ right


def _turned_functions(mol: gto.Mole, turns: np.ndarray) -> sparse.csr_array:
    """The orthogonal matrix over PySCF's functions that turns each atom's by its rotation."""
    starts, rows, columns, values = mol.ao_loc_nr(), [], [], []
    for ell in np.unique(mol._bas[:, gto.ANG_OF]).tolist():
        blocks = _turned_shell(ell, turns, mol.cart)
        size, shells = blocks.shape[1], np.flatnonzero(mol._bas[:, gto.ANG_OF] == ell)
        for column in range(mol._bas[shells, gto.NCTR_OF].max()):
            have = shells[mol._bas[shells, gto.NCTR_OF] > column]
            row, col = np.indices((size, size))[:, None] + (starts[have] + column * size)[:, None, None]
            rows.append(row.ravel())
            columns.append(col.ravel())
            values.append(blocks[mol._bas[have, gto.ATOM_OF]].ravel())
    return sparse.csr_array((np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))))


def _turned_shell(ell: int, turns: np.ndarray, cart: bool) -> np.ndarray:
    """By fitting the turned polynomials at a few points. Cartesian ones get the nearest orthogonal matrix."""
    powers = np.array([(x, y, ell - x - y) for x in range(ell, -1, -1) for y in range(ell - x, -1, -1)])
    points = np.random.default_rng(0).normal(size=(2 * len(powers), 3))

    def polynomials(at: np.ndarray) -> np.ndarray:
        monomials = (at[..., None, :] ** powers).prod(-1)
        return monomials if cart else monomials @ gto.cart2sph(ell)

    left, _, right = np.linalg.svd(np.linalg.pinv(polynomials(points)) @ polynomials(points @ turns))
    return left @ right
