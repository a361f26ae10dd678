"""The exchange matrix of sparse densities, in ONX's manner."""

from collections.abc import Sequence
from itertools import chain, pairwise

import numpy as np

from spamm_tdscf.basis.pairs import ShellPairs
from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.fock.exact_exchange import ExactExchange
from spamm_tdscf.fock.exchange.batches import Task
from spamm_tdscf.fock.exchange.division import WORK, Division
from spamm_tdscf.fock.exchange.sweep import Sides, Sweep, Tables, Window
from spamm_tdscf.kernels.exchange.onx import ROUNDED_BOUND
from spamm_tdscf.matrix import SpammMatrix, combine
from spamm_tdscf.matrix.access.panels import blocks_reached, halos_of
from spamm_tdscf.matrix.access.running_sum import RunningSums
from spamm_tdscf.runtime import heap, ledger, ranks
from spamm_tdscf.runtime.side_by_side import side_by_side
from spamm_tdscf.runtime.threads import in_order, thread_count

# Quartets up to this multiple of the threshold go in float32: their rounding errors stay below it.
SINGLE_RANGE = 1e6
LARGEST_SINGLE = 1e33  # float32 ends at 3e38, and the recursion's factors need the rest
LEAD = 1.25  # tasks for each thread that may run ahead of the sum, each with room for its results
HALO_SHARE = 0.1  # of tau, for other ranks' leaves: a batch digests weaker elements than it is screened by


class Exchange:
    """K[D]_ac = (ab|cd) D_bd.

    Each quartet is computed once, and gives the half of K whose row belongs to its ket. The same pass over
    the transposed density gives the transpose of the other half; so a density is one side or two.
    """

    def __init__(
        self,
        basis: Basis,
        pairs: ShellPairs,
        share: ExactExchange = ExactExchange(),
        sensitivity: np.ndarray | None = None,
    ) -> None:
        """K_ac is screened at the threshold over the `sensitivity` of both shells."""
        self._sensitivity = np.ones(len(basis.shells.atom), np.float32)
        self._sensitivity[:] = 1 if sensitivity is None else sensitivity
        self._most_sensitive = max(float(self._sensitivity.max()), 1.0)  # the kernels take none above 1
        self._sensitivity /= self._most_sensitive
        self.basis, self.share, team = basis, share, ranks.current()
        self._division, self._tables = Division(basis, pairs), list[Tables]()
        own = [(c.records[:, 1].max(), c.shapes[0].top + c.shapes[1].top, c.bound.max()) for c in pairs]
        classes = {extremes for theirs in team.swap([own] * team.size) for extremes in theirs}
        self._largest_bound = float(max((bound for _, _, bound in classes), default=0))
        # R_tuv grows as exponent^order, which the tightest functions of heavy atoms take beyond float32.
        tightest = {(p, m) for p, m, _ in classes}
        self._fits_single = all(
            (2 * p * q / (p + q)) ** (m + n) < LARGEST_SINGLE for p, m in tightest for q, n in tightest
        )

    @ledger.activity("exchange")
    def __call__(
        self, densities: Sequence[SpammMatrix], tau: float, symmetric: bool = False
    ) -> list[SpammMatrix]:
        """K of each density, without the quartets whose Schwarz factors times density are below `tau`."""
        if not (self.share.largest and self._largest_bound and densities):
            return [SpammMatrix.zeros(density.shape) for density in densities]
        finest = tau / (self.share.largest * self._most_sensitive**2)
        sums = self._sums([d.here() for d in densities], finest, symmetric)
        weight = 1.0 if self.share.long_range else self.share.full  # attenuated routines apply the shares

        def total(n: int) -> SpammMatrix:
            if not symmetric:
                return sums.finish(n, weight, tau, densities[n].dtype)
            half = sums.finish(n).known_to(finest)
            return combine([weight, weight], [half, half.T], tau, densities[n].dtype)

        return list(side_by_side(total, range(len(sums)), densities[0].nbytes))

    @heap.trimming()  # the peak of a run
    def _sums(self, densities: Sequence[SpammMatrix], tau: float, symmetric: bool) -> RunningSums:
        """This rank's part of each K, or of its half if the densities are `symmetric`."""
        windows = self._windows(densities, tau)
        pieces, counted = self._division.deal(), self._division.tally()
        read = [d.astype(min(d.dtype, np.dtype(windows[-1].dtype))).uniform() for d in densities]
        sides = self._sides(read, symmetric, pieces, tau)
        sums = RunningSums(densities[0].shape, [d.dtype for d in read])
        if pieces.start < pieces.stop and (tables := self._current_tables()):
            work = tables.batches.share(pieces, len(sides.own))
            for window in windows:  # one at a time, since each has large buffers
                _add_window(Sweep(tables, sides, tau, window), work, sums, counted)
        ledger.count("exchange_leaves", sums.leaves_added)
        for kind, amount in zip(WORK, counted.sum(0)):
            ledger.count(kind, round(amount))
        self._division.note(counted)
        return sums

    def _windows(self, densities: Sequence[SpammMatrix], tau: float) -> list[Window]:
        if not self._fits_single:
            return [Window(tau, np.inf, np.float64)]
        largest = max(side_by_side(SpammMatrix.max_abs, densities, densities[0].nbytes))
        if largest * self._largest_bound**2 > (split := tau * SINGLE_RANGE):
            return [Window(tau, split, np.float32), Window(split, np.inf, np.float64)]
        return [Window(tau, np.inf, np.float32)]

    def _sides(self, densities: Sequence[SpammMatrix], symmetric: bool, pieces: slice, tau: float) -> Sides:
        """Among several ranks, it fetches the rows that the kets read, and makes the bras they reach."""
        own = list(densities)
        if not symmetric:
            own = list(chain(*side_by_side(lambda d: (d, d.T), densities, densities[0].nbytes)))
        if not ranks.current():
            return Sides(own, [], not symmetric)
        starts, bounds = self.basis.shells.start, self._largest_bound * self._division.ket_bounds(pieces)
        floors = np.divide(ROUNDED_BOUND * tau, bounds, out=np.full(len(bounds), np.inf), where=bounds > 0)
        halos = halos_of(own, starts, HALO_SHARE * floors)
        self._division.cover_bras(blocks_reached([*own, *halos], starts, floors))
        return Sides(own, halos, not symmetric)

    def _current_tables(self) -> Tables | None:
        pairs = self._division.pairs
        self._tables = [tables for tables in self._tables if tables.pairs is pairs]
        if pairs and not self._tables:
            self._tables.append(Tables(self.basis, pairs, self.share, self._sensitivity))
        return self._tables[0] if pairs else None


def _add_window(sweep: Sweep, work: list[tuple[Task, slice]], sums: RunningSums, counted: np.ndarray) -> None:
    """Threads beyond one for each task share its densities, and each computes its integrals again."""
    count = min(-(-thread_count() // max(len(work), 1)), len(sums))
    per_density = len(sweep.sides.own) // len(sums)
    groups = list(pairwise(len(sums) * n // count * per_density for n in range(count + 1)))
    jobs = [(task, slice(*group), own) for task, own in work for group in groups]
    for done, (_, sides, own) in zip(in_order(sweep.run, [job[:2] for job in jobs], LEAD), jobs):
        counted[own] += done.counts / (own.stop - own.start)
        for terms in done.parts:
            sums.add(terms, sides.start // per_density)
        sweep.rooms.give_back(done.room)
