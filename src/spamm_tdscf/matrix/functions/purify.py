"""The projector on the lowest eigenvectors by trace-correcting purification (SP2)."""

import math
from typing import NamedTuple

import numpy as np

from spamm_tdscf.errors import ConvergenceError, InputError
from spamm_tdscf.matrix.functions.spectrum import Spectrum, inner, probe, spectral_bounds
from spamm_tdscf.matrix.spamm import CULLING, SpammMatrix, combine, products
from spamm_tdscf.runtime import ledger

SMALLEST_GAP = 1e-5  # hartree; a narrower one cannot be told from the thresholds' noise
USUAL_GAP = 0.1  # sets the early thresholds when nothing is known
SETTLED = 0.1  # of trace(X - X^2): below it, alternating the two polynomials converges quadratically
# Each leaf whose square is culled takes up to the threshold from the trace, and a sixth of that on average.
# The trace must count single states in a matrix of any size, so this bounds the threshold times the leaves.
MOST_LOST = 0.2
EDGE_SHARE, EDGE_ROOM = 0.25, 0.02  # of the gap, plus hartree: how far off an estimated HOMO or LUMO may be
GAP_GROWTH = 1.2  # in one step at least; where the two polynomials alternate, their slope is 1.236
STEPS_PER_E_FOLD, LAST_STEPS = 5, 20  # the first widen the gap at that slope, and the last settle it
CROSSED = 0.1  # an assumed edge of the gap that comes this near the wrong end was on the wrong side
QUADRATIC = 4.5  # two alternating steps square the impurity, times at most 4.41; any more is noise
PURE_SINGLE, PURE_DOUBLE = (
    0.1,
    1e-3,
)  # of tau: an impurity that ends the steps, as finely as each type sees it
FRONTIER_IMPURITY = (1e-4, 3)  # in between, X - X^2 holds a few states at the gap, well above the noise
FRONTIER_STEPS = 6  # the last of those, which are richest in the HOMO and the LUMO
FAINTEST_PART = 1e-6  # of a vector's weight; a smaller occupied or empty part is the projector's noise


class NoGapError(ConvergenceError):
    """The highest occupied and the lowest empty eigenvalue cannot be told apart."""


class Projection(NamedTuple):
    density: SpammMatrix
    spectrum: Spectrum


class _Step(NamedTuple):
    """x <- (x - root)^2 / (1 - root)^2, or that polynomial of the holes 1 - x. A root above 0 folds."""

    lowering: bool
    root: float

    def coefficients(self) -> tuple[float, float, float]:
        scale = (1 - self.root) ** -2
        if self.lowering:
            return scale, -2 * self.root * scale, self.root**2 * scale
        return -scale, 2 * (1 - self.root) * scale, 0.0

    def __call__(self, x: float) -> float:
        square, linear, constant = self.coefficients()
        return (square * x + linear) * x + constant


@ledger.activity("algebra")
def purify(fock: SpammMatrix, occupied: int, tau: float, near: Spectrum | None = None) -> Projection:
    """The projector on the `occupied` lowest eigenvectors, in the precision of `fock`.

    `near`, the spectrum of a similar matrix, saves many steps; a wrong one costs time and blurs the
    estimates of HOMO and LUMO, which always enclose the true gap. With all or none of the states occupied,
    the missing edge of the gap is put beyond the spectrum's end.
    """
    size = fock.shape[0]
    if not 0 <= occupied <= size:
        raise InputError(f"cannot occupy {occupied} of {size} states")
    lowest, highest = spectral_bounds(fock)
    if occupied in (0, size):
        if occupied:
            full = Spectrum(lowest, highest, highest + 1, highest + 1)
            return Projection(SpammMatrix.identity(size, fock.dtype), full)
        return Projection(
            SpammMatrix.zeros(fock.shape, fock.dtype), Spectrum(lowest - 1, lowest - 1, lowest, highest)
        )
    attempts = [Spectrum(lowest, lowest, highest, highest)]
    if near is not None:
        room = EDGE_SHARE * near.gap + EDGE_ROOM
        homo, lumo = max(near.homo - room, lowest), min(near.lumo + room, highest)
        if near.gap > 0 and homo < lumo:
            attempts.insert(0, Spectrum(lowest, homo, lumo, highest))
    for outer in attempts:
        found = _expand(fock, occupied, tau, outer)
        if found and found.spectrum.gap > SMALLEST_GAP:
            return found
    raise NoGapError(
        f"there is no gap between the {occupied} occupied orbitals and the empty ones (it is below "
        f"{SMALLEST_GAP:.0e} hartree, or below the noise of the thresholds)"
    )


def _expand(fock: SpammMatrix, occupied: int, tau: float, outer: Spectrum) -> Projection | None:
    """None if the gap does not open, or not between the edges that `outer` assumes.

    Folding scrambles the order of the eigenvalues below `empty` and of those above `full`, and keeps it in
    between. So if these two end near 0 and 1, the right states are occupied.
    """
    width, one = outer.highest - outer.lowest, SpammMatrix.identity(fock.shape[0], fock.dtype)
    empty, full = (outer.highest - outer.lumo) / width, (outer.highest - outer.homo) / width
    gap = min((outer.gap / 2 if outer.gap < width else USUAL_GAP) / width, 1.0)
    x = combine([outer.highest / width, -1 / width], [one, fock], tau * gap)
    start = probe(fock.shape[0])
    frontier: list[np.ndarray] = []
    settled: list[float] = []
    step = _Step(True, 0.0)
    for _ in range(LAST_STEPS + int(STEPS_PER_E_FOLD * math.log(max(width / SMALLEST_GAP, 1)))):
        trace = x.trace()
        impurity = trace - x.norm() ** 2
        if not impurity > -1 or empty > 1 - CROSSED or full < CROSSED:
            return None
        if impurity < FRONTIER_IMPURITY[1] and (impurity > FRONTIER_IMPURITY[0] or not frontier):
            frontier.append((half := x.apply(start)) - x.apply(half))
        if settled or (abs(impurity) < SETTLED and abs(trace - occupied) < 0.5):
            settled.append(impurity)
            at_noise_floor = len(settled) > 2 and impurity > QUADRATIC * settled[-3] ** 2
            if at_noise_floor or impurity < tau * (PURE_SINGLE if x.dtype == np.float32 else PURE_DOUBLE):
                if not empty < 0.5 < full:
                    return None
                density, edges = x.filter(tau), _edges(fock, x, start, frontier)
                return Projection(density, Spectrum(outer.lowest, *edges, outer.highest))
        lowering = not step.lowering if len(settled) > 1 else trace > occupied
        step = _Step(lowering, 0.0 if settled else (empty if lowering else 1 - full) / 2)
        square, linear, constant = step.coefficients()
        empty, full = step(empty), step(full)
        # An error turns the occupied space by its size over the present gap.
        gap = min(max(GAP_GROWTH * gap, (full - empty) / 2 if outer.gap < width else 0), 1.0)
        loosest = MOST_LOST / max(x.n_leaves, 1)
        drop = min(tau * gap, math.sqrt(CULLING * loosest))
        cull = min(CULLING * drop, loosest)
        x = products([(square, x, x), (linear, one, x), (constant, one, one)], cull, drop, True)
    return None


def _edges(
    fock: SpammMatrix, density: SpammMatrix, start: np.ndarray, frontier: list[np.ndarray]
) -> tuple[float, float]:
    """HOMO and LUMO from Rayleigh quotients. Late in the expansion, X - X^2 holds the states at the gap."""
    levels: tuple[list[float], list[float]] = [], []
    for vector in (*frontier[-FRONTIER_STEPS:], start):
        inside = density.apply(vector)
        outside = vector - inside
        # Projecting twice keeps the noise of the projector out of a small part.
        for found, part in zip(levels, (density.apply(inside), outside - density.apply(outside))):
            if vector is start or inner(part, part) > FAINTEST_PART * inner(vector, vector):
                found.append(inner(part, fock.apply(part)) / inner(part, part))
    return max(levels[0]), min(levels[1])
