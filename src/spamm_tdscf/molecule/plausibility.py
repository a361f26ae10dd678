"""Refusals of geometries that could be computed, but are almost surely not what was meant."""

import numpy as np
from pyscf.data.nist import BOHR
from scipy.spatial import KDTree

from spamm_tdscf.molecule.bonds import bond_across_cell
from spamm_tdscf.molecule.geometry import Geometry
from spamm_tdscf.molecule.ions import count_ions
from spamm_tdscf.molecule.labels import LONGEST_BOND, NOBLE_GASES, RADII

H, C, N, O, P, S = 1, 6, 7, 8, 15, 16  # noqa: E741
# Distances, as shares of the sum of covalent radii.
NANOMETRES = 0.3
OVERLAPPING = 0.6
TOO_SHORT = 0.65  # triple bonds have 0.77, and H2 in the wrong unit 0.63
STRETCHED = 1.42  # triple bonds in the wrong unit have 1.46
BROKEN = 2.5
DOUBLE_BOND, DOUBLE_BOND_TO_SULFUR = 1.33, 1.68  # angstrom, from carbon, at most
METAL_RADIUS = 1.2  # angstrom; metals form multiple bonds as short as 0.6
ALPHA_SPACING = (3.6, 4.0)  # angstrom between successive alpha carbons, 3.8 across a trans peptide bond
PYRAMIDAL = -1.15  # the sum of the cosines of three bond angles: -1.5 if planar, and -1 if tetrahedral

_MAKE_WHOLE = "make the molecules whole first, as with gmx trjconv -pbc mol"
_CUT = f"atoms are missing, or a periodic box has split a molecule; if so, {_MAKE_WHOLE}"


class _Neighbours:
    """Each atom's nearest ones, by rising distance."""

    def __init__(self, numbers: np.ndarray, angstrom: np.ndarray) -> None:
        self.numbers, self.angstrom = numbers, angstrom
        self.distances, self.atoms = KDTree(angstrom).query(
            angstrom, k=list(range(2, min(len(numbers), 7) + 1))
        )
        self.ratios = self.distances / (RADII[numbers, None] + RADII[numbers[self.atoms]])
        self.bonded = self.ratios < LONGEST_BOND
        self.degree = self.bonded.sum(axis=1)
        metal = RADII[numbers] > METAL_RADIUS
        self.shortest = np.where(metal & metal[self.atoms[:, 0]], 1.0, self.ratios[:, 0])


def check_geometry(
    geometry: Geometry, numbers: np.ndarray, angstrom: np.ndarray, unit_is_given: bool
) -> None:
    if len(numbers) < 2 or geometry.as_is:
        return
    near = _Neighbours(numbers, angstrom)
    # Read in angstrom, these values have no other reading that would mend them: the file itself is so.
    if NANOMETRES < np.median(near.shortest) < TOO_SHORT and not (unit_is_given or geometry.unit):
        geometry.warn(f"{_lengths(near)} are too short, as if the file had been written in the wrong unit")
        return
    if fault := (
        _trace(geometry, near)
        or _unit(near, unit_is_given)
        or _overlap(geometry, near)
        or _cut_bond(geometry, near)
        or _stray_atoms(geometry, near)
        or _missing_hydrogens(geometry, near)
        or _cut_carbons(geometry, near)
    ):
        raise geometry.error(f"{fault} (to compute it as it is, put as_is=true in an XYZ file's comment)")


def check_charge(geometry: Geometry, numbers: np.ndarray, angstrom: np.ndarray) -> None:
    """Of a charge that neither the user gave nor the file stated outright."""
    taken, ions = geometry.charge or 0, count_ions(numbers, angstrom)
    known = ions.positive + ions.negative
    if geometry.charge is not None:  # from the file's atoms, so any reading of the groups that agrees will do
        agrees = abs(known - taken) <= ions.either or not ions.complete
    else:
        agrees = abs(known) == ions.either
    if agrees and not (geometry.charge is None and geometry.charge_doubt):
        return
    reach = ions.either + int((numbers.sum() - known - ions.either) % 2)
    likely = " or ".join(
        f"{charge:+}" if charge else "0" for charge in range(known - reach, known + reach + 1, 2)
    )
    groups = f"{ions.positive} positive and {-ions.negative} negative charges"
    groups += f", and {ions.either} of either sign" * bool(ions.either)
    groups += ", beside those of the metals and their ligands" * (not ions.complete)
    odd = ", an open shell with an odd number of electrons" * int((numbers.sum() - taken) % 2)
    cause = geometry.charge_doubt or f"the charge would be taken as {taken}{odd}"
    raise geometry.error(
        f"{cause}, but the groups ({groups}) suggest {likely}; give the charge with --charge"
    )


def _trace(geometry: Geometry, near: _Neighbours) -> str | None:
    carbons = (near.numbers == C) | (np.array(geometry.labels) == "CA")  # alone, CA is read as calcium
    nearest = near.distances[:, 0]
    alpha = int((carbons & (nearest > ALPHA_SPACING[0]) & (nearest < ALPHA_SPACING[1])).sum())
    if alpha < max(2, carbons.sum() / 4):
        return None
    return (
        f"{alpha} carbons are bonded to nothing and about 3.8 angstrom apart: this looks like a C-alpha "
        "trace, not a molecule; a calculation needs all the atoms"
    )


def _lengths(near: _Neighbours) -> str:
    return f"bond lengths of about {np.median(near.distances[:, 0]):.2f} angstrom"


def _unit(near: _Neighbours, unit_is_given: bool) -> str | None:
    noble = np.isin(near.numbers, NOBLE_GASES)
    if not (bonding := ~(noble | noble[near.atoms[:, 0]])).any():
        return None
    if (ratio := np.median(near.shortest[bonding])) < TOO_SHORT:
        cause = "were angstrom values taken for bohr?" if ratio > NANOMETRES else "are they in nanometres?"
        return f"{_lengths(near)} are too short, which suggests the wrong unit: {cause}"
    if STRETCHED < np.median(near.ratios[bonding, 0]) < LONGEST_BOND / BOHR and not unit_is_given:
        return f"{_lengths(near)} are too long, which suggests the wrong unit: give --unit bohr or angstrom"
    return None


def _overlap(geometry: Geometry, near: _Neighbours) -> str | None:
    if near.shortest[atom := int(near.shortest.argmin())] >= OVERLAPPING:
        return None
    return (
        f"{geometry.atom(atom)} and {geometry.atom(near.atoms[atom, 0])} are only "
        f"{near.distances[atom, 0]:.2f} angstrom apart, too close for a bond: check their elements and places"
    )


def _cut_bond(geometry: Geometry, near: _Neighbours) -> str | None:
    if geometry.cell is None or not (pair := bond_across_cell(near.numbers, near.angstrom, geometry.cell)):
        return None
    return (
        f"a molecule is split by the periodic box: {geometry.atom(pair[0])} and {geometry.atom(pair[1])} "
        f"are bonded only across its faces; {_MAKE_WHOLE}"
    )


def _stray_atoms(geometry: Geometry, near: _Neighbours) -> str | None:
    """Not the atoms of a diatomic or of a model hydrogen chain, nor one at the end of a stretched bond."""
    numbers, ratios, partner = near.numbers, near.ratios.min(axis=1), near.atoms[:, 0]
    full = near.degree >= np.select([numbers == H, numbers == O, numbers == N], [1, 2, 3], 4)
    lost = (ratios > BROKEN) | ((ratios > STRETCHED) & full[partner])
    stray = np.flatnonzero(np.isin(numbers, (H, C, N, P)) & lost)
    if not len(stray) or len(numbers) == 2 or (numbers == H).all():
        return None
    others = f", as are {len(stray) - 1} more" if len(stray) > 1 else ""
    return (
        f"{geometry.atom(stray[0])} is {near.distances[stray[0], 0]:.1f} angstrom from the next atom and "
        f"bonded to nothing{others}: {_CUT}"
    )


def _missing_hydrogens(geometry: Geometry, near: _Neighbours) -> str | None:
    """Carbons with two bonds or fewer, none short enough to be multiple, and oxygens with none."""
    numbers, partners = near.numbers, np.where(near.bonded, near.numbers[near.atoms], 0)
    organic = np.isin(partners, (C, N, O, S)).sum(axis=1)
    single = near.distances[:, 0] > np.where(partners[:, 0] == S, DOUBLE_BOND_TO_SULFUR, DOUBLE_BOND)
    carbons = (numbers == C) & (near.degree < 3) & (organic > 0) & single
    carbenes = carbons & (near.degree == 2) & (H in numbers)
    if carbenes.sum() == 1 or ((partners[carbenes] == N).sum(axis=1) == 2).all():
        carbons &= ~carbenes
    lacking = np.flatnonzero(carbons | ((numbers == O) & (near.ratios.min(axis=1) > STRETCHED)))
    if not len(lacking) or (len(numbers) < 4 and H in numbers) or (len(numbers) == 2 and C not in numbers):
        return None  # so small a molecule is being pulled apart
    return (
        f"{'hydrogens are missing' if H in numbers else 'there are no hydrogens'}: {len(lacking)} carbon or "
        f"oxygen atoms have open valences, the first {geometry.atom(lacking[0])}; crystal structures and "
        "united-atom models need their hydrogens added, and molecules split by a box made whole"
    )


def _cut_carbons(geometry: Geometry, near: _Neighbours) -> str | None:
    """A cut through a chain leaves tetrahedral carbons with three bonds. Cages have none with a hydrogen."""
    atoms = np.flatnonzero((near.numbers == C) & (near.degree == 3))
    ends = near.atoms[atoms][near.bonded[atoms]].reshape(-1, 3)
    arms = near.angstrom[ends] - near.angstrom[atoms, None]
    arms /= np.linalg.norm(arms, axis=2, keepdims=True)
    cosines = (arms * np.roll(arms, 1, axis=1)).sum(axis=(1, 2))
    cut = atoms[(cosines > PYRAMIDAL) & (near.numbers[ends] == H).any(axis=1)]
    # One alone may be a carbanion, and two that are bonded a bent double bond.
    if len(cut) < 2 or (len(cut) == 2 and cut[1] in near.atoms[cut[0]][near.bonded[cut[0]]]):
        return None
    return f"{len(cut)} tetrahedral carbons have an open valence, the first {geometry.atom(cut[0])}: {_CUT}"
