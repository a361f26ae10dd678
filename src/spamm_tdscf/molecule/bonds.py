"""Covalent bonds, from distances alone."""

from itertools import product

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from spamm_tdscf.molecule.labels import LONGEST_BOND, RADII

FREE_IONS = (3, 11, 19, 37, 55)  # the alkali metals, which water surrounds without binding
_MOST_NEIGHBOURS = 16


def bond_graph(numbers: np.ndarray, angstrom: np.ndarray) -> sparse.csr_array:
    """Symmetric, with a 1 for each bond."""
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
    graph = sparse.triu(graph + graph.T, 1)
    return sparse.csr_array(graph + graph.T > 0, dtype=int)


def bonded_pieces(numbers: np.ndarray, angstrom: np.ndarray) -> list[list[int]]:
    """The atoms of each molecule, in the order of their first atoms."""
    pieces: dict[int, list[int]] = {}
    for atom, piece in enumerate(connected_components(bond_graph(numbers, angstrom))[1].tolist()):
        pieces.setdefault(piece, []).append(atom)
    return list(pieces.values())


def bond_across_cell(numbers: np.ndarray, angstrom: np.ndarray, cell: np.ndarray) -> tuple[int, int] | None:
    """Two atoms of different pieces that are bonded once the cell is repeated, if there are any."""
    reach = 2.2  # a disulfide's bond
    if abs(np.linalg.det(cell)) < reach**3:
        return None
    wrapped = (np.linalg.solve(cell.T, angstrom.T).T % 1) @ cell
    low, high = wrapped.min(axis=0) - reach, wrapped.max(axis=0) + reach
    atoms, images = [], []
    for shift in np.array(list(product((-1, 0, 1), repeat=3))) @ cell:
        atoms.append(np.flatnonzero(((wrapped + shift > low) & (wrapped + shift < high)).all(axis=1)))
        images.append(wrapped[atoms[-1]] + shift)
    distances, found = KDTree(np.concatenate(images)).query(wrapped, k=6, distance_upper_bound=reach)
    first, column = np.nonzero(np.isfinite(distances))
    second = np.concatenate(atoms)[found[first, column]]
    ratios = distances[first, column] / (RADII[numbers[first]] + RADII[numbers[second]])
    piece = np.empty(len(numbers), dtype=int)
    for index, members in enumerate(bonded_pieces(numbers, angstrom)):
        piece[members] = index
    apart = np.linalg.norm(angstrom[first] - angstrom[second], axis=1) > reach
    cut = np.flatnonzero(apart & (piece[first] != piece[second]) & (np.abs(ratios - 1) < 0.15))
    return (int(first[cut[0]]), int(second[cut[0]])) if len(cut) else None
