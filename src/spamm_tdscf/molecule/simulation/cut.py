"""A quantum region, closed with hydrogens, among the charges of all other atoms."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from spamm_tdscf.errors import InputError
from spamm_tdscf.molecule.ions import Ions, count_ions
from spamm_tdscf.molecule.labels import LONGEST_BOND, RADII
from spamm_tdscf.molecule.plausibility import METAL_RADIUS
from spamm_tdscf.molecule.simulation.system import System, residue_chains

CARBON = 6
CAP_LENGTH = 1.09  # angstrom, of a C-H bond
CHARGE_AT_CUT = 0.15  # about the most that a force field moves across a C-C bond


class Cut(NamedTuple):
    """Indices of the system's atoms."""

    atoms: np.ndarray  # of the region, with their virtual sites
    hosts: np.ndarray  # the carbons that get a cap,
    replaced: np.ndarray  # in place of these

    def caps(self, angstrom: np.ndarray) -> np.ndarray:
        along = angstrom[self.replaced] - angstrom[self.hosts]
        return angstrom[self.hosts] + CAP_LENGTH * along / np.linalg.norm(along, axis=1, keepdims=True)


def cut_out(system: System, chosen: list[int]) -> Cut:
    """The region grows until each bond that leaves it is a C-C single bond, and no two caps can clash."""
    numbers, bonds = system.numbers, system.bonds
    saturated = bonds @ (numbers > 0) == 4  # a bond to such a carbon is single, and outside any conjugation
    first, second = bonds.nonzero()
    firm = ~(
        (numbers[first] == CARBON) & (numbers[second] == CARBON) & (saturated[first] | saturated[second])
    )
    group = connected_components(sparse.coo_array((firm[firm], (first[firm], second[firm])), bonds.shape))[1]
    inside = np.isin(group, group[chosen])
    while True:
        holds = (bonds @ inside) * ~inside
        crowded = (holds > 1) | ((holds > 0) & (bonds @ holds > 0))
        if not crowded.any():
            leaving = inside[first] & ~inside[second]
            return Cut(np.flatnonzero(inside), first[leaving], second[leaving])
        inside |= np.isin(group, group[crowded])


def check_edge(system: System, cut: Cut, angstrom: np.ndarray) -> None:
    """A bond that the topology lacks would be left open. Metals may well be held without bonds."""
    covalent = (system.numbers > 0) & (RADII[system.numbers] < METAL_RADIUS)
    others = covalent.copy()
    others[cut.atoms] = others[cut.replaced] = False
    inner, outer = cut.atoms[covalent[cut.atoms]], np.flatnonzero(others)
    if not (len(inner) and len(outer)):
        return
    distances, nearest = KDTree(angstrom[outer]).query(angstrom[inner])
    ratios = distances / (RADII[system.numbers[inner]] + RADII[system.numbers[outer[nearest]]])
    if ratios[closest := ratios.argmin()] < LONGEST_BOND:
        ends = " and ".join(system.roster(angstrom).labels([inner[closest], outer[nearest[closest]]]))
        raise InputError(
            f"the quantum region's edge passes between {ends}, which are only {distances[closest]:.2f} "
            f"angstrom apart, but not bonded in {system.source}; take both in, or mend the topology"
        )


def embedding(system: System, cut: Cut, angstrom: np.ndarray, given: int | None) -> tuple[int, np.ndarray]:
    """The region's charge, and the other atoms as rows of (charge, x, y, z).

    A replaced carbon's charge goes to its other neighbours. So does what the partial charges of a cut piece
    have beyond its whole number, which keeps the total.
    """
    assert system.charges is not None
    charges, total, doubts, is_confirmed = system.charges.copy(), 0, [], True
    for piece in _pieces(system, cut):
        partial, atoms = system.charges[piece.atoms], piece.atoms[system.numbers[piece.atoms] > 0]
        numbers = np.append(system.numbers[atoms], np.ones(len(piece.hosts), int))
        groups = count_ions(numbers, np.vstack([angstrom[atoms], piece.caps(angstrom)]))
        charge = _whole_charge(partial, int(numbers.sum()), groups, len(piece.hosts))
        if charge is None:
            charge, name = round(partial.sum()), system.roster(angstrom).label(atoms[0])
            doubts.append(f"the partial charges of the piece with {name} add up to {partial.sum():.2f}")
        total, is_confirmed = total + charge, is_confirmed and _allows(groups, charge)
        if partial.any():
            charges[piece.replaced] += (partial.sum() - charge) / max(len(piece.replaced), 1)
    if doubts and given is None:
        raise InputError(
            f"{system.source}: the quantum region's charge is in doubt: {doubts[0]}, which does not fit a "
            "closed shell with its bonds; leave an open shell out, or give the region's charge with --charge"
        )
    if given not in (None, total) and is_confirmed and not doubts:
        raise InputError(
            f"--charge is {given}, but the quantum region's is {total} by {system.source} and by its groups"
        )
    outside = np.ones(len(charges), bool)
    outside[cut.atoms] = outside[cut.replaced] = False
    heirs = system.bonds[cut.replaced].multiply(outside)
    charges += heirs.T @ (charges[cut.replaced] / np.maximum(heirs.sum(1), 1))
    return total if given is None else given, np.column_stack([charges, angstrom])[outside & (charges != 0)]


def _pieces(system: System, cut: Cut) -> list[Cut]:
    """A residue stays together, since a force field may hold its metal without bonds."""
    residues = system.residues and [system.residues[atom] for atom in cut.atoms.tolist()]
    links = system.bonds[cut.atoms][:, cut.atoms] + residue_chains(residues, len(cut.atoms))
    count, piece = connected_components(links)
    of_cut = piece[cut.atoms.searchsorted(cut.hosts)]
    return [
        Cut(cut.atoms[piece == n], cut.hosts[of_cut == n], cut.replaced[of_cut == n]) for n in range(count)
    ]


def _whole_charge(partial: np.ndarray, protons: int, groups: Ions, cuts: int) -> int | None:
    """That of the closed shell nearest to the partial charges. The groups decide where those blur."""
    nearest = protons - 2 * round((protons - partial.sum()) / 2)
    if abs(partial.sum() - nearest) < 0.5 and (partial.any() or len(partial) == 1):
        return nearest
    known = groups.positive + groups.negative
    blur = 0.5 + CHARGE_AT_CUT * cuts if partial.any() else np.inf
    is_sure = groups.complete and not groups.either and not (protons - known) % 2
    return known if is_sure and abs(partial.sum() - known) < blur else None


def _allows(groups: Ions, charge: int) -> bool:
    return groups.complete and abs(groups.positive + groups.negative - charge) <= groups.either
