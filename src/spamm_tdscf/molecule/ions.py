"""The charge that a closed shell's bonds imply. Parity alone cannot tell 0 from -2."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from spamm_tdscf.molecule.bonds import FREE_IONS, bond_graph
from spamm_tdscf.molecule.labels import NOBLE_GASES, SYMBOLS

H, B, C, N, O, S = 1, 5, 6, 7, 8, 16  # noqa: E741
HALOGENS = (9, 17, 35, 53)
DIVALENT_IONS = (12, 20, 30, 38, 56)  # magnesium to barium, and zinc

_ELECTRONS = np.zeros(len(SYMBOLS), dtype=int)  # in the valence shells of the nonmetals
for _count, _group in {
    1: [H],
    3: [B],
    4: [C, 14, 32],
    5: [N, 15, 33],
    6: [O, S, 34, 52],
    7: HALOGENS,
}.items():
    _ELECTRONS[list(_group)] = _count


class Ions(NamedTuple):
    positive: int  # the sums of the charges of each sign
    negative: int
    either: int  # groups with a charge of +1 or -1
    complete: bool  # there is no metal complex, whose charge the bonds do not tell


def count_ions(numbers: np.ndarray, angstrom: np.ndarray) -> Ions:
    """Oxoacids and onium ions show in one atom's bonds, and conjugated ions in an odd number of centres."""
    contacts, electrons = bond_graph(numbers, angstrom), _ELECTRONS[numbers]
    cluster = (numbers == B) & (contacts @ (numbers == B) > 0)
    nonmetal, noble = (electrons > 0) & ~cluster, np.isin(numbers, NOBLE_GASES)
    if np.isin(numbers[nonmetal], H).all():  # hydrides, and models made of hydrogen
        return Ions(0, 0, 0, complete=False)
    salt = np.isin(numbers, DIVALENT_IONS) & (contacts @ ~np.isin(numbers, (O, *HALOGENS)) == 0)
    alkali = np.isin(numbers, FREE_IONS)
    metal = ~(nonmetal | noble | salt | alkali)
    ligand = contacts @ metal > 0

    def next_to(kind: np.ndarray) -> np.ndarray:
        return (contacts @ (kind & nonmetal)) * nonmetal

    degree = next_to(nonmetal)
    free = (np.minimum(electrons, 8 - electrons) - degree) * nonmetal  # valences that single bonds leave
    end = (electrons == 6) & (degree == 1)
    ends = next_to(end)
    # With a double bond to each end oxygen, an atom has used too many electrons, or left an odd number.
    centre = (electrons > 4) & (degree > 1) & ((ends > 0) | (free < 0))
    left = electrons - degree - ends
    charge = centre * np.where(left < 0, left, left % 2 * np.where(ends > 0, -1, 1))
    carboxylate = (numbers == C) & (degree == 3) & (ends > 1)
    charge += carboxylate * (1 - ends) - ((numbers == B) & (degree == 4)) + 2 * salt + alkali
    lone = (degree == 0) & (electrons > 1)
    charge -= free * lone * ((electrons == 7) | (salt | alkali).any())  # halides, and a salt's oxides
    charge[ligand | (next_to(ligand & end) > 0)] = 0

    donor = (electrons > 4) & (free == 0) & (degree > 1) & ~centre  # of a lone pair
    acyl = (numbers == C) & (degree == 3) & (ends == 1) & (next_to(donor) > 0)  # amides and esters
    donor &= next_to(acyl) == 0
    settled = centre | carboxylate | acyl | lone
    atoms = np.flatnonzero((free > 0) & ~settled & ~(end & (next_to(settled) > 0)))
    system = connected_components(contacts[atoms][:, atoms], directed=False)[1]

    def has(kind: np.ndarray) -> np.ndarray:
        return np.bincount(system, kind[atoms]) > 0

    odd = (np.bincount(system, free[atoms]) % 2 == 1) & ~has(ligand)
    oxide, iminium = has(end & (next_to(degree == 2) == 0)), has(next_to(donor & (numbers == N)))
    azolide, oxonium = has((numbers == N) & (degree == 2) & (next_to(degree == 1) == 0)), has(next_to(donor))
    signs = np.select([oxide & iminium, oxide, iminium, azolide, oxonium], [0, -1, 1, -1, 1])[odd]
    charges = np.concatenate([charge, signs])
    return Ions(
        int(charges[charges > 0].sum()),
        int(charges[charges < 0].sum()),
        int((signs == 0).sum()),
        not metal.any(),
    )
