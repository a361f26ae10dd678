"""Covalent bonds, from distances alone."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from spamm_tdscf.molecule.labels import LONGEST_BOND, RADII

FREE_IONS = (3, 11, 19, 37, 55)  # the alkali metals, which water surrounds without binding
_MOST_NEIGHBOURS = 16


def bonded_pieces(numbers: np.ndarray, angstrom: np.ndarray) -> list[list[int]]:
    """The atoms of each molecule, in the order of their first atoms."""
    count = len(numbers)
    radii = np.where(np.isin(numbers, FREE_IONS), 0.0, RADII[numbers])
    distances, neighbours = KDTree(angstrom).query(
        angstrom, k=list(range(1, min(count, _MOST_NEIGHBOURS + 1) + 1))
    )
    bonded = distances < LONGEST_BOND * (radii[:, None] + radii[neighbours])
    # A hydrogen has one bond, however near a metal or a hydrogen bond's acceptor comes.
    hydrogen = numbers == 1
    bonded[:, 2:] &= ~hydrogen[:, None] & ~hydrogen[neighbours[:, 2:]]
    bonded[~hydrogen] &= ~hydrogen[neighbours[~hydrogen]]
    graph = sparse.coo_array((np.ones(bonded.sum()), (bonded.nonzero()[0], neighbours[bonded])), (count,) * 2)
    pieces: dict[int, list[int]] = {}
    for atom, piece in enumerate(connected_components(graph, directed=False)[1].tolist()):
        pieces.setdefault(piece, []).append(atom)
    return list(pieces.values())
