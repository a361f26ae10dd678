"""The Coulomb potential of Hermite Gaussians at one another, in linear time."""

from functools import partial
from typing import NamedTuple

import numpy as np

from spamm_tdscf.kernels.arrays import aligned_empty
from spamm_tdscf.kernels.cells import (
    DEPTH,
    FIRST,
    LAST,
    SECOND_CHILD,
    Batches,
    Cells,
    measure_cells,
    schwarz_factors,
    split_cells,
)
from spamm_tdscf.kernels.multipoles import (
    MAX_DEGREE,
    evaluate_local,
    harmonic_form,
    spread_charges,
    translate_multipoles,
)
from spamm_tdscf.kernels.near_field import GEOMETRY, near_routines
from spamm_tdscf.kernels.sites import BATCH
from spamm_tdscf.kernels.tree_walk import Sources, Thresholds, Tree, gather_multipoles, walk_down
from spamm_tdscf.ledger import count
from spamm_tdscf.threads import for_each

LEAF_SITES = 128
TASK_SITES = 2048
EXTENT = 3.0  # a Gaussian reaches about this many times the root of its width
MARGINS = Thresholds(near=0.3, penetration=1.0, expansion=1.0)  # in units of tau
SLOPE, BASE = 1.5, 2


class Sites(NamedTuple):
    """See `kernels.sites`."""

    centres: np.ndarray
    widths: np.ndarray
    orders: np.ndarray
    strengths: np.ndarray  # (site, degree): the size of what each potential will be multiplied by


class Region(NamedTuple):
    """A task: the cells `root:end`, which are a subtree."""

    root: int
    end: int
    cost: int


class ChargeTree:
    """Charges and potentials are rows of `size` numbers, in which site s starts at `place[s]`."""

    def __init__(self, sites: Sites) -> None:
        members, table = np.arange(len(sites.widths)), np.empty((2 * len(sites.widths), 4), np.int64)
        centres, extents = sites.centres.copy(), EXTENT * np.sqrt(sites.widths)
        table = table[: split_cells(centres, extents, members, LEAF_SITES, table)].copy()
        sites = Sites(*(array[members] for array in sites))
        cells = _cells(table, sites)
        batches, slots = _batches(table, cells, sites)
        self.size = int(batches.place[-1])
        self.place = np.empty_like(members)
        self.place[members] = batches.place[slots // BATCH] + slots % BATCH
        self.regions, self._trunk = _regions(table)
        routines = near_routines(np.unique(sites.orders).tolist())
        self._tree = Tree(
            cells, batches, routines, spread_charges(), translate_multipoles(), evaluate_local()
        )

    def zeros(self, rows: int) -> np.ndarray:
        flat = aligned_empty(rows * self.size, np.float64)
        flat.fill(0)
        return flat.reshape(rows, self.size)

    def potentials(self, charges: np.ndarray, tau: float) -> np.ndarray:
        """The potentials of up to `MAX_DENSITIES` rows of charges, each site's own included.

        Times the sites' strengths, they are in error by a few `tau`.
        """
        sources, potentials = self._sources(charges, tau), self.zeros(len(charges))
        limits = Thresholds(*(tau * margin for margin in MARGINS))
        work = for_each(
            lambda region: walk_down(self._tree, sources, region.root, limits, potentials), self.regions
        )
        count("coulomb_near", sum(near for near, _ in work))
        count("coulomb_multipoles", sum(far for _, far in work))
        return potentials

    def _sources(self, charges: np.ndarray, tau: float) -> Sources:
        cells, batches = self._tree.cells, self._tree.batches
        degree, slots = self._degree(max(charges.max(), -charges.min()), tau), BATCH * len(batches.order)
        length = GEOMETRY * slots + len(charges) * batches.components_before[-1]
        sources = Sources(
            np.empty(length),
            np.empty(length, np.float32),
            np.empty(slots),
            np.zeros_like(cells.width),
            np.zeros_like(cells.peaks),
            np.empty((len(cells.width), len(charges), (degree + 1) ** 2)),
            np.empty((len(cells.width), degree + 1)),
        )
        gather = partial(gather_multipoles, self._tree, charges)
        for_each(lambda region: gather(np.arange(region.end - 1, region.root - 1, -1), sources), self.regions)
        gather(self._trunk, sources)
        for n in range(degree + 1):
            harmonics = sources.multipoles.reshape(-1, (degree + 1) ** 2)[
                :, n**2 : (n + 1) ** 2
            ] @ harmonic_form(n)
            norms = np.sqrt(np.einsum("ij,ij->i", harmonics, harmonics))
            sources.moments[:, n] = norms.reshape(-1, len(charges)).max(1)
        return sources

    def _degree(self, largest_charge: float, tau: float) -> int:
        """Where the expansions end. It moves work between the near and the far field, and not the error."""
        digits = np.log10(max(largest_charge, 1e-300) / max(tau, 1e-300))
        lowest = self._tree.cells.peaks.shape[1] + 3
        return int(np.clip(BASE + SLOPE * digits, lowest, MAX_DEGREE))


def _cells(table: np.ndarray, sites: Sites) -> Cells:
    """With the runs still to be filled in."""
    number, degrees = len(table), sites.strengths.shape[1]
    batches = np.where(table[:, SECOND_CHILD], 0, -((table[:, FIRST] - table[:, LAST]) // BATCH))
    cells = Cells(
        table[:, SECOND_CHILD].copy(),
        table[:, DEPTH].copy(),
        np.zeros((number, 3)),
        np.zeros(number),
        np.zeros(number),
        np.zeros((number, degrees)),
        np.zeros((number, MAX_DEGREE + 1)),
        np.concatenate([[0], np.cumsum(batches)]),
        np.zeros((number, degrees + 1), np.int64),
    )
    measure_cells(table, sites.centres, sites.widths, sites.strengths, cells)
    return cells


def _batches(table: np.ndarray, cells: Cells, sites: Sites) -> tuple[Batches, np.ndarray]:
    """The batches and the slot of each site. Fills in `cells.runs`."""
    leaves = np.flatnonzero(cells.second_child == 0)
    leaf = np.repeat(leaves, table[leaves, LAST] - table[leaves, FIRST])
    bounds, slots = schwarz_factors(sites.strengths, sites.widths), np.empty_like(leaf)
    padding = BATCH * cells.batch_start[leaf] - table[leaf, FIRST]
    slots[np.lexsort((-bounds, -sites.orders, leaf))] = np.arange(len(leaf)) + padding
    np.add.at(cells.runs, (leaf, sites.orders), 1)
    cells.runs[:] = np.cumsum(cells.runs[:, ::-1], 1)[:, ::-1] + BATCH * cells.batch_start[:-1, None]

    def in_lanes(values: np.ndarray, empty: float) -> np.ndarray:
        lanes = np.full(BATCH * cells.batch_start[-1], empty, values.dtype)
        lanes[slots] = values
        return lanes.reshape(-1, BATCH)

    orders, arms = in_lanes(sites.orders, -1), sites.centres - cells.centre[leaf]
    sizes = (orders + 1) * (orders + 2) * (orders + 3) // 6
    geometry = np.stack([*(in_lanes(x, 0) for x in arms.T), in_lanes(sites.widths, 1)], axis=1)
    batches = Batches(
        orders[:, 0].copy(),
        np.concatenate([[0], np.cumsum(BATCH * sizes[:, 0])]),
        in_lanes(bounds, 0).max(1),
        in_lanes(np.where(bounds > 0, sites.widths, 1), 1).min(1),
        geometry,
        geometry.astype(np.float32),
        np.concatenate([[0], np.cumsum(sizes)]),
    )
    return batches, slots


def _regions(table: np.ndarray) -> tuple[list[Region], np.ndarray]:
    """The tasks, and the cells above them with children first."""
    regions, trunk, pending = [], [], [(0, len(table))]
    while pending:
        root, end = pending.pop()
        sites, second = int(table[root, LAST] - table[root, FIRST]), int(table[root, SECOND_CHILD])
        if sites <= TASK_SITES or not second:
            regions.append(Region(root, end, sites))
        else:
            trunk.append(root)
            pending += [(second, end), (root + 1, second)]
    return regions, np.array(trunk[::-1], np.int64)
