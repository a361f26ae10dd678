"""Whole molecules from a periodic box of any shape, gathered around chosen atoms.

A box is its three vectors as rows, in angstrom. Without one, nothing moves.
"""

from itertools import product

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.spatial import KDTree

from spamm_tdscf.molecule.bonds import bond_graph

LONGEST_BOND = 3.5  # angstrom
NEIGHBOUR_CELLS = np.array([shift for shift in product((0, -1, 1), repeat=3) if any(shift)])


def periodic_bonds(numbers: np.ndarray, angstrom: np.ndarray, box: np.ndarray | None) -> np.ndarray:
    """Pairs of atoms, with those that are bonded across the faces."""
    atoms = np.arange(count := len(numbers))
    if box is not None:
        box = _reduced(box)
        inside, margin = (
            angstrom @ np.linalg.inv(box) % 1,
            LONGEST_BOND * np.linalg.norm(np.linalg.inv(box), axis=0),
        )
        near = [atoms[(abs(inside + shift - 0.5) < 0.5 + margin).all(1)] for shift in NEIGHBOUR_CELLS]
        angstrom = np.vstack([inside, *(inside[n] + shift for n, shift in zip(near, NEIGHBOUR_CELLS))]) @ box
        atoms = np.concatenate([atoms, *near])
    return atoms[np.column_stack(bond_graph(numbers[atoms], angstrom)[:count].nonzero())]


def made_whole(angstrom: np.ndarray, bonds: sparse.csr_array, box: np.ndarray | None) -> np.ndarray:
    """Each molecule's first atom stays, and the others follow along its bonds."""
    if box is None:
        return angstrom
    count, box = len(angstrom), _reduced(box)
    firsts = np.unique(connected_components(bonds)[1], return_index=True)[1]
    rows, columns = bonds.nonzero()  # one more node joins the molecules, so that one search walks them all
    ends = np.append(rows, np.full(len(firsts), count)), np.append(columns, firsts)
    joined = sparse.csr_matrix((np.ones(len(ends[0])), ends), (count + 1,) * 2)
    parent = breadth_first_order(joined, count)[1][:count]
    parent[firsts] = firsts
    cells = np.round((angstrom[parent] - angstrom) @ np.linalg.inv(box))
    while (parent[parent] != parent).any():  # sums along the paths to the first atoms, by doubling
        cells, parent = cells + cells[parent], parent[parent]
    return angstrom + cells @ box


def gathered(
    angstrom: np.ndarray, molecule: np.ndarray, box: np.ndarray | None, centre: np.ndarray, reach: float
) -> np.ndarray:
    """Each whole `molecule` at its image nearest to the middle of the atoms in `centre`.

    One that comes within `reach` of any of those in another image, and nearer than in this one, goes there.
    """
    if box is None:
        return angstrom
    box, count = _reduced(box), molecule.max() + 1
    is_central = np.isin(np.arange(count), molecule[centre])
    counted = ~is_central[molecule] | np.isin(np.arange(len(molecule)), centre)
    sums = [np.bincount(molecule, x * counted, count) for x in angstrom.T]
    middles = np.column_stack(sums) / np.bincount(molecule, counted, count)[:, None]
    moves = _to_nearest(middles - middles[np.bincount(molecule[centre]).argmax()], box)
    middle = (angstrom + moves[molecule])[centre].mean(0)
    moves[~is_central] = _to_nearest(middles[~is_central] - middle, box)
    angstrom = angstrom + moves[molecule]

    tree, nearest, moves = KDTree(angstrom[centre]), np.full(count, np.inf), np.zeros((count, 3))
    for shift in np.vstack([np.zeros(3), NEIGHBOUR_CELLS @ box]):
        moved, distances = angstrom + shift, np.full(count, np.inf)
        near = ((moved > tree.mins - reach) & (moved < tree.maxes + reach)).all(1) & ~is_central[molecule]
        np.minimum.at(distances, molecule[near], tree.query(moved[near], distance_upper_bound=reach)[0])
        moves[distances < nearest], nearest = shift, np.minimum(distances, nearest)
    return angstrom + moves[molecule]


def _to_nearest(offsets: np.ndarray, box: np.ndarray) -> np.ndarray:
    """The lattice vectors that make these shortest. In a reduced box, they are next to the rounded ones."""
    best = rounded = -np.round(offsets @ np.linalg.inv(box)) @ box
    for shift in NEIGHBOUR_CELLS @ box:
        shorter = ((offsets + rounded + shift) ** 2).sum(1) < ((offsets + best) ** 2).sum(1)
        best = np.where(shorter[:, None], rounded + shift, best)
    return best


def _reduced(box: np.ndarray) -> np.ndarray:
    from ase.geometry import minkowski_reduce

    return np.asarray(minkowski_reduce(box)[0])
