"""The Coulomb potential of Hermite Gaussians at one another, in linear time."""

from typing import NamedTuple

import numpy as np

from spamm_tdscf.errors import InputError
from spamm_tdscf.kernels.arrays import aligned_empty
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
from spamm_tdscf.kernels.coulomb.sites import BATCH
from spamm_tdscf.kernels.coulomb.tree_walk import Sources, Tree, gather_multipoles, scratch_space, walk_down
from spamm_tdscf.runtime import ranks
from spamm_tdscf.runtime.ledger import count
from spamm_tdscf.runtime.threads import for_each

TASK_SITES = 1024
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
    cost: int


class ChargeTree:
    """Charges and potentials are rows of `size` numbers, in which site s starts at `place[s]`."""

    def __init__(self, sites: Sites) -> None:
        bounds = np.empty(len(sites.widths))
        schwarz_factors(sites, bounds)
        members, table = _split(sites, bounds)
        sites = Sites(*(array[members] for array in sites))
        cells = _cells(table, sites)
        batches, slots = _batches(table, cells, sites, bounds[members])
        self.size = int(batches.place[-1])
        self.place = np.empty_like(members)
        self.place[members] = batches.place[slots // BATCH] + slots % BATCH
        self.regions, self._trunk = _regions(table)
        self._sites = np.array([region.cost for region in self.regions])
        self._costs: dict[int, np.ndarray] = {}  # of the last pass that ranks shared, for each source
        self._starts = np.append(batches.place[cells.batch_start[[r.root for r in self.regions]]], self.size)
        self.orders: list[int] = np.unique(sites.orders).tolist()
        near, levels = near_routines(self.orders), int(table[:, DEPTH].max()) + 1
        far = spread_charges(), translate_multipoles(), evaluate_local()
        self.arrays = Tree(cells, batches, levels, near, *far)

    def zeros(self, rows: int) -> np.ndarray:
        flat = aligned_empty(rows * self.size, np.float64)
        flat.fill(0)
        return flat.reshape(rows, self.size)

    def potentials(self, charges: np.ndarray, tau: float, kind: str = "coulomb") -> np.ndarray:
        """The potentials of some rows of charges, each site's own included.

        Times the sites' strengths, they are in error by a few `tau`. The work is counted as `kind`.
        """
        return self.receive(self.arrays, self.sources(charges, tau), tau, kind)

    def receive(self, tree: Tree, sources: Sources, tau: float, kind: str) -> np.ndarray:
        """The potentials at our sites. `tree` starts with the cells of the sources, and ends with ours."""
        first = len(tree.cells.width) - len(self.arrays.cells.width)
        potentials = self.zeros(sources.multipoles.shape[1])
        limits = Thresholds(*(tau * margin for margin in MARGINS))

        def walk(region: Region) -> tuple[int, int]:
            scratch = scratch_space(tree, sources)
            return walk_down(tree, sources, first + region.root, limits, scratch, potentials)

        team, work = ranks.current(), np.zeros((len(self.regions), 2), np.int64)
        ends = team.cut(kind, self._costs.get(first, self._sites))
        work[team.mine(ends)] = np.reshape(for_each(walk, self.regions[team.mine(ends)]), (-1, 2))
        count(f"{kind}_near", work[:, 0].sum())
        count(f"{kind}_multipoles", work[:, 1].sum())
        if team:
            team.fill(ends, work)
            team.fill(self._starts[ends], *potentials)
            self._costs[first] = work[:, 0] + self._sites
        return potentials

    def sources(self, charges: np.ndarray, tau: float, target_order: int = 0) -> Sources:
        """Some rows of charges, ready to act on our own sites, or on others of up to `target_order`."""
        cells, batches = self.arrays.cells, self.arrays.batches
        degree = _degree(max(charges.max(), -charges.min()), tau, max(target_order, *self.orders))
        slots = BATCH * len(batches.order)
        length = GEOMETRY * slots + len(charges) * batches.components_before[-1]
        sources = Sources(
            np.empty(length),
            np.empty(length, np.float32),
            np.zeros((*cells.peaks.shape, LEVELS), np.int16),
            np.zeros_like(cells.width),
            np.zeros_like(cells.peaks),
            np.empty((len(cells.width), len(charges), (degree + 1) ** 2)),
            np.empty((len(cells.width), degree + 1)),
        )

        def gather(members: np.ndarray, expand: bool) -> None:
            scratch = scratch_space(self.arrays, sources)
            gather_multipoles(self.arrays, charges, members, expand, sources, scratch)

        team = ranks.current()
        first_cells = np.array([0, *(region.root for region in self.regions[1:]), len(cells.width)])
        ends = first_cells[team.cut("multipoles", self._sites)]
        own = team.mine(ends)
        for_each(
            lambda r: gather(np.arange(r.end - 1, r.root - 1, -1), bool(own.start <= r.root < own.stop)),
            self.regions,
        )
        team.fill(ends, sources.multipoles)
        gather(self._trunk, True)
        multipoles = sources.multipoles[own].reshape(-1, (degree + 1) ** 2)
        for n in range(degree + 1):
            harmonics = multipoles[:, n**2 : (n + 1) ** 2] @ harmonic_form(n)
            norms = np.sqrt(np.einsum("ij,ij->i", harmonics, harmonics))
            sources.moments[own, n] = norms.reshape(-1, len(charges)).max(1)
        team.fill(ends, sources.moments)
        return sources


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
    measure_cells(table, sites, cells, np.zeros(degrees + MAX_DEGREE + 1))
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
            regions.append(Region(root, end, sites))
        else:
            trunk.append(root)
            pending += [(second, end), (root + 1, second)]
    return regions, np.array(trunk[::-1], np.int64)
