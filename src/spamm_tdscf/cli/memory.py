"""How much memory a job will take, and whether that fits."""

import math
from itertools import combinations_with_replacement

import numpy as np
from pyscf import gto
from scipy.spatial import KDTree

from spamm_tdscf.accuracy import Accuracy, resolve_accuracy
from spamm_tdscf.cli.request import Request
from spamm_tdscf.errors import InputError
from spamm_tdscf.kernels.integrals.shapes import HEADER
from spamm_tdscf.matrix.layout import band_bytes
from spamm_tdscf.runtime.memory import available

# The model's constants, fitted to measured peaks.
BASELINE = 300e6  # bytes of Python, libraries and compiled kernels
MATRICES = 24  # the peak in units of one float64 density, whatever the number of states
MATRICES_PER_STATE = 31  # Davidson's vectors, their images and the model's work
PAIR_COPIES = 8  # the pair records, and what the Coulomb and exchange builds make of them
BOHR_PER_DECADE = (7.0, 19.0)  # how fast a density decays without and with conjugation
KOHN_SHAM_RANGE = 1.3  # smaller gaps make for slower decay
LEAF_WIDTH = 8.0  # bohr
RECORD_TERMS = 4.9  # a record grows by about this factor with each unit of angular momentum
GRID_BYTES = 1.5e6  # for each atom, at grid level 3
SAMPLES = 400


def check_fit(mol: gto.Mole, request: Request) -> float:
    """The estimated peak in bytes, unless it is more than the job may take."""
    needed = estimate(
        mol, resolve_accuracy(request.thresholds()), request.nstates, request.functional != "hf"
    )
    limit = request.max_memory * 1e9 if request.max_memory else available()
    if needed > limit:
        bound = (
            f"--max-memory is {limit / 1e9:g} GB"
            if request.max_memory
            else f"{limit / 1e9:.1f} GB are available"
        )
        raise InputError(
            f"the job needs about {needed / 1e9:.2f} GB of memory, but {bound}; fewer states, a smaller "
            "basis or --accuracy loose need less, and a larger --max-memory lets it try"
        )
    return needed


def estimate(mol: gto.Mole, accuracy: Accuracy, states: int = 1, kohn_sham: bool = False) -> float:
    """The peak in bytes, from counts of neighbours around a bounded sample of atoms."""
    matrices = MATRICES + MATRICES_PER_STATE * states
    grid = GRID_BYTES * 1.6 ** (accuracy.grid_level - 3) * mol.natm if kohn_sham else 0
    pairs = PAIR_COPIES * _pair_bytes(mol, accuracy.tau_pair)
    return BASELINE + matrices * _matrix_bytes(mol, accuracy.tau_mtx, kohn_sham) + pairs + grid


def _matrix_bytes(mol: gto.Mole, tau: float, kohn_sham: bool) -> float:
    """A density's leaves: each row holds the functions within the distance at which it decays to tau."""
    positions, functions = mol.atom_coords(), np.diff(mol.aoslice_by_atom()[:, 2:]).ravel().astype(float)
    tree, sample = KDTree(positions), _sample(mol.natm)
    per_decade = np.interp(_conjugated_share(mol, tree), (0, 1), BOHR_PER_DECADE)
    reach = LEAF_WIDTH + per_decade * (KOHN_SHAM_RANGE if kohn_sham else 1) * max(-math.log10(tau) - 1, 1)
    within = KDTree(positions[sample]).count_neighbors(tree, reach, weights=(None, functions)) / len(sample)
    return band_bytes(functions.sum(), within)


def _conjugated_share(mol: gto.Mole, tree: KDTree) -> float:
    """Of the atoms other than hydrogen: unsaturated carbons with such a neighbour, and all metals."""
    numbers = np.array([gto.charge(element) for element in mol.elements])
    bonds = tree.query_pairs(3.2, output_type="ndarray")  # bohr; a carbon's bonds and no more
    unsaturated = (numbers == 6) & (np.bincount(bonds.ravel(), minlength=mol.natm) < 4)
    conjugated = np.unique(bonds[unsaturated[bonds].all(axis=1)])
    metals = ~np.isin(numbers, (1, 2, 6, 7, 8, 9, 10, 15, 16, 17, 18, 35, 53))
    return float((len(conjugated) + metals.sum()) / max((numbers > 1).sum(), 1))


def _pair_bytes(mol: gto.Mole, cutoff: float) -> float:
    """The Hermite records of all pairs of primitives whose Gaussian prefactor is above the cutoff."""
    elements, positions = np.array(mol.elements), mol.atom_coords()
    kinds = []
    for element in np.unique(elements):
        atoms = np.flatnonzero(elements == element)
        kinds.append((positions[atoms], *_primitives(mol, atoms[0])))
    total = 0.0
    for first, second in combinations_with_replacement(kinds, 2):
        (own, alpha, ell), (other, beta, other_ell) = first, second
        reach = np.sqrt(max(-math.log(cutoff), 1.0) * np.add.outer(1 / alpha, 1 / beta))
        radii, sample = np.linspace(0, reach.max(), 32), _sample(len(own))
        pairs = KDTree(own[sample]).count_neighbors(KDTree(other), radii) * len(own) / len(sample)
        numbers = HEADER + RECORD_TERMS ** np.add.outer(ell, other_ell)
        total += 8 * (np.interp(reach, radii, pairs) * numbers).sum() / (2 if first is second else 1)
    return total


def _primitives(mol: gto.Mole, atom: int) -> tuple[np.ndarray, np.ndarray]:
    """The exponent and angular momentum of each, once for every contraction that it is part of."""
    shells = mol.atom_shell_ids(atom)
    exponents = [mol.bas_exp(s).repeat(np.count_nonzero(mol.bas_ctr_coeff(s), axis=1)) for s in shells]
    momenta = np.repeat([mol.bas_angular(s) for s in shells], [len(part) for part in exponents])
    return np.concatenate(exponents), momenta


def _sample(count: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(count)[:SAMPLES]
