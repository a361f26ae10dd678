"""PySCF's atomic grids cut into compact boxes, and each atom's share of its points."""

from functools import cache
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from pyscf import gto
from pyscf.data import radii
from scipy.spatial import KDTree

from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.kernels.arrays import aligned_array
from spamm_tdscf.kernels.quadrature.box_simd import BOX
from spamm_tdscf.kernels.quadrature.partition import FADE_END, GROUP, Surroundings, own_shares

NEIGHBOURHOOD = 10.0  # bohr; about as far as basis functions reach. It only balances the ranks


class AtomicGrid(NamedTuple):
    """Shared by all atoms of an element, so that no coordinates are stored for the molecule's points."""

    points: dict[int, np.ndarray]  # for 32 and 64 bits, (box, axis, point) relative to the nucleus
    groups: np.ndarray  # the same points as (group, axis, point)
    volumes: np.ndarray  # (box, point)
    radius: float


@cache
def atomic_grid(protons: int, level: int) -> AtomicGrid:
    """Treutler's radial grid times Lebedev's spheres, pruned as in NWChem: PySCF's default."""
    from pyscf.dft import gen_grid, radi

    atom = gto.M(atom=[(protons, (0, 0, 0))], basis=[[0, [1.0, 1.0]]], spin=None, verbose=0)
    ((points, volumes),) = gen_grid.gen_atomic_grids(
        atom, {}, radi.treutler, level, gen_grid.nwchem_prune
    ).values()
    padding = -len(points) % BOX
    points, volumes = np.pad(points, ((0, padding), (0, 0)), "edge"), np.pad(volumes, (0, padding))
    order = _compact_order(points)
    boxes, groups = (points[order].reshape(-1, size, 3).swapaxes(1, 2) for size in (BOX, GROUP))
    by_bits = {32: aligned(boxes, np.float32), 64: aligned(boxes, np.float64)}
    radius = float(np.linalg.norm(points, axis=1).max())
    return AtomicGrid(by_bits, aligned(groups, np.float64), volumes[order].reshape(-1, BOX), radius)


def aligned(values: np.ndarray, dtype: type) -> np.ndarray:
    copy = aligned_array(values.shape, dtype)
    copy[...] = values
    return copy


def _compact_order(points: np.ndarray) -> np.ndarray:
    """Halve the points by x, y, z or radius, whichever spreads most, into boxes and on into groups."""
    features = np.column_stack([points, np.linalg.norm(points, axis=1)])
    order, starts = np.arange(len(points)), np.array([0, len(points)])
    while (sizes := np.diff(starts)).max() > GROUP:
        run, ordered = np.repeat(np.arange(len(sizes)), sizes), features[order]
        mean, square = (np.add.reduceat(x, starts[:-1]) / sizes[:, None] for x in (ordered, ordered**2))
        widest = (square - mean**2).round(9).argmax(1)
        order = order[np.lexsort((ordered[np.arange(len(run)), widest[run]], run))]
        unit = np.where(sizes > BOX, BOX, GROUP)
        starts = np.union1d(starts, starts[:-1] + sizes // unit // 2 * unit)
    return order


# Weights are most of a grid's cost, and serve any rougher screening. By level and atom, with their cutoff.
_KNOWN: WeakKeyDictionary[Basis, dict[tuple[int, int], tuple[float, np.ndarray]]] = WeakKeyDictionary()


class MolecularGrid:
    """The atoms' grids, in our order of atoms. Shares below `negligible` count as zero."""

    def __init__(self, basis: Basis, level: int, negligible: float) -> None:
        protons = basis.protons
        self.atomic = [atomic_grid(z or 1, level) for z in protons]
        self.tree, self._negligible = KDTree(basis.coordinates), negligible
        self._sizes, self._level, self._known = (
            np.sqrt(radii.BRAGG[protons]),
            level,
            _KNOWN.setdefault(basis, {}),
        )

    def costs(self) -> np.ndarray:
        """Each atom's points times its neighbours, which its share of any work on the grid follows."""
        neighbours = self.tree.query_ball_point(self.tree.data, NEIGHBOURHOOD, return_length=True)
        return neighbours * [grid.volumes.size for grid in self.atomic]

    def surroundings(self, atom: int) -> tuple[np.ndarray, Surroundings]:
        """The atoms that may share in this one's points."""
        grid, centre = self.atomic[atom], self.tree.data[atom]
        near = np.array(self.tree.query_ball_point(centre, 2 * grid.radius + FADE_END, return_sorted=True))
        distances = np.linalg.norm(self.tree.data[near] - centre, axis=1)
        order = np.lexsort((near != atom, distances))
        atoms = Surroundings(self.tree.data[near[order]] - centre, distances[order], self._sizes[near[order]])
        return near[order], atoms

    def weights(self, atom: int) -> tuple[np.ndarray, int]:
        """The atom's weights as (box, point) in float32, and the number of Becke's steps that they took."""
        if (known := self._known.get((self._level, atom))) and known[0] <= self._negligible:
            return known[1], 0
        grid, (_, atoms) = self.atomic[atom], self.surroundings(atom)
        shares = np.empty((len(grid.groups), GROUP))
        steps = own_shares(grid.groups, atoms, self._negligible, shares)
        weights = (grid.volumes * shares.reshape(-1, BOX)).astype(np.float32)
        self._known[self._level, atom] = self._negligible, weights
        return weights, steps
