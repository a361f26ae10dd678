"""How much memory a job will take, and whether that fits."""

import math
from bisect import bisect_left
from collections.abc import Callable
from functools import partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from pyscf import gto
from scipy.spatial import KDTree

from spamm_tdscf.accuracy import Accuracy, allows_single
from spamm_tdscf.basis.sensitivity import NONMETALS
from spamm_tdscf.cli.request import Request
from spamm_tdscf.cli.selections import region_atoms
from spamm_tdscf.errors import InputError
from spamm_tdscf.fock.exchange.workspace import BLOCK_BYTES, build_bytes
from spamm_tdscf.kernels.integrals.shapes import HEADER
from spamm_tdscf.matrix.layout import band_bytes
from spamm_tdscf.matrix.stack import AT_ONCE
from spamm_tdscf.response.iteration import ROOM
from spamm_tdscf.response.solvers.roots import ROOM_PER_ROOT
from spamm_tdscf.response.subspace import COLLAPSE_PEAK
from spamm_tdscf.runtime import memory
from spamm_tdscf.runtime.threads import thread_count
from spamm_tdscf.scf import RHF
from spamm_tdscf.scf.environment import Environment

# What is alive, as counted in the runs that docs/benchmarks.md lists, with the gaps that the heap leaves.
BASELINE = 270e6  # bytes of Python, libraries and compiled kernels
PAIR_COPIES = 2  # the pair records, and what the Coulomb and exchange builds keep of them
GRID_BYTES = 0.8e6  # for each atom, at grid level 3
SURFACE_BYTES, CHARGE_BYTES = 0.2e6, 400  # for each atom in a solvent, and for each point charge
GROUND_MATRICES = 7  # in densities that are all float64: the ground state's peak
FIXED_MATRICES = 4  # the same for Z, F and P, and the factors of the operator and of its model
# For a column and a function of the kets: a vector to read and one to add to, on two sides.
LANE_BYTES = 4 * 64
PACKED = 0.4  # of an amplitude's bytes, in the subspace
TEST_WIDTH = 2.5  # the vectors of the test for missed roots are so many times as large as a root's
STEP_COPIES = 0.5  # of each followed root's step, which waits packed
FURTHER_STARTS = 3  # beyond the wanted roots, where those are tested
LEAN_SHARE = 0.5  # of the matrices' bytes: their estimate errs upwards, and a refusal must not

# How far matrices reach.
BOHR_PER_DECADE = (7.0, 19.0)  # how fast a density decays without and with conjugation
KOHN_SHAM_RANGE = 1.3  # smaller gaps make for slower decay
LEAF_WIDTH = 8.0  # bohr
TASK_RADIUS = 22.0  # bohr; an exchange task's atoms, and those that overlap them
SCATTER = 450  # functions; more neighbours than this lie in space, and are spread over ever more leaves
SURROUNDINGS = 100  # atoms over which a site's vector spreads, beyond twice the site's own
BOND = 3.2  # bohr; a carbon's bonds and no more
RECORD_TERMS = 4.9  # a record grows by about this factor with each unit of angular momentum
SAMPLES = 400
MOST_RANKS = 4096  # that are ever advised


class _Sizes(NamedTuple):
    """In bytes."""

    ground: float  # the ground state's density
    transition: float  # a transition density over the AOs
    panel: float  # one exchange task's rows of that
    amplitude: float
    lanes: float  # what one thread holds of a transition density, for a batch of exchange kets


def check_fit(mf: RHF, request: Request, ranks: int = 1) -> float:
    """A rank's estimated peak in bytes, unless even a run that saves memory would take too much."""
    mol = mf.mol
    job = mol, mf._thresholds(1.0), request.nstates, request.functional != "hf"
    atoms = region_atoms(mol, request.atoms)
    channels, holes = 1 if request.tda else 2, len(atoms) / mol.natm if atoms else 1.0
    roots = partial(estimate, *job, channels=channels, environment=mf.environment)

    def sized(ranks: int, lean: bool = False) -> float:
        """A region's roots are then followed with all holes, and untested. They need not fill those."""
        followed = roots(test_width=0, ranks=ranks) if atoms and not (lean or request.edge) else 0
        return max(roots(holes=holes, ranks=ranks, lean=lean), followed)

    return _fitted(sized, ranks, request, "fewer states, a smaller basis")


def check_spectrum_fit(mf: RHF, request: Request, ranks: int = 1) -> float:
    """The same with a full subspace, which a spectrum may not need."""
    from spamm_tdscf.response.solvers.damped.solver import BLOCK, FEWEST_VECTORS, MOST_VECTORS

    mol, accuracy, kohn_sham = mf.mol, mf._thresholds(1.0), request.functional != "hf"
    holes = len(atoms) / mol.natm if (atoms := region_atoms(mol, request.atoms)) else 1.0
    roots = BLOCK // 2  # the solver's steps take as much as following so many
    rest = partial(estimate, mol, accuracy, roots, kohn_sham, holes=holes, environment=mf.environment)
    vector = COLLAPSE_PEAK * 4 * PACKED * holes * _sizes(mol, accuracy.tau_mtx, kohn_sham).amplitude

    def sized(ranks: int, lean: bool = False) -> float:
        return rest(ranks=ranks, lean=lean) + (FEWEST_VECTORS if lean else MOST_VECTORS) * vector / ranks

    return _fitted(sized, ranks, request, "a region, a smaller basis")


def check_excitons_fit(mf: RHF, request: Request, site_sizes: list[int], ranks: int = 1) -> float:
    """The local vectors together take as much as a few roots of the whole system. Their tests are local."""
    mol, reached = mf.mol, (min(2 * size + SURROUNDINGS, mf.mol.natm) for size in site_sizes)
    roots = math.ceil(request.nstates * sum(reached) / mol.natm)
    job = mol, mf._thresholds(1.0), roots, request.functional != "hf"
    sized = partial(
        estimate, *job, channels=1 if request.tda else 2, test_width=0, environment=mf.environment
    )
    return _fitted(sized, ranks, request, "fewer sites or states, a smaller basis")


def _fitted(sized: Callable[..., float], ranks: int, request: Request, savings: str) -> float:
    limit = request.max_memory * 1e9 if request.max_memory else memory.available()
    if (needed := sized(ranks=ranks)) > limit and (least := sized(ranks=ranks, lean=True)) > limit:
        bound = (
            f"--max-memory is {limit / 1e9:g} GB"
            if request.max_memory
            else f"{limit / 1e9:.2f} GB are available, since {memory.room().bound}"
        )
        each = f" on each of its {ranks} ranks" * (ranks > 1)
        raise InputError(
            f"the job needs about {least / 1e9:.2f} GB of memory{each}, but {bound}; {savings} or "
            f"--accuracy loose need less, and a larger --max-memory lets it try. "
            f"{_ranks_advice(sized, ranks, limit)}"
        )
    return min(needed, limit)


def _ranks_advice(sized: Callable[..., float], ranks: int, limit: float) -> str:
    more = range(ranks + 1, MOST_RANKS)
    fitting = bisect_left(more, True, key=lambda count: sized(ranks=count) <= limit)
    if fitting == len(more):
        return "More MPI ranks would not be enough"
    return f"It would fit on {more[fitting]} MPI ranks with that much each"


def estimate(
    mol: gto.Mole,
    accuracy: Accuracy,
    states: int = 1,
    kohn_sham: bool = False,
    *,
    channels: int = 2,
    holes: float = 1.0,
    test_width: float = TEST_WIDTH,
    lean: bool = False,
    ranks: int = 1,
    environment: Environment | None = None,
) -> float:
    """A rank's peak in bytes, from counts of neighbours around a bounded sample of atoms.

    `holes` is a region's share of the occupied orbitals. A `lean` run is one that is short of memory.
    """
    sizes = _sizes(mol, accuracy.tau_mtx, kohn_sham)
    grid = GRID_BYTES * 1.6 ** (accuracy.grid_level - 3) * mol.natm if kohn_sham else 0
    followed = states + max(states // 3, FURTHER_STARTS) * bool(test_width)
    space = 2 * followed + ROOM // 2 if lean else ROOM_PER_ROOT * states + test_width * ROOM
    duals = 2 * PACKED * space + STEP_COPIES * followed + min(followed, AT_ONCE)  # vectors have images
    block = (
        1
        if lean
        else np.clip(BLOCK_BYTES // build_bytes(sizes.transition, threads=2, sharers=1), 1, followed)
    )
    kept = FIXED_MATRICES * sizes.ground + duals * channels * holes * sizes.amplitude
    build = build_bytes(sizes.transition, sizes.panel, sharers=ranks) + thread_count() * sizes.lanes
    response = kept / ranks + block * build
    always = BASELINE + (PAIR_COPIES * _pair_bytes(mol, accuracy.tau_pair) + grid) / ranks
    if environment and environment.solvent:
        always += SURFACE_BYTES * mol.natm
    if environment and environment.point_charges:
        always += CHARGE_BYTES * len(environment.point_charges.charges)
    return float(always + (LEAN_SHARE if lean else 1) * max(GROUND_MATRICES * sizes.ground / ranks, response))


def _sizes(mol: gto.Mole, tau: float, kohn_sham: bool) -> _Sizes:
    """Each row of a density holds the functions within the distance at which it decays to tau."""
    positions, functions = mol.atom_coords(), np.diff(mol.aoslice_by_atom()[:, 2:]).ravel().astype(float)
    numbers, tree = np.array([gto.charge(element) for element in mol.elements]), KDTree(positions)
    bonds, sample = tree.query_pairs(BOND, output_type="ndarray"), KDTree(positions[_sample(mol.natm)])
    conjugated, size = _conjugated_share(numbers, bonds), functions.sum()
    per_decade = np.interp(conjugated, (0, 1), BOHR_PER_DECADE) * (KOHN_SHAM_RANGE if kohn_sham else 1)
    reach = LEAF_WIDTH + per_decade * max(-math.log10(tau) - 1, 1)
    width, task = sample.count_neighbors(tree, [reach, TASK_RADIUS], weights=(None, functions)) / sample.n
    task = min(task**2 / SCATTER, size)
    precision = 0.5 if allows_single(tau) else 1.0
    transition, panel, amplitude = (precision * band_bytes(n, width) for n in (size, task, mol.nelectron / 2))
    lanes = LANE_BYTES * width * 2 * max(np.diff(mol.ao_loc_nr()) // mol._bas[:, gto.NCTR_OF])
    return _Sizes(band_bytes(size, width), transition, panel, amplitude, lanes)


def _conjugated_share(numbers: np.ndarray, bonds: np.ndarray) -> float:
    """Of the atoms other than hydrogen: unsaturated carbons with such a neighbour, and all metals."""
    unsaturated = (numbers == 6) & (np.bincount(bonds.ravel(), minlength=len(numbers)) < 4)
    conjugated = np.unique(bonds[unsaturated[bonds].all(axis=1)])
    metals = ~np.isin(numbers, NONMETALS)
    return float((len(conjugated) + metals.sum()) / max((numbers > 1).sum(), 1))


def _pair_bytes(mol: gto.Mole, cutoff: float) -> float:
    """The Hermite records of all pairs of primitives whose Gaussian prefactor is above the cutoff."""
    elements, positions = np.array([label for label, _ in mol._atom]), mol.atom_coords()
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
