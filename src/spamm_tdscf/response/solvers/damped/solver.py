"""Damped response: one subspace serves all frequencies, and grows where the curve is least certain."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from spamm_tdscf.matrix import SpammMatrix
from spamm_tdscf.response.duals import PackedDual, at_unit_peak, at_unit_peaks, norm
from spamm_tdscf.response.iteration import Correction, Residual, Watch, iterate
from spamm_tdscf.response.model.coulomb_model import MODEL_ERROR, Model
from spamm_tdscf.response.model.resonance import BLUR
from spamm_tdscf.response.operator import Liouvillian
from spamm_tdscf.response.progress import SAFETY, SOLVER_SHARE
from spamm_tdscf.response.solvers.damped.curve import Curve
from spamm_tdscf.response.solvers.damped.grid import nearest
from spamm_tdscf.response.solvers.damped.space import SPINS_AND_SIDES, FieldSpace
from spamm_tdscf.response.solvers.stability import check_stability

BLOCK = 8  # steps in one iteration at most, which share a pass over the integrals
FEWEST_VECTORS, MOST_VECTORS = 5 * BLOCK, 200
APART = 3  # times the damping, between two steps for one field; closer ones would be nearly the same
MINOR = 0.03  # of the worst residual's square; smaller ones wait, since its step may mend them too
RESONANT_SHARE = 0.1  # of the residual's low-lying part, which is taken to sit right at the frequency
LEVEL_NOISE = 0.02  # hartree, times epsilon: how far the thresholds move a root
FAINTEST = 0.01  # of the largest component; no smaller one is held to a relative error of its own
TINY = np.finfo(np.float32).tiny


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
    """The problem of the response to `fields` along a `curve`; at zero frequency, linear equations.

    `shift` is the preconditioner's. The subspace never holds more than `capacity` duals, which falls if
    memory runs short.
    """

    def __init__(
        self,
        operator: Liouvillian,
        model: Model,
        fields: list[SpammMatrix],
        curve: Curve,
        tolerance: Tolerance,
        shift: float = np.inf,
        capacity: int = MOST_VECTORS,
    ) -> None:
        self.operator, self.model, self.shift, self.curve = operator, model, shift, curve
        self.tolerance, self.capacity = tolerance, capacity
        self.space = FieldSpace(fields, operator.stored_tau)
        self.width = len(curve.z)  # how many of the lowest unsettled frequencies get steps
        self.before_closing: Callable[[np.ndarray], None] = lambda points: None
        self._weights = np.zeros((len(curve.z), len(fields), 2, 0), complex)
        self._watch = Watch()  # the estimate rises whenever a new pole enters the window

    def run(self) -> Iterator[None]:
        """Pauses whenever `curve` is up to date. Its errors are infinite if K or T is not positive."""
        fields = [] if len(self.space) else [d for d in self.space.fields if d.n_leaves]
        starts = (at_unit_peak(self.model.correction((d, d * 0.0), 0.0).step[:1]) for d in fields)
        steps = self.space.packed(dual * 2 for dual in starts if dual[0].n_leaves)
        if not (steps or len(self.space)):  # no field couples to any excitation
            self.curve.errors[:] = 0
            yield
            return
        for _ in iterate(self.operator, self.model.preconditioner(self.shift), self, steps):
            yield
        check_stability(self.operator, self.space, self._found)

    def solutions(self, point: int) -> np.ndarray:
        """The weights (field, channel, vector) at an open point of the curve."""
        return self._weights[np.searchsorted(self.curve.open, point)]

    def residuals(self) -> Iterator[Residual]:
        """The worst of each field. Their lengths are known at all frequencies, without an amplitude."""
        curve, space, points = self.curve, self.space, self.curve.open
        self._found, z = space.ritz(), curve.z[points]
        curve.pieces[-1], self._weights = space.solve(self._found, z)
        drift = SPINS_AND_SIDES * LEVEL_NOISE * self.operator.ground.accuracy.epsilon
        curve.noise[points] = drift * space.solution_squares(self._weights)
        curve.allowed[points] = np.maximum(SOLVER_SHARE * self.tolerance.of(curve), curve.noise)[points]
        factors = space.residual_factors(z, self._weights)
        self._squares, phases = space.residual_squares(factors)
        unsettled = (curve.excess[points] > 1).nonzero()[0]
        served = unsettled[self.width] if len(unsettled) > self.width else len(points)
        worst = _worst(z[:served], (self._squares / curve.allowed[points])[:served])
        self._places, self._fields = places, fields = np.array(sorted(worst)).T
        parts = factors[places, fields] * np.exp(-0.5j * np.angle(phases[places, fields]))[:, None, None]
        self._examined = []
        for residual, frequency in zip(space.residuals(parts.real), z[places].real):
            self._examined.append(norm(residual) ** 2 + TINY)
            yield Residual(residual, frequency)

    def steps(self, corrections: Iterator[Correction]) -> list[PackedDual]:
        """The error is r . (L - z)^-1 r. What it costs per length of r is measured on the worst residuals.

        Steps are built at full size: what is a small correction at one frequency is a peak at another.
        """
        steps, costs, needed = [], [], set()
        for k, (step, gain) in enumerate(corrections):
            costs.append(np.array([abs(gain), norm(step) ** 2]) / self._examined[k])
            steps.append(self.space.pack(at_unit_peaks(step)))
        curve, points = self.curve, self.curve.open
        if self._found.stiffness <= -self.operator.tau:
            curve.errors[points] = np.inf
            return []
        z = curve.z[points]
        for field, squares in enumerate(self._squares.T):
            own = np.flatnonzero(self._fields == field)
            closest = own[nearest(z.real[self._places[own]], z.real)]
            smooth, low = np.array(costs)[closest].T
            errors = SPINS_AND_SIDES * squares * (SAFETY * smooth + self._resonance(z, low))
            curve.errors[points, field] = errors
            needed |= set(closest[errors > curve.allowed[points, field]])
        return [] if self._watch.has_stalled(curve.excess[points]) else [steps[k] for k in sorted(needed)]

    def shrink(self) -> None:
        """Close the settled frequencies. Keep the lowest others' solutions, and the poles near them."""
        if len(self.space) + BLOCK <= self.capacity:  # then it is memory that is short
            if len(self.space) < FEWEST_VECTORS:
                return
            self.capacity = len(self.space)
        points, found = self.curve.open, self._found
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
            self._watch.reset()
        self.space.collapse(kept)

    def _resonance(self, z: np.ndarray, low: np.ndarray) -> np.ndarray:
        """The error per square of a residual, if a part of its step is a root at that very frequency."""
        above = z.real - self.shift + 2 * MODEL_ERROR
        above = np.where(above > -2 * MODEL_ERROR, np.maximum(above, MODEL_ERROR), 0)
        above = np.where(self.model.is_deep(z.real), 2 * BLUR, above)
        return RESONANT_SHARE * above**2 * low / np.where(z.imag > 0, z.imag, MODEL_ERROR / 2)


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
