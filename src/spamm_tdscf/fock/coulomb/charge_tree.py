"""The Coulomb potential of Hermite Gaussians at one another, in linear time."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from spamm_tdscf.errors import InputError
from spamm_tdscf.fock.coulomb.forest import as_targets, with_others
from spamm_tdscf.kernels.arrays import aligned_array
from spamm_tdscf.kernels.coulomb.acceptance import Thresholds
from spamm_tdscf.kernels.coulomb.cells import (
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
from spamm_tdscf.kernels.coulomb.j_engine import GEOMETRY, near_routines
from spamm_tdscf.kernels.coulomb.multipoles import (
    MAX_DEGREE,
    evaluate_local,
    harmonic_form,
    spread_charges,
    translate_multipoles,
)
from spamm_tdscf.kernels.coulomb.near_field import LEVELS
from spamm_tdscf.kernels.coulomb.sites import BATCH, MAX_ORDER
from spamm_tdscf.kernels.coulomb.tree_walk import Sources, Tree, gather_multipoles, scratch_space, walk_down
from spamm_tdscf.runtime import ranks
from spamm_tdscf.runtime.ledger import count
from spamm_tdscf.runtime.threads import cuts, for_each

TASK_SITES, TASK_CELLS, TASK_ZEROS = 1024, 128, 300_000
# In units of tau. Many small errors add up in each potential, whereas the bound on penetration is generous.
MARGINS = Thresholds(near=0.2, penetration=5.0, expansion=0.5)
# A cell is treated as its worst site demands, so unlike sites count as this many bohr apart:
PER_ROOT_OF_WIDTH, PER_ORDER, PER_DECADE_OF_STRENGTH = 3.0, 0.5, 0.2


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


class ChargeTree:
    """This rank's sites. Charges and potentials are rows of `size` numbers; site s starts at `place[s]`."""

    def __init__(self, sites: Sites) -> None:
        self._team, given = ranks.current(), len(sites.widths)
        present = self._team.sum(np.bincount(sites.orders, minlength=MAX_ORDER + 1))
        self.orders: list[int] = np.flatnonzero(present).tolist() or [0]  # on any rank
        sites = _padded(sites, self.orders)
        bounds = np.empty(len(sites.widths))
        schwarz_factors(sites, bounds)
        members, table = _split(sites, bounds)
        sites = Sites(*(array[members] for array in sites))
        cells = _cells(table, sites)
        batches, slots = _batches(table, cells, sites, bounds[members])
        self.size = int(batches.place[-1])
        place = np.empty_like(members)
        place[members] = batches.place[slots // BATCH] + slots % BATCH
        self.place = place[:given]
        self.regions, self._trunk = _regions(table)
        self._ends = np.zeros(len(table), np.int64)  # of each region, at its root; 0 elsewhere
        roots, ends = np.array(self.regions).T
        self._ends[roots] = ends
        self._everyones_roots = self._team.swap([as_targets(cells, roots)] * self._team.size)
        near, levels = near_routines(self.orders), int(table[:, DEPTH].max()) + 1
        far = spread_charges(), translate_multipoles(), evaluate_local()
        self.arrays = Tree(cells, batches, levels, near, *far)

    def zeros(self, rows: int) -> np.ndarray:
        array = aligned_array((rows, self.size), np.float64)
        for_each(
            lambda ends: array.ravel()[slice(*ends)].fill(0),
            pairwise(cuts(array.size, TASK_ZEROS, array.size)),
        )
        return array

    def potentials(
        self, charges: np.ndarray, tau: float, kind: str = "coulomb", at: "ChargeTree | None" = None
    ) -> np.ndarray:
        """Those of all ranks' rows of charges, `at` another tree's sites or at ours, each one's own included.

        Times the sites' strengths, they are in error by a few `tau`. The work is counted as `kind`.
        """
        target, limits = at or self, Thresholds(*(tau * margin for margin in MARGINS))
        tree, orders = target.arrays, sorted({*self.orders, *target.orders})
        if orders != target.orders:
            tree = tree._replace(near_routines=near_routines(orders))
        sources = self._sources(charges, tau, orders[-1])
        if self._team:
            sources = with_others(self._team, sources, self._ends, target._everyones_roots, limits)
        potentials = target.zeros(len(charges))

        def walk(region: Region) -> tuple[int, int]:
            return walk_down(tree, sources, region.root, limits, scratch_space(tree, sources), potentials)

        near, far = np.sum(for_each(walk, target.regions), axis=0)
        count(f"{kind}_near", near)
        count(f"{kind}_multipoles", far)
        return potentials

    def _sources(self, charges: np.ndarray, tau: float, order: int) -> Sources:
        """Some rows of this rank's charges, ready to act on sites of up to that order."""
        cells, batches = self.arrays.cells, self.arrays.batches
        largest = np.max(for_each(lambda row: np.maximum(row.max(), -row.min()), charges))
        degree = _degree(self._team.collect(largest).max(), tau, order)
        length = GEOMETRY * BATCH * len(batches.order) + len(charges) * batches.components_before[-1]
        in_trunk = np.zeros(len(cells.width), bool)
        in_trunk[self._trunk] = True
        sources = Sources(
            np.zeros(1, np.int64),
            *(cells.second_child, cells.centre, cells.radius, cells.batch_start, batches.geometry),
            in_trunk,
            GEOMETRY * cells.runs + len(charges) * batches.components_before[cells.runs],
            np.empty(length),
            np.empty(length, np.float32),
            np.zeros((*cells.peaks.shape, LEVELS), np.int16),
            np.zeros_like(cells.width),
            np.zeros_like(cells.peaks),
            np.empty((len(cells.width), len(charges), (degree + 1) ** 2)),
            np.empty((len(cells.width), degree + 1)),
        )

        def gather(members: np.ndarray) -> None:
            gather_multipoles(self.arrays, charges, members, sources, scratch_space(self.arrays, sources))

        for_each(lambda region: gather(np.arange(region.end - 1, region.root - 1, -1)), self.regions)
        gather(self._trunk)
        multipoles = sources.multipoles.reshape(-1, (degree + 1) ** 2)

        def measure(n: int) -> None:
            harmonics = multipoles[:, n**2 : (n + 1) ** 2] @ harmonic_form(n)
            norms = np.sqrt(np.einsum("ij,ij->i", harmonics, harmonics))
            sources.moments[:, n] = norms.reshape(-1, len(charges)).max(1)

        for_each(measure, range(degree, -1, -1))
        return sources


def _padded(sites: Sites, orders: list[int]) -> Sites:
    """With strengths up to the highest order, and where a rank has no site, one that feels nothing."""
    if not len(sites.widths):
        return Sites(np.zeros((1, 3)), np.ones(1), np.array(orders[:1]), np.zeros((1, orders[-1] + 1)))
    return sites._replace(
        strengths=np.pad(sites.strengths, ((0, 0), (0, orders[-1] + 1 - sites.strengths.shape[1])))
    )


def _degree(largest_charge: float, tau: float, order: int) -> int:
    """Where the expansions end. It moves work between the near and the far field, and not the error."""
    if not np.isfinite(largest_charge):
        raise InputError("a density holds NaN or infinity")
    digits = np.log10(largest_charge + 1e-300) - np.log10(tau + 1e-300)
    return int(np.clip(2 + 1.4 * digits, order + 4, MAX_DEGREE))


def _split(sites: Sites, bounds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order of the sites in the tree, and the table of its cells."""
    decades = np.log10(np.where(bounds > 0, bounds, 1))  # nuclei feel nothing, but are strong sources
    traits = [
        PER_ROOT_OF_WIDTH * np.sqrt(sites.widths),
        PER_ORDER * sites.orders,
        PER_DECADE_OF_STRENGTH * decades,
    ]
    members, table = np.arange(len(bounds)), np.empty((2 * len(bounds), 4), np.int64)
    return members, table[: split_cells(sites.centres.copy(), np.array(traits), members, table)].copy()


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

    def measure(part: slice) -> None:
        own = Cells(*(array[part] for array in cells))
        measure_cells(table[part], sites, own, np.zeros(degrees + MAX_DEGREE + 1))

    for_each(measure, [slice(first, first + TASK_CELLS) for first in range(0, number, TASK_CELLS)])
    return cells


def _batches(table: np.ndarray, cells: Cells, sites: Sites, bounds: np.ndarray) -> tuple[Batches, np.ndarray]:
    """The batches and the slot of each site. Fills in `cells.runs`."""
    leaves = np.flatnonzero(cells.second_child == 0)
    leaf = np.repeat(leaves, table[leaves, LAST] - table[leaves, FIRST])
    slots, padding = np.empty_like(leaf), BATCH * cells.batch_start[leaf] - table[leaf, FIRST]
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
            regions.append(Region(root, end))
        else:
            trunk.append(root)
            pending += [(second, end), (root + 1, second)]
    return regions, np.array(trunk[::-1], np.int64)
