"""The charges on a conducting surface that have a given potential, by conjugate gradients."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from spamm_tdscf.errors import ConvergenceError
from spamm_tdscf.fock.environment.cavity import Surface
from spamm_tdscf.kernels.coulomb.surface import inverse_factor_rows
from spamm_tdscf.runtime import ledger, ranks
from spamm_tdscf.runtime.threads import for_each

NEIGHBOURS = 36  # in a row of the preconditioner, whose setup grows with their cube
GROWTH = 1.3  # of the number of points from one search for neighbours to the next
ROWS_PER_TASK = 2048
PRODUCT_SHARE = 0.1  # of the tolerance, for the tree code's threshold; above 1 it screens the steps away
MAX_STEPS = 200  # a step gains about half a digit


class Conductor:
    """Solves S x = v, where `repulsion(x, tau)` gives the Gaussians' potentials at one another."""

    def __init__(self, surface: Surface, repulsion: Callable[[np.ndarray, float], np.ndarray]) -> None:
        self._repulsion, diagonal = repulsion, surface.self_repulsion / surface.exposure
        self._burial, self._factor = diagonal - surface.self_repulsion, _inverse_factor(surface, diagonal)

    def potentials(self, charges: np.ndarray, tolerance: float) -> np.ndarray:
        """S x for each row."""
        ledger.count("solvent_products", len(charges))
        return self._repulsion(charges, PRODUCT_SHARE * tolerance) + self._burial * charges

    def solve(self, potentials: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        """The charges for each row, and the potentials that they leave over, which are within `tolerance`."""
        charges, residuals = np.zeros_like(potentials), potentials.copy()
        rows, last = np.arange(len(potentials)), None
        for _ in range(MAX_STEPS):
            unsettled = abs(residuals[rows]).max(1) > tolerance
            if not len(rows := rows[unsettled]):
                return charges, residuals
            # A step is about as long as its direction, so one threshold suits all, and late ones are cheap.
            directions = ranks.current().sum(self._factor.T @ (self._factor @ residuals[rows].T)).T
            if last:
                before, images = (x[unsettled] for x in last)
                directions = directions - _dots(directions, images) / _dots(before, images) * before
            images = self.potentials(directions, tolerance)
            lengths = _dots(directions, residuals[rows]) / _dots(directions, images)
            charges[rows] += lengths * directions
            residuals[rows] -= lengths * images
            last = directions, images
        raise ConvergenceError(f"the solvent's surface charges have not converged in {MAX_STEPS} steps")


def _dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", first, second)[:, None]


def _inverse_factor(surface: Surface, diagonal: np.ndarray) -> sparse.csr_array:
    """This rank's rows of a sparse G with G^T G near the inverse of S.

    The points are put in an order from coarse to fine, and each is screened by its nearest predecessors. So
    early rows reach far and late ones are local, and the steps hardly grow with the size of the surface
    (Schaefer, Katzfuss and Owhadi, SIAM J. Sci. Comput. 43, A2019 (2021)).
    """
    size = len(diagonal)
    # At random, but half-buried points late, since they screen little.
    order = np.argsort(np.random.default_rng(0).random(size) / surface.exposure**2)
    points, widths, diagonal = surface.points[order], surface.widths[order], diagonal[order]

    def fill(task: tuple[KDTree, slice]) -> tuple[np.ndarray, np.ndarray]:
        tree, rows = task
        own = np.arange(rows.start, rows.stop)[:, None]
        near = tree.query(points[rows], int(GROWTH * NEIGHBOURS) + 1)[1]
        near = np.take_along_axis(near, np.argsort(near >= own, kind="stable")[:, :NEIGHBOURS], 1)
        columns = np.hstack([np.where(near < own, near, -1)[:, ::-1], own])
        inverse_factor_rows(points, widths, diagonal, columns, values := np.empty(columns.shape))
        return columns, values

    tasks, start, team = [], 0, ranks.current()
    while start < size:
        stop = min(max(int(GROWTH * start), NEIGHBOURS), size)
        tree = KDTree(points[:stop])
        tasks += [(tree, slice(n, min(n + ROWS_PER_TASK, stop))) for n in range(start, stop, ROWS_PER_TASK)]
        start = stop
    none = np.empty((0, NEIGHBOURS + 1), np.int64), np.empty((0, NEIGHBOURS + 1))
    columns, values = map(np.concatenate, zip(none, *for_each(fill, tasks[team.rank :: team.size])))
    used = columns >= 0
    starts = np.append(0, used.sum(1).cumsum())
    return sparse.csr_array((values[used], order[columns[used]], starts), shape=(len(columns), size))
