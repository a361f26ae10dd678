"""The exciton Hamiltonian by dense algebra on PySCF's A and B."""

from typing import NamedTuple

import dense
import numpy as np
from scipy.linalg import sqrtm


class DenseModel(NamedTuple):
    hamiltonian: np.ndarray
    e: np.ndarray
    shares: np.ndarray
    densities: np.ndarray  # of each site's states over the AOs, for both spins, with the hole's index first


def model(mf, sites, nstates=1, tda=False, matrices=None):
    a, b = matrices or dense.matrices(mf)
    o, v = (mf.mo_coeff[:, chosen] for chosen in (mf.mo_occ > 0, mf.mo_occ == 0))
    loewdin, slices, xs, ys = sqrtm(mf.get_ovlp()).real @ o, mf.mol.aoslice_by_atom()[:, 2:], [], []
    for atoms in sites:
        part = loewdin[np.concatenate([np.arange(*slices[atom]) for atom in atoms])]
        weights, holes = np.linalg.eigh(part.T @ part)
        holes = holes[:, weights > 0.5]
        blocks = (np.einsum("ik,iajb,jl->kalb", holes, m, holes, optimize=True) for m in (a, b))
        own = dense.solve(*blocks, nstates, tda)
        xs, ys = [*xs, *(holes @ own.x)], [*ys, *(holes @ own.y)]
    roots = dense.solve(a, b, min(20 * len(xs), a.shape[0] * a.shape[1]), tda)
    overlaps = np.einsum("sia,kia->sk", xs, roots.x) - np.einsum("sia,kia->sk", ys, roots.y)
    chosen = np.sort(np.argsort(-np.square(overlaps).sum(0))[: len(xs)])
    left, _, right = np.linalg.svd(overlaps[:, chosen])
    turn = left @ right
    x, y = (o @ np.tensordot(turn, part[chosen], 1) @ v.T for part in (roots.x, roots.y))
    shares = (turn @ overlaps[:, chosen].T).diagonal() ** 2
    e = roots.e[chosen]
    return DenseModel(turn * e @ turn.T, e, shares, np.sqrt(2) * (x + y.swapaxes(1, 2)))
