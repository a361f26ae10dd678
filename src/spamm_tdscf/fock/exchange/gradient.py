"""The gradient of exact exchange, which is a sum of squares of symmetric and antisymmetric matrices.

Each ket's potential is summed over all bras, screened by two densities, and the ket is differentiated once.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from spamm_tdscf.accuracy import Accuracy
from spamm_tdscf.basis.one_electron_gradient import by_atom
from spamm_tdscf.basis.pairs import ShellPairs
from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.fock.densities import Densities
from spamm_tdscf.fock.exact_exchange import ExactExchange
from spamm_tdscf.fock.exchange.batches import Batches, Task
from spamm_tdscf.fock.exchange.build import HALO_SHARE, LARGEST_SINGLE
from spamm_tdscf.fock.exchange.division import Division
from spamm_tdscf.fock.exchange.sweep import Window
from spamm_tdscf.kernels.arrays import aligned_array
from spamm_tdscf.kernels.derivatives import exchange, quartets
from spamm_tdscf.kernels.derivatives.pair_slopes import raised, tables_for
from spamm_tdscf.kernels.exchange.columns import gather
from spamm_tdscf.kernels.exchange.onx import BATCH, ROUNDED_BOUND
from spamm_tdscf.kernels.exchange.quartets import BRA_ENTRY, CENTRE, PLAN, Parts, work_vectors
from spamm_tdscf.matrix import SpammMatrix, combine
from spamm_tdscf.matrix.access.panels import Panel, Panels, blocks_reached, halos_of
from spamm_tdscf.runtime import ledger, ranks
from spamm_tdscf.runtime.threads import for_each

SHARE = 0.05  # of tau_2e; the quartets that are left out add up to some 1,000 thresholds on an atom
# Quartets up to this multiple of the threshold go in float32. A ket's sum of them must not lose the weakest.
SINGLE_RANGE = 1e6


def _squares(densities: Densities) -> tuple[list[SpammMatrix], list[float]]:
    """Matrices M and signs, whose sum of -sign M . K[M] is the energy."""
    if (excitation := densities.excitation) is None:
        return [densities.ground], [1.0]
    half, both = excitation.difference * 0.5, [excitation.transition, excitation.transition.T]
    return [densities.ground + half, half, *(combine([0.5, x], both) for x in (0.5, -0.5))], [1, -1, 1, 1]


@ledger.activity("exchange")
def exchange_gradient(
    basis: Basis, pairs: ShellPairs, share: ExactExchange, densities: Densities, accuracy: Accuracy
) -> np.ndarray:
    """Without the quartets whose Schwarz factors times two densities are below the threshold.

    Each quartet comes both ways round, and is differentiated by its ket alone.
    """
    gradient, team = np.zeros((len(basis.coordinates), 3)), ranks.current()
    if not share.largest:
        return gradient
    (matrices, signs), division = _squares(densities), Division(basis, pairs)
    tau = SHARE * accuracy.loosest_tau_2e / share.largest
    largest = max(m.max_abs() for m in matrices)
    bound = float(team.collect(max((c.bound.max() for c in pairs), default=0.0)).max())
    pieces, halos = division.deal(), list[SpammMatrix]()
    if team:
        starts, bounds = basis.shells.start, bound * largest * division.ket_bounds(pieces)
        floors = np.divide(ROUNDED_BOUND * tau, bounds, out=np.full(len(bounds), np.inf), where=bounds > 0)
        halos = halos_of(matrices, starts, HALO_SHARE * floors)
        division.cover_bras(blocks_reached([*matrices, *halos], starts, floors))
    if pieces.start < pieces.stop and division.pairs:
        batches = Batches(basis, division.pairs, np.ones(len(basis.shells.atom), np.float32), share)
        panels = Panels(matrices, batches.coupling, np.empty, halos)  # whose room stays untouched
        slopes = np.zeros((len(batches.pairs.bound), 2, 3))
        tasks = [task for task, _ in batches.share(pieces, len(matrices))]
        for window in _windows(division.pairs, tau):
            routines = _Routines(basis, division.pairs, share, matrices, signs, window.dtype)
            sweep = _Sweep(basis, batches, panels, routines, tau, window, bound * largest)
            ledger.count("gradient_quartets", sum(for_each(partial(sweep.run, slopes), tasks)))
        gradient = by_atom(basis, basis.shells.atom[batches.pairs.shells], slopes)
    return -4 * (1.0 if share.long_range else share.full) * team.sum(gradient)


def _windows(pairs: ShellPairs, tau: float) -> list[Window]:
    """R_tuv grows as exponent^order, which the tightest functions of heavy atoms take beyond float32."""
    tightest = {(c.records[:, 1].max(), c.shapes[0].top + c.shapes[1].top) for c in pairs}
    if any((2 * p * q / (p + q)) ** (m + n + 1) >= LARGEST_SINGLE for p, m in tightest for q, n in tightest):
        return [Window(tau, np.inf, np.float64)]
    return [Window(tau, tau * SINGLE_RANGE, np.float32), Window(tau * SINGLE_RANGE, np.inf, np.float64)]


class _Routines:
    """What the kernel needs in one precision."""

    def __init__(
        self,
        basis: Basis,
        pairs: ShellPairs,
        share: ExactExchange,
        matrices: Sequence[SpammMatrix],
        signs: Sequence[float],
        dtype: type,
    ) -> None:
        bits, parts = 8 * np.dtype(dtype).itemsize, Parts(bool(share.full), bool(share.long_range))
        self.pairs, self.width = pairs, 512 // bits
        self.records: list[np.ndarray] = [c.records.astype(dtype, copy=False) for c in pairs]
        plans = [[quartets.plan(bra.shapes, ket.shapes, bits, parts) for ket in pairs] for bra in pairs]
        rounded: np.ndarray = basis.shells.centre.astype(dtype)
        self.view = exchange.Routines(
            np.reshape(plans, (len(pairs), len(pairs), PLAN)),
            np.array([own.ctypes.data for own in self.records], np.int64),
            np.hstack([rounded, basis.shells.centre - rounded]).astype(dtype),
            np.array(
                [share.full, share.long_range, share.omega**-2 if share.long_range else 0, *signs], dtype
            ),
            np.array([gather(bits, 8 * m.dtype.itemsize) for m in matrices]),
            quartets.strongest_lanes(),
        )
        depths, terms = [np.diff(c.start).max() for c in pairs], [len(raised(*c.shapes).terms) for c in pairs]
        self.ket_vectors = CENTRE + max(depth * c.records.shape[1] for depth, c in zip(depths, pairs))
        self.potentials = int(np.multiply(depths, terms).max())
        self.block = max(a.size + b.size for a, b in (c.shapes for c in pairs))
        self.work = work_vectors(quartets.layout_for(max(shape.top for shape in basis.shapes)))


class _Sweep:
    """One window of quartets. No bra's bound times a density exceeds `strongest`."""

    def __init__(
        self,
        basis: Basis,
        batches: Batches,
        panels: Panels,
        routines: _Routines,
        tau: float,
        window: Window,
        strongest: float,
    ) -> None:
        self.shells, self.batches, self.panels, self.routines = basis.shells, batches, panels, routines
        self.tau, self.window, self.strongest = tau, window, strongest
        self.partners = np.diff(batches.pairs.partner_start).sum(0)

    def run(self, slopes: np.ndarray, task: Task) -> int:
        """Each ket has a row of `slopes` to itself. Returns the quartets computed."""
        routines, pairs, quartet_count = self.routines, self.batches.pairs, 0
        strong, faint = (ROUNDED_BOUND * x / self.strongest for x in (self.window.low, self.tau))
        task, shells, bounds = self.batches.above(task, self.panels.row_bounds, strong)
        if not len(shells) or (panel := self.panels.cut(shells, bounds, strong, faint)) is None:
            return 0
        scratch = self._scratch(panel)
        exchange.measure_blocks(pairs.shell_start, panel.view, scratch.sizes, scratch.place)
        for batches, own, records in zip(task, routines.pairs, routines.records):
            if len(batches):
                kets = exchange.Kets(records, own.records, raised(*own.shapes), tables_for(*own.shapes))
                limits = self.tau, self.window.low, self.window.high
                quartet_count += exchange.ket_slopes(
                    self.shells, pairs, batches, kets, routines.view, panel.view, scratch, *limits, slopes
                )
        return quartet_count

    def _scratch(self, panel: Panel) -> exchange.Scratch:
        routines, view, dtype = self.routines, panel.view, self.window.dtype
        places, bras = len(view.column_shells) + 1, self.partners[view.column_shells].sum() + 1

        def vectors(count: int) -> np.ndarray:
            return aligned_array((count, routines.width), dtype)

        (potentials := vectors(routines.potentials)).fill(0)
        return exchange.Scratch(
            sizes=np.zeros((len(view.row_shells), places), np.float32),
            place=np.full(panel.width, places - 1),
            near=np.empty(places, np.float32),
            lanes=aligned_array((places, 2, BATCH), np.float32),
            used=np.empty(places, bool),
            ket_rows=np.empty((2, BATCH), np.int64),
            roots=np.empty(BATCH, np.float32),
            needed=np.empty((len(panel.columns), 2), np.int64),
            chosen=np.empty(bras, np.int32),
            strengths=np.empty(bras, np.float32),
            ends=np.zeros(len(routines.pairs), np.int64),
            entries=np.empty((bras, BRA_ENTRY), np.int64),
            scales=np.empty((bras, 2), dtype),
            places=np.empty(2 * routines.block * routines.width, np.int64),
            kets=vectors(routines.ket_vectors),
            columns=vectors(panel.width * len(view.densities) * routines.block).ravel(),
            potentials=potentials,
            felt=np.empty(routines.potentials),
            work=vectors(routines.work).ravel(),
        )
