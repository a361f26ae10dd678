"""Damped response: one subspace serves all frequencies, and grows where the curve is least certain."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from spamm_tdscf.matrix import SpammMatrix
from spamm_tdscf.response.duals import Dual, at_unit_peak, norm
from spamm_tdscf.response.model.coulomb_model import Model
from spamm_tdscf.response.operator import Liouvillian
from spamm_tdscf.response.solvers.damped.curve import Curve
from spamm_tdscf.response.solvers.damped.grid import nearest
from spamm_tdscf.response.solvers.damped.space import SPINS_AND_SIDES, FieldSpace
from spamm_tdscf.response.solvers.davidson import SHIFT_MARGIN, SOLVER_SHARE, STEP_COPIES
from spamm_tdscf.response.solvers.stability import check_stability
from spamm_tdscf.response.subspace import Ritz
from spamm_tdscf.runtime import budget, ranks

BLOCK = 8  # steps in one iteration at most, which share a pass over the integrals
FEWEST_VECTORS, MOST_VECTORS = 5 * BLOCK, 200
COLLAPSE_PEAK = 1.3  # of a full subspace's bytes, while the old vectors and the new both exist
APART = 3  # times the damping, between two steps for one field; closer ones would be nearly the same
MINOR = 0.03  # of the worst residual's square; smaller ones wait, since its step may mend them too
SAFETY = 2.0  # times the change that the model expects of a step
RESONANT_SHARE = 0.1  # of the residual's low-lying part, which is taken to sit right at the frequency
UNDAMPED_REACH = 0.01  # hartree; without damping, an unseen root is taken to be this far off
LEVEL_NOISE = 0.02  # hartree, times epsilon: how far the thresholds move a root
FAINTEST = 0.01  # of the largest component; no smaller one is held to a relative error of its own
PATIENCE = 30  # iterations without progress; the estimate rises whenever a new pole enters the window
FALLING = 0.95  # errors above this share of their lowest so far are no progress
TINY = 1e-30  # keeps a divisor from being zero


class Tolerance(NamedTuple):
    absorption: float  # as a share of its peak
    relative: float  # for each diagonal element, where that allows more

    def of(self, curve: Curve) -> np.ndarray:
        """(frequency, field). The peak is that of Im alpha or of omega Im alpha, whichever asks more."""
        omega, alpha = curve.z.real, curve.diagonal()
        absorption, size = alpha.imag.mean(1), abs(alpha)
        peak = np.minimum(absorption.max(), (omega * absorption).max() / (omega + TINY))
        own = self.relative * np.maximum(size, FAINTEST * size.max(1, keepdims=True))
        return np.maximum(self.absorption * peak[:, None], own) + TINY


class DampedResponse:
    """`level` is the model's lowest root. The subspace never holds more than `capacity` duals.

    That falls if memory runs short.
    """

    def __init__(
        self,
        operator: Liouvillian,
        model: Model,
        fields: list[SpammMatrix],
        curve: Curve,
        tolerance: Tolerance,
        level: float = np.inf,
        capacity: int = MOST_VECTORS,
    ) -> None:
        self.operator, self.model, self.shift, self.curve = operator, model, level - SHIFT_MARGIN, curve
        self.tolerance, self.capacity = tolerance, capacity
        self.space = FieldSpace(fields, operator.tau)
        self.width = len(curve.z)  # how many of the lowest unsettled frequencies get steps
        self.before_closing: Callable[[np.ndarray], None] = lambda points: None
        self._weights = np.zeros((len(curve.z), len(fields), 2, 0), complex)

    def run(self) -> Iterator[None]:
        """Pauses whenever `curve` is up to date. Its errors are infinite if K or T is not positive."""
        curve, space, lowest, idle = self.curve, self.space, np.inf, 0
        if not len(space):
            starts = (self.model.correction((d, d * 0.0), 0.0)[0] for d in space.fields if d.n_leaves)
            if not self._extend((p, p) for p, _ in starts):  # no field couples to any excitation
                curve.errors[:] = 0
                yield
                return
        while True:
            found, points = space.ritz(), curve.open
            curve.pieces[-1], self._weights = space.solve(found, curve.z[points])
            drift = SPINS_AND_SIDES * LEVEL_NOISE * self.operator.ground.accuracy.epsilon
            curve.noise[points] = drift * space.squares(self._weights)
            allowed = np.maximum(SOLVER_SHARE * self.tolerance.of(curve), curve.noise)
            curve.allowed[points] = allowed[points]
            if found.stiffness <= -self.operator.tau:
                curve.errors[points] = np.inf
                yield
                check_stability(self.operator, space, found)
                return
            steps, parts = self._examine(points)
            yield
            remaining = np.log(np.maximum(curve.excess[points], 1)).sum()
            lowest, idle = (remaining, 0) if remaining < FALLING * lowest else (lowest, idle + 1)
            if not remaining or idle >= PATIENCE:
                return
            if len(space) >= FEWEST_VECTORS and self._is_short(steps):
                self.capacity = min(self.capacity, len(space))
            if full := len(space) + len(steps) > self.capacity:
                self._make_room(points, found)
                lowest = lowest if len(curve.open) == len(points) else np.inf
            # A step may lie in the subspace already. Its residual cannot, but for noise.
            if not (self._extend(steps) or full or self._extend(space.residuals(parts))):
                return

    def solutions(self, point: int) -> np.ndarray:
        """The weights (field, channel, vector) at an open point of the curve."""
        return self._weights[np.searchsorted(self.curve.open, point)]

    def _examine(self, points: np.ndarray) -> tuple[list[Dual], np.ndarray]:
        """Estimate every error, and give the steps that mend the worst, with their residuals' factors.

        The error is r . (L - z)^-1 r. The length of r is known everywhere; what it costs per length is
        measured with the model, on the worst residuals of each field.
        """
        curve, space, z = self.curve, self.space, self.curve.z[points]
        factors = space.residual_factors(z, self._weights)
        squares, phases = space.residual_squares(factors)
        unsettled = (curve.excess[points] > 1).nonzero()[0]
        served = unsettled[self.width] if len(unsettled) > self.width else len(points)
        places, fields = np.array(sorted(_worst(z[:served], (squares / curve.allowed[points])[:served]))).T
        parts = (
            factors[places, fields] * np.exp(-0.5j * np.angle(phases[places, fields]))[:, None, None]
        ).real
        steps, costs = [], np.zeros((len(places), 2))
        for k, residual in enumerate(space.residuals(parts)):
            step, change = self.model.correction(residual, min(self.shift, z[places[k]].real))
            costs[k] = np.array([abs(change), norm(step) ** 2]) / (norm(residual) ** 2 + TINY)
            steps.append(step)
        resonance, needed = self._resonance(z), set()
        for field in range(len(space.fields)):
            own = np.flatnonzero(fields == field)
            closest = own[nearest(z.real[places[own]], z.real)]
            smooth, low = costs[closest].T
            errors = SPINS_AND_SIDES * squares[:, field] * (SAFETY * smooth + resonance * low)
            curve.errors[points, field] = errors
            needed |= set(closest[errors > curve.allowed[points, field]])
        return [steps[k] for k in sorted(needed)], parts[sorted(needed)]

    def _resonance(self, z: np.ndarray) -> np.ndarray:
        """The error per square of a step, if a part of the step is a root at that very frequency."""
        above = z.real - self.shift + self.model.error
        above = np.where(above > -self.model.error, np.maximum(above, SHIFT_MARGIN), 0)
        return RESONANT_SHARE * above**2 / np.where(z.imag > 0, z.imag, UNDAMPED_REACH)

    def _is_short(self, steps: list[Dual]) -> bool:
        """Whether memory may not last for adding these steps, and for a collapse after that."""
        sharers = ranks.current().size
        growth = STEP_COPIES * sum(x.nbytes for step in steps for x in step) / sharers
        passing = max(self.operator.least_workspace, (COLLAPSE_PEAK - 1) * self.space.nbytes / sharers)
        return budget.is_short_of(growth + passing, "the subspace holds fewer vectors")

    def _make_room(self, points: np.ndarray, found: Ritz) -> None:
        """Close the settled frequencies. Keep the lowest others' solutions, and the poles near them."""
        settled, room = self.curve.excess[points] <= 1, self.capacity // 2
        if 4 * np.count_nonzero(settled) < self.width:
            self.width = max(min(self.width, int((~settled).sum())) // 2, 1)
        served = np.flatnonzero(~settled)[: self.width]
        weights = self._weights[served].reshape(-1, 2, len(self.space))
        weights, axes = np.concatenate([weights.real, weights.imag]), []
        for rows, metric in zip(weights.swapaxes(0, 1), self.space.metric):
            lengths = np.sqrt(metric.diagonal()) + (metric.diagonal() == 0)
            axes.append(np.linalg.svd(rows * lengths, full_matrices=False)[2][: room // 2] / lengths)
        nearby = np.argsort(abs(found.omega - self.curve.z[points[served]].real.mean()))
        kept = [*np.stack(axes, axis=1), *found.weights[nearby]][:room]
        if settled.any():
            self.before_closing(points[settled])
            self.curve.close(points[settled])
        self.space.collapse(kept)

    def _extend(self, steps: Iterable[Dual]) -> bool:
        """Steps are built at full size: what is a small correction at one frequency is a peak at another."""
        sized = self.space.packed(tuple(at_unit_peak((x,))[0] for x in step) for step in steps)
        fresh = self.space.packed(map(self.operator.annihilate, self.space.independent(sized)))
        del sized
        self.space.extend(fresh, self.operator.images(fresh))
        return bool(fresh)


def _worst(z: np.ndarray, badness: np.ndarray) -> Iterator[tuple[int, int]]:
    """(frequency, field) of the largest residuals, well apart, and at least one for each field."""
    floor, fields = MINOR * badness.max(), badness.shape[1]
    for k in range(BLOCK):
        if k >= fields and badness.max() <= floor:
            return
        place, field = (
            (int(badness[:, k].argmax()), k) if k < fields else divmod(int(badness.argmax()), fields)
        )
        yield place, field
        badness[abs(z - z[place]) <= APART * z.imag, field] = -1
