"""Each basis function as a blob of charge: where it sits and how hard it is."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from spamm_tdscf.basis.order import neighbours
from spamm_tdscf.basis.shells import Basis, Contraction
from spamm_tdscf.kernels.arrays import LEAF

CONTACT = 8.0  # bohr; atoms farther apart are not joined in the molecule's graph


def hardness(basis: Basis) -> np.ndarray:
    """Each function's self-repulsion in hartree, as that of a Gaussian charge of its mean square radius.

    It comes from the basis, so every element has one, and diffuse shells are soft.
    """
    by_kind = np.sqrt(3 / (np.pi * np.array([_mean_square_radius(kind) for kind in basis.kinds])))
    return by_kind[basis.shells.kind].repeat(np.diff(basis.shells.start))


def _mean_square_radius(kind: Contraction) -> float:
    p, c, power = np.add.outer(kind.exponents, kind.exponents), kind.coefficients[:, -1], kind.shape.top + 1.5
    return float(power * (c @ p ** -(power + 1) @ c) / (c @ p**-power @ c))


def leaf_sites(basis: Basis, hardness_scale: float = 1.0) -> np.ndarray:
    """(leaf, 4, LEAF) in float32: x, y, z and half the squared width of each function."""
    half_width = 0.5 / (hardness_scale * hardness(basis)) ** 2
    table = np.column_stack([basis.coordinates[basis.function_atom], half_width])
    table = np.pad(table, ((0, -len(table) % LEAF), (0, 0)), mode="edge")
    return np.ascontiguousarray(table.reshape(-1, LEAF, 4).swapaxes(1, 2), np.float32)


def smooth_modes(basis: Basis, count: int) -> np.ndarray:
    """Up to `count` slowest standing waves on the graph of atoms, a row of values by function for each.

    Along a chain, straight or bent, they are cos(k pi s). They are the graph Laplacian's lowest
    eigenvectors, without the constant one.
    """
    atoms = len(basis.coordinates)
    i, j = neighbours(basis.coordinates, CONTACT).T
    weights = (1 - np.linalg.norm(basis.coordinates[i] - basis.coordinates[j], axis=1) / CONTACT) ** 2
    graph = sparse.csc_array((weights, (i, j)), shape=(atoms, atoms))
    graph += graph.T
    laplacian = sparse.diags_array(graph.sum(0)) - graph
    factors = splu(sparse.csc_array(laplacian + 1e-7 * sparse.eye_array(atoms)))
    modes = np.random.default_rng(0).normal(size=(atoms, min(count + 3, atoms - 1)))
    for _ in range(12):
        modes = factors.solve(modes - modes.mean(0))
        modes = np.linalg.qr(modes - modes.mean(0))[0]
    modes = modes @ np.linalg.eigh(modes.T @ (laplacian @ modes))[1]
    return modes.T[:count, basis.function_atom]
