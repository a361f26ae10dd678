"""Charges outside the molecule. They have a tree of their own, so no pass repeats the molecule's work."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from spamm_tdscf.fock.coulomb.build import POINT, Coulomb
from spamm_tdscf.fock.coulomb.charge_tree import ChargeTree, Sites
from spamm_tdscf.kernels.coulomb.cells import Batches, Cells
from spamm_tdscf.kernels.coulomb.j_engine import near_routines
from spamm_tdscf.kernels.coulomb.sites import BATCH
from spamm_tdscf.matrix import SpammMatrix


class OutsideCharges:
    """Spherical Gaussians exp(-r^2 / width), beside the molecule of `coulomb` and in the user's frame.

    Charges and potentials are rows with a number for each. Electrons count as positive, as in `Coulomb`.
    Errors are a few `tau`, and the work is counted as `kind`.
    """

    def __init__(self, coulomb: Coulomb, centres: np.ndarray, widths: np.ndarray, kind: str) -> None:
        self._coulomb, self._kind = coulomb, kind
        self._tree = _tree_of(centres - coulomb.basis.origin, widths)

    def mutual_potentials(self, charges: np.ndarray, tau: float) -> np.ndarray:
        """At one another, each one's own included."""
        return self._tree.potentials(self._placed(charges), tau, self._kind)[:, self._tree.place]

    def potentials_of(self, densities: Sequence[SpammMatrix], tau: float, nuclei: bool = False) -> np.ndarray:
        return self._outwards(self._coulomb.charges(densities, nuclei), tau)[:, self._tree.place]

    def matrices(self, charges: np.ndarray, tau: float) -> list[SpammMatrix]:
        """The potential of each row over the basis functions."""
        return [self._coulomb.matrix(row) for row in self._inwards(self._placed(charges), tau)]

    def energies_with_nuclei(self, charges: np.ndarray, tau: float) -> np.ndarray:
        basis = self._coulomb.basis
        points, nuclei = basis.coordinates[basis.charges != 0], basis.charges[basis.charges != 0]
        targets = _tree_of(points, np.full(len(points), POINT))
        potentials = _Crossing(self._tree, targets, self._kind)(self._placed(charges), tau)
        return -potentials[:, targets.place] @ nuclei

    @cached_property
    def _inwards(self) -> "_Crossing":
        return _Crossing(self._tree, self._coulomb.tree, self._kind)

    @cached_property
    def _outwards(self) -> "_Crossing":
        return _Crossing(self._coulomb.tree, self._tree, self._kind)

    def _placed(self, charges: np.ndarray) -> np.ndarray:
        placed = self._tree.zeros(len(charges))
        placed[:, self._tree.place] = charges
        return placed


class _Crossing:
    """The potentials of one tree's charges at the sites of another."""

    def __init__(self, source: ChargeTree, target: ChargeTree, kind: str) -> None:
        self._source, self._target, self._kind = source, target, kind
        first, second = source.arrays, target.arrays
        orders = sorted({*source.orders, *target.orders})
        self._order = orders[-1]
        # Only targets are found by `place`, and only sources by `components_before`.
        batches = Batches(
            *map(np.concatenate, zip(first.batches._replace(place=first.batches.place[:-1]), second.batches))
        )
        self._joined = second._replace(
            cells=_joined_cells(_widened(first.cells, self._order), _widened(second.cells, self._order)),
            batches=batches,
            near_routines=near_routines(orders),
        )

    def __call__(self, charges: np.ndarray, tau: float) -> np.ndarray:
        sources = self._source.sources(charges, tau, self._order)
        if missing := self._order + 1 - sources.peaks.shape[1]:
            sources = sources._replace(
                peaks=np.pad(sources.peaks, ((0, 0), (0, missing))),
                stronger=np.pad(sources.stronger, ((0, 0), (0, missing), (0, 0))),
            )
        return self._target.receive(self._joined, sources, tau, self._kind)


def _tree_of(centres: np.ndarray, widths: np.ndarray) -> ChargeTree:
    return ChargeTree(Sites(centres, widths, np.zeros(len(widths), np.int64), np.ones((len(widths), 1))))


def _widened(cells: Cells, order: int) -> Cells:
    """With empty runs of sites up to `order`."""
    more = (0, 0), (0, order + 1 - cells.peaks.shape[1])
    return cells._replace(peaks=np.pad(cells.peaks, more), runs=np.pad(cells.runs, more, mode="edge"))


def _joined_cells(first: Cells, second: Cells) -> Cells:
    batches = first.batch_start[-1]
    second = second._replace(
        second_child=np.where(second.second_child, second.second_child + len(first.width), 0),
        batch_start=second.batch_start[1:] + batches,
        runs=second.runs + BATCH * batches,
    )
    return Cells(*map(np.concatenate, zip(first, second)))
