"""Warnings about geometries that can be computed, but are probably not what was meant."""

import numpy as np
from pyscf.data.nist import BOHR
from scipy import sparse
from scipy.spatial import KDTree

from spamm_tdscf.molecule.bonds import bond_across_cell
from spamm_tdscf.molecule.geometry import Geometry
from spamm_tdscf.molecule.labels import LONGEST_BOND, NOBLE_GASES, RADII

H, C, N, O, P, S = 1, 6, 7, 8, 15, 16  # noqa: E741
TOO_SHORT = 0.65  # of the sum of covalent radii: triple bonds have 0.77, and H2 in the wrong unit 0.63
STRETCHED = 1.42  # triple bonds in the wrong unit have 1.46
ALPHA_SPACING = (3.6, 4.0)  # angstrom between successive alpha carbons, 3.8 across a trans peptide bond
PYRAMIDAL = -1.15  # the sum of the cosines of three bond angles: -1.5 if planar, and -1 if tetrahedral

_MAKE_WHOLE = "make the molecules whole first, as with gmx trjconv -pbc mol"


def warn_if_implausible(
    geometry: Geometry, numbers: np.ndarray, angstrom: np.ndarray, charge: int | None
) -> None:
    """`charge` is None when neither the user gave one nor the file stated one outright."""
    if len(numbers) < 2:
        return
    distances, neighbours = KDTree(angstrom).query(angstrom, k=list(range(2, min(len(numbers), 7) + 1)))
    ratios = distances / (RADII[numbers, None] + RADII[numbers[neighbours]])
    if _warn_of_trace(geometry, numbers, distances[:, 0]):
        return
    if _warn_of_unit(geometry, ratios[:, 0], distances[:, 0], ~np.isin(numbers, NOBLE_GASES)):
        return
    if ratios[shortest := int(ratios[:, 0].argmin()), 0] < 0.6:
        geometry.warn(
            f"{geometry.atom(shortest)} and {geometry.atom(neighbours[shortest, 0])} are only "
            f"{distances[shortest, 0]:.2f} angstrom apart, too close for a bond"
        )
    bonded = ratios < LONGEST_BOND
    bonds = sparse.csr_array(
        (np.ones(bonded.sum()), (bonded.nonzero()[0], neighbours[bonded])), (len(numbers),) * 2
    )
    in_pieces = (
        _warn_of_cut_bond(geometry, numbers, angstrom)
        or _warn_of_stray_atoms(geometry, numbers, ratios.min(axis=1), distances[:, 0])
        or _warn_of_hydrogens(geometry, numbers, bonded.sum(axis=1), distances[:, 0])
        or _warn_of_cut_carbons(geometry, numbers, angstrom, neighbours, bonded)
    )
    if not in_pieces and charge is None:
        _warn_of_charge(geometry, numbers, bonds)


def _warn_of_trace(geometry: Geometry, numbers: np.ndarray, nearest: np.ndarray) -> bool:
    carbons = (numbers == C) | (np.array(geometry.labels) == "CA")  # with no neighbour, CA is read as calcium
    alpha = int((carbons & (nearest > ALPHA_SPACING[0]) & (nearest < ALPHA_SPACING[1])).sum())
    if alpha < max(2, carbons.sum() / 4):
        return False
    geometry.warn(
        f"{alpha} carbons are bonded to nothing and about 3.8 angstrom apart: this looks like a C-alpha "
        "trace, not a molecule; a calculation needs all the atoms"
    )
    return True


def _warn_of_cut_bond(geometry: Geometry, numbers: np.ndarray, angstrom: np.ndarray) -> bool:
    if geometry.cell is None or not (pair := bond_across_cell(numbers, angstrom, geometry.cell)):
        return False
    geometry.warn(
        f"a molecule is split by the periodic box: {geometry.atom(pair[0])} and {geometry.atom(pair[1])} "
        f"are bonded only across its faces; {_MAKE_WHOLE}"
    )
    return True


def _warn_of_stray_atoms(
    geometry: Geometry, numbers: np.ndarray, ratios: np.ndarray, nearest: np.ndarray
) -> bool:
    """Not oxygens, which are mostly a crystal's waters, nor the atoms of a model hydrogen chain."""
    stray = np.flatnonzero(np.isin(numbers, (H, C, N, P)) & (ratios > STRETCHED))
    if not len(stray) or (numbers == H).all():
        return False
    others = f", as are {len(stray) - 1} more" if len(stray) > 1 else ""
    geometry.warn(
        f"{geometry.atom(stray[0])} is {nearest[stray[0]]:.1f} angstrom from the next atom and bonded to "
        f"nothing{others}: atoms are missing, or a periodic box has split a molecule; if so, {_MAKE_WHOLE}"
    )
    return True


def _warn_of_cut_carbons(
    geometry: Geometry, numbers: np.ndarray, angstrom: np.ndarray, neighbours: np.ndarray, bonded: np.ndarray
) -> bool:
    """A cut through a chain leaves tetrahedral carbons with three bonds. Cages have none with a hydrogen."""
    atoms = np.flatnonzero((numbers == C) & (bonded.sum(axis=1) == 3))
    ends = neighbours[atoms][bonded[atoms]].reshape(-1, 3)
    arms = angstrom[ends] - angstrom[atoms, None]
    arms /= np.linalg.norm(arms, axis=2, keepdims=True)
    cosines = (arms * np.roll(arms, 1, axis=1)).sum(axis=(1, 2))
    cut = atoms[(cosines > PYRAMIDAL) & (numbers[ends] == H).any(axis=1)]
    if len(cut) < 2:  # one alone may be a carbanion
        return False
    geometry.warn(
        f"{len(cut)} tetrahedral carbons have an open valence, the first {geometry.atom(cut[0])}: atoms are "
        f"missing, or a periodic box has split a molecule; if so, {_MAKE_WHOLE}"
    )
    return True


def _warn_of_unit(geometry: Geometry, ratios: np.ndarray, distances: np.ndarray, bonding: np.ndarray) -> bool:
    if not bonding.any():
        return False
    ratio, typical = np.median(ratios[bonding]), np.median(distances[bonding])
    lengths = f"bond lengths of about {typical:.2f} angstrom"
    if ratio < TOO_SHORT:
        cause = "were angstrom values taken for bohr?" if ratio > 0.3 else "are the values in nanometres?"
        geometry.warn(f"{lengths} are too short, which suggests the wrong unit: {cause}")
    elif ratio > STRETCHED and ratio * BOHR < LONGEST_BOND:
        geometry.warn(f"{lengths} are too long, which suggests the wrong unit: for bohr, give --unit bohr")
    else:
        return False
    return True


def _warn_of_hydrogens(
    geometry: Geometry, numbers: np.ndarray, degree: np.ndarray, nearest: np.ndarray
) -> bool:
    """Carbons with two bonds or fewer, none short enough to be multiple, and oxygens with none."""
    carbons = (numbers == C) & (degree > 0) & (degree < 3) & (nearest > 1.33)
    lacking = int((carbons | ((numbers == O) & (degree == 0))).sum())
    if lacking < (2 if H in numbers else 1):  # one alone may be a carbene
        return False
    cause = "hydrogens seem to be missing" if H in numbers else "there are no hydrogens"
    geometry.warn(
        f"{cause}: {lacking} carbon or oxygen atoms have open valences; crystal structures and "
        "united-atom models need their hydrogens added first"
    )
    return True


def _warn_of_charge(geometry: Geometry, numbers: np.ndarray, bonds: sparse.csr_array) -> None:
    """Count a peptide's ionised groups, since a charge of 2 leaves the number of electrons even."""
    degree = bonds.sum(axis=1)
    if not np.isin(numbers, (H, C, N, O, S)).all() or ((numbers == S) & (degree > 2)).any():
        return

    def next_to(kind: np.ndarray) -> np.ndarray:
        return bonds @ kind.astype(float)

    trigonal, end_oxygen = (numbers == C) & (degree == 3), (numbers == O) & (degree == 1)
    amine = (numbers == N) & (degree == 3) & (next_to(end_oxygen) == 0)
    saturated = amine | (numbers == H) | ((numbers == C) & (degree == 4))
    ammonium = (numbers == N) & (degree == 4) & (next_to(end_oxygen) == 0)
    amidinium = trigonal & (next_to(amine) >= 2) & (next_to(saturated) == 3)  # arginine and histidine
    cations = int((ammonium | amidinium).sum())
    anions = int((trigonal & (next_to(end_oxygen) == 2)).sum())
    taken = geometry.charge or 0
    if cations - anions != taken and (cations or anions):
        geometry.warn(
            f"the charge is taken as {taken}, but {cations} cationic and {anions} carboxylate groups suggest "
            f"{cations - anions:+}; give it with --charge"
        )
