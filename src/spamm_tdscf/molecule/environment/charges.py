"""Point charges, and whether they make sense around a molecule."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from pyscf import gto
from pyscf.data.nist import BOHR
from scipy.spatial import KDTree

from spamm_tdscf.errors import InputError, InputWarning
from spamm_tdscf.molecule.roster import roster_of

# In angstrom. The charge next to a link hydrogen may be as close as 0.4.
INSIDE_ATOM = 0.35
BOND_LENGTHS = {1: 1.15, 6: 1.6}  # at most, from hydrogen and from carbon
OTHER_BONDS = 1.4  # a hydrogen bond is longer
LINK_ATOMS = (
    "if a bond was cut there, it needs a link atom, and the charge moved away; --quantum does both, from a "
    "PQR file or a topology"
)
BOND_TO_HYDROGEN = (0.93, 1.12)
BONDED_SHARE = 0.55  # of a force field's atoms, at least, have their nearest neighbour at such a distance
HYDROGEN_CHARGE = 0.7  # at most, in any force field
FARTHEST = 1e7  # bohr; beyond it rounding spoils the sums
SAMPLE = 3000
# What each mistake multiplies distances by.
UNIT_MISTAKES = {
    "in bohr, but were taken for angstrom": 1 / BOHR,
    "in angstrom, but were taken for bohr": BOHR,
    "in nanometres, but were taken for angstrom": 0.1,
    "in nanometres, but were taken for bohr": 0.1 * BOHR,
}


class PointCharges(NamedTuple):
    charges: np.ndarray
    positions: np.ndarray  # (charge, 3), in bohr

    def __str__(self) -> str:
        return f"{len(self.charges):,} point charges (sum {round(float(self.charges.sum()), 4) + 0.0:g})"


def resolve_charges(given: Any) -> PointCharges:
    """A copy, since the user may change theirs in place."""
    expected = "point_charges must be what read_point_charges gives, or (charges, positions in bohr)"
    try:
        if any(map(np.iscomplexobj, given)):
            raise TypeError
        charges, positions = (np.array(part, float, order="C") for part in given)
    except (TypeError, ValueError):
        raise InputError(f"{expected}, not {given!r:.60}") from None
    if charges.shape == (0,) and not positions.size:
        positions = positions.reshape(0, 3)
    if charges.ndim != 1 or positions.shape != (len(charges), 3):
        raise InputError(f"{expected}, of shapes (n,) and (n, 3), not {charges.shape} and {positions.shape}")
    if len(faulty := np.flatnonzero(~(np.isfinite(charges) & (abs(positions) < FARTHEST).all(1)))):
        raise InputError(f"point charge {faulty[0] + 1} is not finite, or is impossibly far away")
    return PointCharges(charges, positions)


def check_placement(given: PointCharges, mol: gto.Mole, smeared: bool = False) -> None:
    """Refuses a charge inside an atom, and charges in the wrong unit."""
    atoms = np.flatnonzero(mol.atom_charges())
    nuclei, positions = mol.atom_coords()[atoms] * BOHR, given.positions * BOHR
    if doubt := _unit_doubt(given.charges, positions, nuclei.mean(0)):
        raise InputError(doubt)
    in_box = ((positions > nuclei.min(0) - INSIDE_ATOM) & (positions < nuclei.max(0) + INSIDE_ATOM)).all(1)
    candidates = np.flatnonzero(in_box & (given.charges != 0))
    distances, nearest = KDTree(nuclei).query(positions[candidates], distance_upper_bound=INSIDE_ATOM)
    if not smeared and (gap := distances.min(initial=np.inf)) < INSIDE_ATOM:
        charge, atom = candidates[distances.argmin()] + 1, atoms[nearest[distances.argmin()]]
        nucleus = f"the nucleus of atom {roster_of(mol).serial(atom)} ({mol.elements[atom]})"
        raise InputError(
            f"point charge {charge} is on top of {nucleus}, {gap:.2f} angstrom from it; leave the molecule's "
            f"own atoms out of the charges, and check the charges' unit; {LINK_ATOMS}"
        )
    if not smeared and "_region" not in vars(mol):  # our own cuts have their link atoms
        warn_of_bonded(given, mol)


def warn_of_bonded(given: PointCharges, mol: gto.Mole) -> None:
    """A charge as near as a bonded atom pulls the density out of shape."""
    roster, reach = roster_of(mol), max(BOND_LENGTHS.values())
    positions, nuclei = given.positions * BOHR, KDTree(roster.angstrom)
    in_box = ((positions > nuclei.mins - reach) & (positions < nuclei.maxes + reach)).all(1)
    candidates = np.flatnonzero(in_box & (given.charges != 0))
    pairs = KDTree(positions[candidates]).sparse_distance_matrix(nuclei, reach, output_type="ndarray")
    lengths = np.array([BOND_LENGTHS.get(z, OTHER_BONDS) if z else 0 for z in roster.numbers.tolist()])
    if len(pairs := pairs[pairs["v"] < lengths[pairs["j"]]]):
        charge, atom, gap = pairs[pairs["v"].argmin()]
        warnings.warn(
            f"point charge {candidates[charge] + 1} is {gap:.2f} angstrom from {roster.label(atom)}, within "
            f"a bond's length; {LINK_ATOMS}",
            InputWarning,
            stacklevel=2,
        )


def _unit_doubt(charges: np.ndarray, positions: np.ndarray, centre: np.ndarray) -> str | None:
    """Whether the charges near the centre would be the atoms of molecules in another unit."""
    if len(positions) < 3:
        return None
    count = min(SAMPLE, len(positions))
    chosen = np.argpartition(((positions - centre) ** 2).sum(1), count - 1)[:count]
    sample, charges = positions[chosen], charges[chosen]
    distances, neighbours = (found[:, 1:] for found in KDTree(sample).query(sample, 4))
    nearest, third = distances[:, 0], distances[:, 2]
    hydrogen = (charges > 0) & (charges < HYDROGEN_CHARGE)
    hydrogen = (hydrogen | hydrogen[neighbours[:, 0]]) & (charges != charges[neighbours[:, 0]])
    for mistake, factor in UNIT_MISTAKES.items():
        bonded = (BOND_TO_HYDROGEN[0] * factor < nearest) & (nearest < BOND_TO_HYDROGEN[1] * factor)
        # A lattice has more neighbours as near as the nearest, and a Drude pair none for a long way.
        if (
            np.mean(bonded & hydrogen & (1.1 * nearest < third) & (distances[:, 1] < 2.5 * nearest))
            > BONDED_SHARE
        ):
            return (
                f"the point charges seem to be in the wrong unit: neighbours are {np.median(nearest):.2f} "
                f"angstrom apart, as if the positions were {mistake}; files hold angstrom, and arrays bohr"
            )
    return None
