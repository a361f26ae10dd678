"""Excitations by dense diagonalisation of PySCF's A and B: what the solvers are held to."""

from typing import NamedTuple

import numpy as np
from pyscf import ao2mo, scf
from scipy.linalg import eigh


class Roots(NamedTuple):
    """X and Y are (root, occupied, virtual), with X^2 - Y^2 = 1."""

    e: np.ndarray
    x: np.ndarray
    y: np.ndarray


def ground(mol):
    mf = scf.RHF(mol).run(conv_tol=1e-12, conv_tol_grad=1e-8, max_cycle=200)
    assert mf.converged
    return mf


def roots(mf, count, singlet=True, tamm_dancoff=False):
    """None if A + B or A - B is not positive."""
    o, v = (mf.mo_coeff[:, chosen] for chosen in (mf.mo_occ > 0, mf.mo_occ == 0))
    no, nv = o.shape[1], v.shape[1]
    ovov = ao2mo.general(mf.mol, (o, v, o, v), compact=False).reshape(no, nv, no, nv)
    oovv = ao2mo.general(mf.mol, (o, o, v, v), compact=False).reshape(no, no, nv, nv)
    a = (2 * singlet * ovov - oovv.transpose(0, 2, 1, 3)).reshape(no * nv, -1)
    a += np.diag((mf.mo_energy[no:] - mf.mo_energy[:no, None]).ravel())
    if tamm_dancoff:
        e, x = eigh(a, subset_by_index=(0, count - 1))
        return Roots(e, x.T.reshape(-1, no, nv), np.zeros((count, no, nv)))
    b = (2 * singlet * ovov - ovov.transpose(0, 3, 2, 1)).reshape(no * nv, -1)
    if min(eigh(m, eigvals_only=True, subset_by_index=(0, 0))[0] for m in (a + b, a - b)) <= 0:
        return None
    factor = np.linalg.cholesky(a - b)
    squares, z = eigh(factor.T @ (a + b) @ factor, subset_by_index=(0, count - 1))
    e = np.sqrt(squares)
    p = factor @ z / np.sqrt(e)
    q = (a + b) @ p / e
    return Roots(e, ((p + q) / 2).T.reshape(-1, no, nv), ((p - q) / 2).T.reshape(-1, no, nv))
