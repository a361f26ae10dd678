"""Each basis function as a blob of charge: where it sits and how hard it is."""

import numpy as np
from pyscf import gto
from scipy import sparse
from scipy.linalg import eigh

from spamm_tdscf.basis.order import neighbours
from spamm_tdscf.basis.shells import Basis, Contraction
from spamm_tdscf.matrix.sites import Sites

CONTACT = 8.0  # bohr; atoms farther apart are not joined in the molecule's graph
COARSEST = 64  # groups of atoms, on which waves are found directly
SWEEPS, DAMPING = 20, 0.7  # of Jacobi's smoothing, after each halving of the groups


def hardness(basis: Basis) -> np.ndarray:
    """Each function's self-repulsion in hartree, as that of a Gaussian charge of its mean square radius.

    It comes from the basis, so every element has one, and diffuse shells are soft.
    """
    by_kind = np.sqrt(3 / (np.pi * np.array([_mean_square_radius(kind) for kind in basis.kinds])))
    return by_kind[basis.shells.kind].repeat(np.diff(basis.shells.start))


def _mean_square_radius(kind: Contraction) -> float:
    p, c, power = np.add.outer(kind.exponents, kind.exponents), kind.coefficients[:, -1], kind.shape.top + 1.5
    return float(power * (c @ p ** -(power + 1) @ c) / (c @ p**-power @ c))


def function_sites(basis: Basis, hardness_scale: float = 1.0, lift: float = 0.0) -> Sites:
    """A function with an angular node is lifted away from the spherical ones, the further the wider it is."""
    widths = 0.5 / hardness(basis) ** 2
    lifts = lift * np.cbrt(widths) * (_momenta(basis) > 0)
    return Sites(basis.coordinates[basis.function_atom], widths / hardness_scale**2, lifts)


def _momenta(basis: Basis) -> np.ndarray:
    """Each function's angular momentum, which differs within a fused shell."""
    mol = basis.mol
    return mol._bas[:, gto.ANG_OF].repeat(np.diff(mol.ao_loc))[basis.order]


def smooth_modes(basis: Basis, count: int) -> np.ndarray:
    """Up to `count` slowest standing waves on the graph of atoms, a row of values by function for each.

    Along a chain, straight or bent, they are cos(k pi s). They are the graph Laplacian's lowest
    eigenvectors, without the constant one, found on a few groups of atoms and refined by multigrid.
    """
    atoms = len(basis.coordinates)
    i, j = neighbours(basis.coordinates, CONTACT).T
    weights = (1 - np.linalg.norm(basis.coordinates[i] - basis.coordinates[j], axis=1) / CONTACT) ** 2
    graph = sparse.csr_array((weights, (i, j)), shape=(atoms, atoms))
    graph += graph.T
    laplacian = sparse.diags_array(graph.sum(0)) - graph
    modes = None
    for starts in (s for s in basis.levels if len(s) > min(max(COARSEST, 4 * count), atoms)):
        sizes = np.diff(starts)
        groups = sparse.csr_array((np.ones(atoms), (np.arange(atoms), np.arange(len(sizes)).repeat(sizes))))
        coarse = groups.T @ laplacian @ groups
        if modes is None:
            values = eigh(coarse.toarray(), np.diag(sizes))[1][:, 1 : count + 1]
        else:
            values, stiffness = modes[starts[:-1]], coarse.diagonal()[:, None] + 1e-9
            for _ in range(SWEEPS):
                values -= DAMPING * (coarse @ values) / stiffness
        modes = groups @ values
    assert modes is not None
    return modes.T[:, basis.function_atom]
