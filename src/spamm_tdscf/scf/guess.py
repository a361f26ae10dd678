"""Superposed atomic densities, from a radial X-alpha calculation for each kind of atom in its own basis."""

from typing import NamedTuple

import numpy as np
from pyscf import gto
from pyscf.data.elements import NRSRHF_CONFIGURATION
from scipy import sparse

from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.matrix import SpammMatrix

CORE_ORDER = (0, 0, 1, 0, 1, 2, 0, 1, 2, 3, 0, 1, 2)  # l of the shells, as core potentials replace them
STEP = 0.08  # of the logarithmic grid
RADII = np.exp(np.arange(-11, 4, STEP))  # from inside a heavy atom's 1s shell to beyond diffuse functions
VOLUMES = STEP * RADII**3  # r^2 dr
ALPHA = 0.75  # X-alpha imitates Hartree-Fock for light atoms at about this value
CYCLES, MIXING = 20, 0.4  # damped enough for open shells; a guess needs no test of convergence
DEPENDENT = 1e-8  # combinations with a smaller overlap eigenvalue would only magnify rounding errors
TIETZ = 0.6  # per bohr and cube root of the charge, in Tietz's form of the Thomas-Fermi potential


class Channel(NamedTuple):
    """The atom's functions of one l, made orthonormal, and the occupations of its orbitals."""

    first: np.ndarray  # the index of each contraction's first function
    size: int  # 2 l + 1
    orthonormal: np.ndarray
    values: np.ndarray
    core: np.ndarray
    occupations: np.ndarray


def atomic_densities(basis: Basis) -> SpammMatrix:
    """One spin's density over the AOs, of neutral spherical atoms."""
    mol, known, blocks = basis.mol, {}, []
    charges = mol.atom_charges()
    for atom, (first, last, _, _) in enumerate(mol.aoslice_by_atom()):
        key = charges[atom], mol._bas[first:last, gto.ANG_OF :].tobytes()
        if key not in known:
            known[key] = sparse.coo_array(atomic_density(mol, atom, slice(first, last)))
        blocks.append(known[key])
    return basis.from_pyscf(sparse.block_diag(blocks))


def atomic_density(mol: gto.Mole, atom: int, shells: slice) -> np.ndarray:
    alone = mol.copy(deep=False)
    alone._bas, alone._env = mol._bas[shells], mol._env.copy()  # PySCF notes the number of shells in it
    potentials = mol._ecpbas.reshape(-1, gto.BAS_SLOTS)  # an empty table loses its shape when it is stored
    alone._ecpbas = potentials[potentials[:, gto.ATOM_OF] == atom]
    if not (charge := mol.atom_charge(atom)):
        return np.zeros((alone.nao_nr(),) * 2)
    overlap, core = alone.intor("int1e_ovlp_sph"), alone.intor("int1e_kin_sph")
    if len(alone._ecpbas):
        core += alone.intor("ECPscalar_sph")
    channels = [
        _channel(alone, ell, electrons, overlap, core)
        for ell, electrons in enumerate(_electrons(gto.charge(mol.atom_pure_symbol(atom)), charge))
        if electrons and ell in alone._bas[:, gto.ANG_OF]
    ]
    density = np.zeros_like(overlap)
    for channel, orbitals in zip(channels, _orbitals(channels, charge)):
        orbitals = channel.orthonormal @ orbitals
        block = orbitals * channel.occupations @ orbitals.T / (2 * channel.size)
        for m in range(channel.size):
            density[np.ix_(channel.first + m, channel.first + m)] = block
    return alone.cart2sph_coeff() @ density @ alone.cart2sph_coeff().T if mol.cart else density


def orthonormal_combinations(overlap: np.ndarray) -> np.ndarray:
    """Of one atom's functions, as columns."""
    weights, vectors = np.linalg.eigh(overlap)
    return vectors[:, weights > DEPENDENT] / np.sqrt(weights[weights > DEPENDENT])


def _electrons(element: int, charge: int) -> list[int]:
    """The s, p, d and f electrons outside the core potential."""
    electrons, core = list(NRSRHF_CONFIGURATION[element]), element - charge
    for ell in CORE_ORDER:
        taken = min(core, 4 * ell + 2, electrons[ell])
        electrons[ell], core = electrons[ell] - taken, core - taken
    return electrons


def _channel(atom: gto.Mole, ell: int, electrons: int, overlap: np.ndarray, core: np.ndarray) -> Channel:
    size, starts = 2 * ell + 1, atom.ao_loc_nr(cart=False)
    shells = np.flatnonzero(atom._bas[:, gto.ANG_OF] == ell)
    first = np.concatenate([np.arange(starts[s], starts[s + 1], size) for s in shells])
    radial = [np.exp(-np.outer(RADII**2, atom.bas_exp(s))) @ atom._libcint_ctr_coeff(s) for s in shells]
    orthonormal = orthonormal_combinations(overlap[np.ix_(first, first)])
    values = RADII[:, None] ** ell * np.hstack(radial) @ orthonormal
    occupations = np.clip(electrons - 2 * size * np.arange(orthonormal.shape[1]), 0, 2 * size)
    core = orthonormal.T @ core[np.ix_(first, first)] @ orthonormal
    return Channel(first, size, orthonormal, values, core, occupations)


def _orbitals(channels: list[Channel], charge: int) -> list[np.ndarray]:
    potential = -(1 + (charge - 1) / (1 + TIETZ * charge ** (1 / 3) * RADII) ** 2) / RADII
    for _ in range(CYCLES):
        orbitals = [
            np.linalg.eigh(c.core + c.values.T * (VOLUMES * potential) @ c.values)[1] for c in channels
        ]
        rho = sum(((c.values @ x) ** 2 @ c.occupations for c, x in zip(channels, orbitals)), 0 * RADII)
        shell = rho * VOLUMES
        hartree = shell.cumsum() / RADII + (shell / RADII)[::-1].cumsum()[::-1] - shell / RADII
        exchange = 1.5 * ALPHA * np.cbrt(3 * rho / (4 * np.pi**2))
        potential += MIXING * (hartree - exchange - charge / RADII - potential)
    return orbitals
