"""Sparse one-electron matrices. Only shell pairs that may contribute more than `cutoff` are visited."""

from collections.abc import Iterator
from itertools import combinations_with_replacement

import numpy as np
from pyscf import gto
from scipy import sparse
from scipy.spatial import KDTree

from spamm_tdscf.basis.pairs import CHUNK, near_shells, own_atoms
from spamm_tdscf.basis.shells import Basis, softest_exponents
from spamm_tdscf.kernels.integrals.one_electron import (
    ANGULAR,
    DIPOLE,
    GRADIENT,
    KINETIC,
    OVERLAP,
    fill_one_electron,
)
from spamm_tdscf.kernels.integrals.shapes import monomials
from spamm_tdscf.matrix import SpammMatrix
from spamm_tdscf.matrix.access.pattern import Pattern
from spamm_tdscf.matrix.summed import summed_sparse
from spamm_tdscf.runtime.ledger import count
from spamm_tdscf.runtime.threads import for_each


def overlap(basis: Basis, cutoff: float) -> SpammMatrix:
    return _integrals(basis, cutoff, OVERLAP)[0]


def kinetic(basis: Basis, cutoff: float) -> SpammMatrix:
    return _integrals(basis, cutoff, KINETIC)[0]


def dipole(basis: Basis, cutoff: float) -> list[SpammMatrix]:
    """The matrices of x, y and z, measured from `basis.origin`."""
    return _integrals(basis, cutoff, DIPOLE)


def gradient(basis: Basis, cutoff: float) -> list[SpammMatrix]:
    """The antisymmetric matrices of d/dx, d/dy and d/dz."""
    return _integrals(basis, cutoff, GRADIENT)


def angular_momentum(basis: Basis, cutoff: float) -> list[SpammMatrix]:
    """The antisymmetric matrices of r x nabla, which is i L, about `basis.origin`."""
    return _integrals(basis, cutoff, ANGULAR)


def ecp(basis: Basis, cutoff: float) -> SpammMatrix:
    """The scalar effective core potentials: for each, PySCF's block over the shells that reach it."""
    mol, shape = basis.mol, (basis.size, basis.size)
    if not len(mol._ecpbas):
        return SpammMatrix.zeros(shape)
    blocks = [(np.empty(0), *np.empty((2, 0), int))]
    for _, part, functions in ecp_neighbourhoods(basis, cutoff, basis.atom_order[own_atoms(basis)]):
        block = part.intor("ECPscalar")
        rows, cols = np.nonzero(abs(block) > cutoff / 100)
        blocks.append((block[rows, cols], functions[rows], functions[cols]))
        count("ecp_elements", block.size)
    values, rows, cols = map(np.concatenate, zip(*blocks))
    return summed_sparse(sparse.csr_array((values, (rows, cols)), shape=shape))


def ecp_neighbourhoods(
    basis: Basis, cutoff: float, centres: np.ndarray
) -> Iterator[tuple[int, gto.Mole, np.ndarray]]:
    """Each ECP among PySCF's atoms `centres`, alone with the shells that reach it; and their functions."""
    mol = basis.mol
    coordinates, slices, first_function = mol.atom_coords(), mol.aoslice_by_atom(), mol.ao_loc_nr()
    softest, atoms, ours = softest_exponents(mol), KDTree(coordinates), np.argsort(basis.order)
    part = mol.copy(deep=False)
    part._env = mol._env.copy()  # PySCF notes the number of shells in it
    for centre in np.intersect1d(mol._ecpbas[:, gto.ATOM_OF], centres):
        part._ecpbas = mol._ecpbas[mol._ecpbas[:, gto.ATOM_OF] == centre]
        terms = part._ecpbas[:, [gto.PTR_EXP, gto.NPRIM_OF]]
        width = 1 / min(mol._env[first : first + number].min() for first, number in terms)
        decay = max(-np.log(cutoff), 0.0) + 12  # room for large coefficients and powers of r
        near = atoms.query_ball_point(coordinates[centre], np.sqrt(decay * (width + 1 / softest.min())))
        shells = np.concatenate([np.arange(*slices[atom, :2]) for atom in sorted(near)])
        apart = ((coordinates[mol._bas[shells, gto.ATOM_OF]] - coordinates[centre]) ** 2).sum(1)
        shells = shells[apart <= decay * (width + 1 / softest[shells])]
        if len(shells):
            part._bas = mol._bas[shells]
            functions = ours[np.concatenate([np.arange(*first_function[s : s + 2]) for s in shells])]
            yield centre, part, functions


def _integrals(basis: Basis, cutoff: float, operator: int) -> list[SpammMatrix]:
    near = near_shells(basis, cutoff, own_atoms(basis))
    count("one_electron_pairs", len(near))
    pattern, shapes = Pattern.of_blocks(basis.shells.start, near), basis.shells.shape[near[:, :2]]
    values = pattern.zeros(stack=[1 if operator in (OVERLAP, KINETIC) else 3])
    tasks = []
    for i, j in combinations_with_replacement(range(len(basis.shapes)), 2):
        pairs = near[(shapes[:, 0] == i) & (shapes[:, 1] == j)]
        functions = monomials(basis.shapes[i]), monomials(basis.shapes[j])
        tasks += [(pairs[first : first + CHUNK], *functions) for first in range(0, len(pairs), CHUNK)]
    for_each(lambda task: fill_one_electron(operator, basis.shells, *task, pattern.index, values), tasks)
    return [pattern.matrix(part, cutoff) for part in values]
