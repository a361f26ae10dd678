"""From a finished solution to the Hamiltonian and its sites' properties, with their signs fixed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from spamm_tdscf.basis.one_electron import overlap
from spamm_tdscf.matrix import products
from spamm_tdscf.matrix.triples import sandwich
from spamm_tdscf.response.analysis.properties import Properties
from spamm_tdscf.response.duals import Dual, merge, mix
from spamm_tdscf.response.excitons.phases import aligned_signs, degenerate_sets, leading_rotation
from spamm_tdscf.response.excitons.solution import Solution
from spamm_tdscf.response.orbitals import Orbitals
from spamm_tdscf.response.progress import promised

FAINT = 0.003  # the weight of what marks a state whose transition charges vanish by symmetry


class Outcome(NamedTuple):
    """Its states are in the order of the sites, and atoms in PySCF's."""

    hamiltonian: np.ndarray
    hamiltonian_errors: np.ndarray
    errors: np.ndarray  # these two are of the excitons
    converged: np.ndarray
    site_shares: np.ndarray
    site_centres: np.ndarray
    site_dipoles: np.ndarray
    site_momenta: np.ndarray  # (2, state, 3): of nabla, and of r x nabla
    transition_charges: np.ndarray


def outcome_of(solution: Solution, vectors: list[Dual]) -> Outcome:
    """`vectors` are the solution's basis."""
    orbitals, problem, wanted = solution.operator.orbitals, solution.problem, solution.method.wanted
    charges, count = transition_charges(orbitals, vectors), len(vectors)
    turn = _convention(solution, vectors, charges)
    own = [slice(k - k % wanted, k - k % wanted + wanted) for k in range(count)]
    turned = [mix([row[site]] * len(vectors[0]), vectors[site]) for row, site in zip(turn, own)]
    properties, errors = Properties(orbitals, turned, True), solution.errors()
    is_kept = errors <= solution.promise()
    positions, centres = orbitals.ground.basis.mol.atom_coords(), []
    for state in range(count):
        atoms = list(solution.sites[state // wanted])
        centres.append(np.average(positions[atoms], 0, np.add(*properties.exciton(state)[:2])[atoms]))
    hamiltonian = turn @ problem.hamiltonian @ turn.T
    return Outcome(
        (hamiltonian + hamiltonian.T) / 2,
        turn**2 @ (errors[count:].reshape(count, count) + _mixing_errors(solution)) @ turn.T**2,
        errors[:count],
        is_kept[:count] & is_kept[count:].all() & solution.is_settled,
        np.minimum((turn @ problem.overlaps @ turn.T).diagonal() ** 2, 1.0),
        np.array(centres),
        properties.transition_dipoles,
        properties.transition_momenta,
        turn @ charges,
    )


def _mixing_errors(solution: Solution) -> np.ndarray:
    """The errors of a site's own states turn its vectors among themselves, and leave the excitons alone."""
    sizes = (np.sqrt(solution.states[number].errors) for number in range(len(solution.sites)))
    return block_diag(*(np.outer(own, own) - np.diag(own**2) for own in sizes))


def transition_charges(orbitals: Orbitals, vectors: Sequence[Dual]) -> np.ndarray:
    """(state, atom): Mulliken's, of both spins, with the sign of the transition density."""
    ground, basis = orbitals.ground, orbitals.ground.basis
    z, s = (m.astype(orbitals.dtype) for m in (ground.inverse_root, overlap(basis, ground.accuracy.tau_pair)))
    charges = []
    for dual in vectors:
        v = merge(tuple(map(orbitals.over_functions, dual)))
        tau = ground.accuracy.tau_mtx * v.peak
        populations = products([(1.0, sandwich(z, v + v.T, z, tau), s)], tau, tau).diagonal() / np.sqrt(2)
        charges.append(np.bincount(basis.atom_order[basis.function_atom], populations, basis.mol.natm))
    return np.array(charges)


def _convention(solution: Solution, vectors: list[Dual], charges: np.ndarray) -> np.ndarray:
    """The rotation of the basis, site by site. A site of the same elements as an earlier one follows that."""
    orbitals, wanted, (energies, unmixing) = (
        solution.operator.orbitals,
        solution.method.wanted,
        solution.unmixed(),
    )
    elements, blocks = orbitals.ground.basis.mol.elements, []
    first_of_kind: dict[tuple[str, ...], np.ndarray] = {}
    for number, (atoms, levels) in enumerate(zip(solution.sites, energies)):
        own = slice(number * wanted, (number + 1) * wanted)
        on_site = charges[own][:, atoms]
        marks = unmixing[own, own] @ np.hstack([on_site, FAINT * _marks(orbitals, vectors[own], atoms)])
        sets = degenerate_sets(levels, promised(solution.ground.accuracy, levels))
        block = block_diag(*(leading_rotation(marks[members]) for members in sets)) @ unmixing[own, own]
        model = first_of_kind.setdefault(tuple(elements[atom] for atom in atoms), block @ on_site)
        is_charged = abs(block @ on_site).max(1) > FAINT
        blocks.append(np.where(is_charged, aligned_signs(block @ on_site, model), 1.0)[:, None] * block)
    return block_diag(*blocks)


def _marks(orbitals: Orbitals, vectors: list[Dual], atoms: tuple[int, ...]) -> np.ndarray:
    """Each amplitude times a fixed vector that has no symmetry, on the site's functions in PySCF's order."""
    basis = orbitals.ground.basis
    inside = np.flatnonzero(np.isin(basis.atom_order, atoms)[basis.function_atom])
    inside, probe = inside[np.argsort(basis.order[inside])], np.zeros(basis.size)
    probe[inside] = np.cos(np.arange(len(inside)) ** 2)
    return np.array([orbitals.columns.apply(dual[0].apply(probe))[inside] for dual in vectors])
