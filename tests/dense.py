"""Excitations by dense diagonalisation of PySCF's A and B: what the solvers are held to."""

from typing import NamedTuple

import numpy as np
from pyscf import ao2mo, dft, scf, tdscf
from scipy.linalg import eigh, sqrtm


class Roots(NamedTuple):
    """X and Y are (root, occupied, virtual), with X^2 - Y^2 = 1."""

    e: np.ndarray
    x: np.ndarray
    y: np.ndarray


def ground(mol, xc="hf", grid_level=3, density=None):
    """In place of a level, the grid may be its radial and angular points, and is then not pruned."""
    mf = scf.RHF(mol)
    if xc != "hf":
        mf = dft.RKS(mol, xc)
        mf.small_rho_cutoff = 0
        if isinstance(grid_level, tuple):
            mf.grids.atom_grid, mf.grids.prune = grid_level, None
        else:
            mf.grids.level = grid_level
    if not mf.run(density, conv_tol=1e-12, conv_tol_grad=1e-8, max_cycle=200).converged:
        mf = mf.newton().run(density, conv_tol_grad=1e-7).undo_soscf()
    assert mf.converged
    return mf


def matrices(mf, singlet=True):
    """A and B, each (occupied, virtual, occupied, virtual)."""
    if hasattr(mf, "xc"):
        return mf.TDDFT().get_ab() if singlet else _triplet_matrices(mf)
    o, v = (mf.mo_coeff[:, chosen] for chosen in (mf.mo_occ > 0, mf.mo_occ == 0))
    no, nv, integrals = o.shape[1], v.shape[1], mf.mol if mf._eri is None else mf._eri
    ovov = ao2mo.general(integrals, (o, v, o, v), compact=False).reshape(no, nv, no, nv)
    oovv = ao2mo.general(integrals, (o, o, v, v), compact=False).reshape(no, no, nv, nv)
    gaps = np.diag((mf.mo_energy[no:] - mf.mo_energy[:no, None]).ravel()).reshape(ovov.shape)
    coulomb = 2 * singlet * ovov
    return gaps + coulomb - oovv.transpose(0, 2, 1, 3), coulomb - ovov.transpose(0, 3, 2, 1)


def _triplet_matrices(mf):
    """From PySCF's response to every single excitation."""
    apply, diagonal = tdscf.rhf.gen_tdhf_operation(mf, singlet=False)
    a, minus_b = np.hsplit(apply(np.eye(len(diagonal) // 2, len(diagonal))), 2)
    shape = (np.count_nonzero(mf.mo_occ), np.count_nonzero(mf.mo_occ == 0)) * 2
    return a.reshape(shape), -minus_b.reshape(shape)


def core_problem(reference, atoms, singlet=True):
    """A, B and the dipoles for the lowest canonical orbitals that lie on the atoms."""
    mol, count = reference.mol, reference.mol.nelectron // 2
    loewdin = sqrtm(reference.get_ovlp()) @ reference.mo_coeff[:, :count]
    weights = np.square(loewdin[[label[0] in atoms for label in mol.ao_labels(fmt=False)]]).sum(0)
    holes, orbitals = np.flatnonzero(weights > 0.5)[: len(atoms)], reference.mo_coeff
    dipoles = orbitals[:, holes].T @ mol.intor("int1e_r") @ orbitals[:, count:]
    return *(m[holes][:, :, holes] for m in matrices(reference, singlet)), dipoles


def roots(mf, count, singlet=True, tamm_dancoff=False):
    return solve(*matrices(mf, singlet), count, tamm_dancoff)


def solve(a, b, count, tamm_dancoff):
    """None if A + B or A - B is not positive."""
    no, nv = a.shape[:2]
    a, b = a.reshape(no * nv, -1), b.reshape(no * nv, -1)
    if tamm_dancoff:
        e, x = eigh(a, subset_by_index=(0, count - 1))
        return Roots(e, x.T.reshape(-1, no, nv), np.zeros((count, no, nv)))
    if min(eigh(m, eigvals_only=True, subset_by_index=(0, 0))[0] for m in (a + b, a - b)) <= 0:
        return None
    factor = np.linalg.cholesky(a - b)
    squares, z = eigh(factor.T @ (a + b) @ factor, subset_by_index=(0, count - 1))
    e = np.sqrt(squares)
    p = factor @ z / np.sqrt(e)
    q = (a + b) @ p / e
    return Roots(e, ((p + q) / 2).T.reshape(-1, no, nv), ((p - q) / 2).T.reshape(-1, no, nv))
