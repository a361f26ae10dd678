"""Spin-orbit couplings from dense operators over spin orbitals."""

import numpy as np
from pyscf import lib
from pyscf.data.nist import LIGHT_SPEED
from pyscf.scf import jk


def mean_field(mol, density):
    """The Breit-Pauli operator with all centres: H = i h . s over the AOs."""
    scripts = ["ijkl,kl->ij", "ijkl,jk->il", "ijkl,li->kj"]
    j, k, other = jk.get_jk(mol, [density] * 3, scripts, intor="int2e_p1vxp1", comp=3)
    return (mol.intor("int1e_pnucxp") + j - 1.5 * (k + other)) / (2 * LIGHT_SPEED**2)


def couplings(mf, h, singlets, triplets):
    """From the one-particle transition densities of spin-adapted `dense.Roots`, summed over the sublevels."""
    count, mo = mf.mol.nelectron // 2, mf.mo_coeff
    h = np.einsum("kst,kpq->sptq", 0.5j * lib.PauliMatrices, mo.T @ h @ mo)
    oo, ov, vv = h[:, :count, :, :count], h[:, :count, :, count:], h[:, count:, :, count:]
    squares = np.zeros((1 + len(singlets.e), len(triplets.e)))
    sx, sy = (np.einsum("st,nia->nsita", np.eye(2) / np.sqrt(2), v) for v in singlets[1:])
    for spin in lib.PauliMatrices / np.sqrt(2):
        tx, ty = (np.einsum("st,nia->nsita", spin, v) for v in triplets[1:])
        ground = np.einsum("sita,nsita->n", ov, tx) + np.einsum("sita,nsita->n", ov.conj(), ty.conj())
        between = _between(sx, tx, oo, vv) + _between(sy, ty, oo, vv).conj()
        squares += abs(np.vstack([ground, between])) ** 2
    return np.sqrt(squares)


def _between(left, right, oo, vv):
    particles = np.einsum("msita,taub,nsiub->mn", left, vv, right, optimize=True)
    return particles - np.einsum("msita,ujsi,nujta->mn", left, oo, right, optimize=True)
