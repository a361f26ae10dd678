"""Gradients of the one-electron matrices' products with a symmetric matrix, as (atom, axis) in our order."""

from itertools import combinations_with_replacement

import numpy as np

from spamm_tdscf.basis.one_electron import ecp_neighbourhoods
from spamm_tdscf.basis.pairs import CHUNK, near_shells, own_atoms
from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.kernels.derivatives.one_electron import one_electron_slopes
from spamm_tdscf.kernels.integrals.shapes import monomials
from spamm_tdscf.matrix import SpammMatrix
from spamm_tdscf.matrix.access.pattern import Pattern
from spamm_tdscf.runtime import ledger, ranks
from spamm_tdscf.runtime.threads import for_each

HEADROOM = 1e4  # for a primitive pair's polynomial factors and derivatives


def by_atom(basis: Basis, atoms: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Adds up `slopes` (..., axis) on their `atoms` (...)."""
    rows, count = slopes.reshape(-1, 3), len(basis.coordinates)
    return np.column_stack([np.bincount(atoms.ravel(), x, count) for x in rows.T]).astype(float)


def overlap_gradient(basis: Basis, matrix: SpammMatrix, cutoff: float) -> np.ndarray:
    return _two_centres(basis, matrix, cutoff, kinetic=False)


def kinetic_gradient(basis: Basis, matrix: SpammMatrix, cutoff: float) -> np.ndarray:
    return _two_centres(basis, matrix, cutoff, kinetic=True)


def ecp_gradient(basis: Basis, matrix: SpammMatrix, cutoff: float) -> np.ndarray:
    """Each rank takes its own rows, around every potential that reaches them."""
    gradient, ours = np.zeros((len(basis.coordinates), 3)), np.argsort(basis.atom_order)
    if not len(basis.mol._ecpbas):
        return gradient
    rows = matrix.to_sparse()
    for centre, part, functions in ecp_neighbourhoods(basis, cutoff, basis.atom_order):
        if (block := rows[functions][:, functions]).nnz:
            slopes = -2 * np.einsum("xij,ij->ix", part.intor("ECPscalar_ipnuc", comp=3), block.toarray())
            np.add.at(gradient, basis.function_atom[functions], slopes)
            gradient[ours[centre]] -= slopes.sum(0)
    return ranks.current().sum(gradient)


def _two_centres(basis: Basis, matrix: SpammMatrix, cutoff: float, kinetic: bool) -> np.ndarray:
    near = near_shells(basis, cutoff, own_atoms(basis))[:, :2]
    near = near[np.not_equal(*basis.shells.atom[near].T)]
    ledger.count("one_electron_pairs", len(near))
    pattern, shapes = Pattern.of_blocks(basis.shells.start, near), basis.shells.shape[near]
    values, decay, tasks = pattern.values(matrix), np.log(HEADROOM / cutoff), []
    for i, j in combinations_with_replacement(range(len(basis.shapes)), 2):
        members = np.flatnonzero((shapes[:, 0] == i) & (shapes[:, 1] == j))
        functions = monomials(basis.shapes[i]), monomials(basis.shapes[j])
        tasks += [(members[first : first + CHUNK], *functions) for first in range(0, len(members), CHUNK)]
    slopes = np.zeros((len(near), 3))

    def fill(task: tuple) -> None:
        members, first, second = task
        out = np.zeros((len(members), 3))
        one_electron_slopes(
            kinetic, basis.shells, near[members], first, second, pattern.index, values, decay, out
        )
        slopes[members] = out

    for_each(fill, tasks)
    first, second = basis.shells.atom[near].T
    return ranks.current().sum(by_atom(basis, first, slopes) - by_atom(basis, second, slopes))
