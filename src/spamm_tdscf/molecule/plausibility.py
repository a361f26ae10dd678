"""Warnings about geometries that can be computed, but are probably not what was meant."""

import numpy as np
from pyscf.data.nist import BOHR
from scipy import sparse
from scipy.spatial import KDTree

from spamm_tdscf.molecule.geometry import Geometry
from spamm_tdscf.molecule.labels import LONGEST_BOND, NOBLE_GASES, RADII

H, C, N, O, S = 1, 6, 7, 8, 16  # noqa: E741
TOO_SHORT = 0.65  # of the sum of covalent radii: triple bonds have 0.77, and H2 in the wrong unit 0.63
STRETCHED = 1.42  # triple bonds in the wrong unit have 1.46


def warn_if_implausible(
    geometry: Geometry, numbers: np.ndarray, angstrom: np.ndarray, charge: int | None
) -> None:
    """`charge` is None when neither the user nor the file gave one."""
    if len(numbers) < 2:
        return
    distances, neighbours = KDTree(angstrom).query(angstrom, k=list(range(2, min(len(numbers), 7) + 1)))
    ratios = distances / (RADII[numbers, None] + RADII[numbers[neighbours]])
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
    if not _warn_of_hydrogens(geometry, numbers, bonded.sum(axis=1), distances[:, 0]) and charge is None:
        _warn_of_charge(geometry, numbers, bonds)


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
    return not TOO_SHORT <= ratio <= STRETCHED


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
    if cations != anions:
        geometry.warn(
            f"the charge is taken as 0, but {cations} cationic and {anions} carboxylate groups suggest "
            f"{cations - anions:+}; give it with --charge"
        )
