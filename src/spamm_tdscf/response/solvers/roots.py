"""The eigenvalue problem for the subspace iteration: Davidson's method."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from copy import copy
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from spamm_tdscf.response.duals import (
    Dual,
    PackedDual,
    at_unit_peak,
    at_unit_peaks,
    norm,
    overlap,
    peak,
    times,
)
from spamm_tdscf.response.iteration import ROOM, Correction, Preconditioner, Residual, Watch
from spamm_tdscf.response.model.coulomb_model import MODEL_ERROR
from spamm_tdscf.response.model.guess import Guess
from spamm_tdscf.response.operator import Liouvillian
from spamm_tdscf.response.progress import NEAR, SAFETY, SOLVER_SHARE, Iterate
from spamm_tdscf.response.solvers.stability import check_stability
from spamm_tdscf.response.subspace import Subspace

log = logging.getLogger("spamm_tdscf")

NOISIEST = 8  # a root whose weights are this much longer than its peak is built again
ROOM_PER_ROOT = 4  # vectors of the space


class Estimate(NamedTuple):
    """Of a root: the lengths of its residual and of what its step adds to the space, and the step's gain.

    `placed` is the model's energy for it, once that matters.
    """

    residual: float
    length: float
    gain: float
    placed: float = -np.inf


class Roots:
    """The `wanted` lowest roots, to a `share` of the promise.

    Roots within `reach` above the wanted ones are `followed` too, and all others are taken to lie `clearance`
    away. These three may change between iterations. An iteration ends early once it `needs_renewal`.
    """

    are_ranked = True  # so a missed one would matter
    first_boost, growth = 1.0, 2.0  # of the size of each root's steps, and in an iteration that gains little

    def __init__(self, operator: Liouvillian, guess: Guess) -> None:
        self.operator, self.wanted, self.space = operator, guess.wanted, operator.subspace()
        self._guess = guess
        self.share, self.reach, self.clearance = SOLVER_SHARE, 0.0, np.inf
        self.is_provisional = False  # then they may err more, since their renewal takes them a step further
        self._estimates: dict[int, Estimate] = {}
        self._is_fresh = False  # no step has been added since the last renewal
        self._moving: list[np.ndarray] = []
        self._contenders = 0  # so many roots might still be among the wanted
        # A lambda would refer to self, and that cycle would keep the space.
        self._boosts = defaultdict[int, float](partial(float, self.first_boost))

    def admit(self, starts: list[Dual]) -> list[PackedDual]:
        """The steps with which an iteration begins. It takes over the `starts`, and lets go of them."""
        steps = self.space.packed(map(at_unit_peak, starts))
        starts.clear()
        self._contenders += len(steps) + self.followed if len(self.space) and steps else len(steps)
        self._watch, self._lowest, self._worst = Watch(), np.full(self.wanted, np.inf), np.inf
        return steps

    @property
    def capacity(self) -> int:
        return ROOM + ROOM_PER_ROOT * (int(self._ranks.max()) + 1)

    @property
    def is_settled(self) -> bool:
        return bool(self._settled().all())

    @property
    def is_near(self) -> bool:
        """Settled, but for the noise."""
        return bool((self.excess <= 1).all() and self._is_stable)

    @property
    def needs_renewal(self) -> bool:
        return not (self._is_clean or self._is_stalled)

    def residuals(self) -> Iterator[Residual]:
        self.found = self.space.ritz()
        self._is_stable = check_stability(self.operator, self.space, self.found)
        self._ranks = self._chosen()
        self.omega, self.weights = self.found.omega[self._ranks], self.found.weights[self._ranks]
        self._examined: list[tuple[int, float]] = []
        return self._unsettled()

    def _unsettled(self) -> Iterator[Residual]:
        """A converged root whose residual has hardly changed keeps its estimate."""
        for k, gradient in enumerate(self.space.gradients(self.omega, self.weights)):
            residual, before = norm(gradient), self._estimates.get(k)
            if not (before and np.isclose(residual, before.residual, 0.2, 0) and self._excess(k) <= 1):
                self._examined.append((k, residual))
                yield Residual(self._residual(gradient), self.omega[k])

    def steps(self, corrections: Iterator[Correction]) -> list[PackedDual]:
        """A step keeps its size relative to its root, so its thresholds loosen as the root converges."""
        peaks = np.array([peak(dual) for dual in self.space.combinations(self.weights, rough=True)])
        steps = {}
        for n, (step, gain) in enumerate(corrections):
            k, residual = self._examined[n]
            self._estimates[k] = Estimate(residual, self._length(step), abs(gain))
            if k < self.followed and self._excess(k) <= 1:
                placed = self._guess.model.energy(
                    next(self.space.combinations(self.weights[[k]], rough=True))
                )
                self._estimates[k] = self._estimates[k]._replace(placed=placed)
            if self._excess(k) > 1:
                size = max(peak(step) / peaks[k], self.operator.smallest_step)
                steps[k] = self.space.pack(times(min(self._boosts[k] * size, 1.0), at_unit_peak(step)))
        self.excess = np.array([self._excess(k) for k in range(len(self.omega))])
        self._contenders = max(steps, default=0) + 1
        # Near an instability X^2 + Y^2 is large, and magnifies the noise that the steps have brought.
        gathered = np.linalg.norm(self.weights, axis=2).max(1) / peaks - 1
        self._noise = 1 + gathered * self.space.squares(self.weights)
        noise = self._noise[: self.followed]
        self._is_clean = self._is_stable and noise.max() <= NOISIEST
        log.debug("omega %s, errors over what is allowed %s, noise %s", self.omega, self.excess, noise)
        self._is_stalled = self._has_stalled()
        if self._is_stalled or (self.needs_renewal and not self._may_wait()):
            return []
        self._before, self._moving, self._is_fresh = self._moving, [self.weights[k] for k in steps], False
        return list(steps.values())

    def shrink(self) -> None:
        """Keep the roots and their way, all below and a few above them."""
        self.space.collapse([*self.found.weights[: self._ranks.max() + ROOM // 2], *self._before])
        self._moving = []

    def renew(self, precondition: Preconditioner, every_root: bool) -> None:
        """Build the noisy roots afresh, with those that they mix with; one step on if they have settled.

        The space keeps all else, unless it is unstable or has passed its noise on to fresh roots.
        """
        space, operator = self.space, self.operator
        is_spoilt = not self._is_stable or (self._is_fresh and not self._is_clean)
        is_stale = (self._noise > NOISIEST / 2) | is_spoilt
        for k in np.flatnonzero(is_stale).tolist():
            self._boosts[k] *= max(2 * self._noise[k] / NOISIEST, 2)  # or the same noise would build up again
        if every_root:
            is_stale[: self.followed] = True
            self._boosts.clear()
        if self.is_near:
            self._watch, self._worst = Watch(), np.inf
        vectors, space.tau = self.result(precondition).vectors(), operator.stored_tau
        vectors += space.combinations(self.weights[self.followed :])
        fresh = space.packed(operator.projected(map(at_unit_peaks, compress(vectors, is_stale))))
        vectors.clear()
        space.collapse([] if is_spoilt else list(np.delete(self.found.weights, self._ranks[is_stale], 0)))
        space.extend(fresh, operator.images(fresh))  # made orthogonal, they would take on the others' noise
        self._estimates, self._moving, self._is_fresh = {}, [], True

    def split(self) -> tuple[list[PackedDual], Subspace]:
        """The roots within reach, and a space of the next few."""
        count, beyond = self.count_within(self.reach), copy(self.space)
        beyond.collapse(list(self.found.weights[count : count + ROOM // 2]))
        known = self.space.combinations(self.found.weights[:count])
        return [self.space.pack(dual, self.space.tau * peak(dual)) for dual in known], beyond

    def count_within(self, reach: float) -> int:
        """The wanted roots, and those that lie no further than this above them."""
        return int(np.searchsorted(self.found.omega, self.found.omega[self.wanted - 1] + reach, "right"))

    def iterate(self) -> Iterate:
        """Where the roots stand. None is called converged."""
        wanted, followed = self.wanted, self.followed
        return Iterate(
            self.omega[:wanted],
            np.array([self._estimates[k].residual for k in range(wanted)]),
            np.array([self._error(k) for k in range(wanted)]),
            np.zeros(wanted, bool),
            partial(_vectors, self.space, self.weights[:followed]),
            self.omega[wanted] if followed > wanted else np.inf,
            distance=float(np.log(max(*self.excess, 1))),
            shift=self._guess.shift,
            clearance=min(self.clearance, self.omega[wanted] - self.omega[wanted - 1])
            if followed > wanted
            else self.clearance,
            noise=self._noise[:wanted] * self.operator.slack / self.operator.ground.accuracy.response_slack,
        )

    def result(self, precondition: Preconditioner) -> Iterate:
        """With one more step, which needs no build: transition moments err in first order, unlike omega."""
        now = self.iterate()._replace(converged=self._settled())
        omega, vectors = now.energies.copy(), now.vectors()
        if now.converged.all():
            residuals = map(Residual, self.space.gradients(now.energies, self.weights[: self.wanted]), omega)
            for k, (step, gain) in enumerate(precondition(residuals)):
                moved = tuple(x + dx for x, dx in zip(vectors[k], self.operator.annihilate(step)))
                omega[k], vectors[k] = omega[k] - gain, times(overlap(moved) ** -0.5, moved)
        order = np.argsort(omega, kind="stable")
        errors = now.errors - np.minimum(now.energies - omega, now.errors / 2)
        vectors[: self.wanted] = [vectors[k] for k in order]
        return now._replace(energies=omega[order], errors=errors[order], vectors=vectors.copy)

    def _settled(self) -> np.ndarray:
        """A root's rank is certain only once those above it have settled too."""
        settled = np.logical_and.accumulate((self.excess <= 1)[::-1])[::-1][: self.wanted]
        return settled & (self._is_clean and self.found.stiffness > 0)

    def _chosen(self) -> np.ndarray:
        """The ranks of the roots to look at, of which the first are `followed`."""
        self.followed = self.count_within(self.reach)
        return np.arange(len(self.found.omega))[: max(self._contenders, self.followed)]

    def _residual(self, gradient: Dual) -> Dual:
        return gradient

    def _length(self, step: Dual) -> float:
        """Of the part that unseen neighbours may pull on. The test resolves those that the space holds."""
        return norm(self.space.outside(step))

    def _may_wait(self) -> bool:
        """For a renewal."""
        return False

    def _error(self, k: int) -> float:
        """Neighbours are often of a root's own kind, which the model misplaces alike."""
        _, length, gain, placed = self._estimates[k]
        if k >= self.followed:
            return SAFETY * gain
        shift = min(self._guess.shift + self._guess.lift, self.omega[k])
        return SAFETY * gain + self._pull(k, length, max(max(self.omega[k], placed) - shift, MODEL_ERROR))

    def _pull(self, k: int, length: float, offset: float) -> float:
        """A neighbour at a distance d adds r^2 / d, of which the preconditioner sees r^2 / (d + offset)."""
        distance = max(self.clearance + self.omega[self.wanted - 1] - self.omega[k], NEAR)
        return length**2 * offset * (1 + offset / distance)

    def _excess(self, k: int) -> float:
        """The error over what it may be. Any other root need only keep clear of the wanted ones."""
        apart = abs(self.omega[k] - self.omega[: self.wanted]).min()
        apart /= SAFETY**2 if k < self.followed else 1  # the test looks only outside these
        share = self.share * (SAFETY**2 if self.is_provisional else 1)
        return self._error(k) / max(share * self.operator.orbitals.promised(self.omega[k]), apart)

    def _has_stalled(self) -> bool:
        """Every image has the same noise. Where that holds the roots back, larger steps bring less of it."""
        omega, worst = self.omega[: self.wanted], self.excess[: self.wanted].max()
        if (self._lowest - omega > self.operator.orbitals.promised(omega)).any():
            self._lowest = np.minimum(self._lowest, omega)
            self._watch.reset()
        elif worst > max(self._worst / 2, 1):
            for k in np.flatnonzero(self.excess > 1).tolist():
                self._boosts[k] *= self.growth
        for k in np.flatnonzero((self._noise < 1 + 1 / NOISIEST) & (not self._is_fresh)).tolist():
            self._boosts[k] = min(self._boosts[k], NOISIEST / 2)  # its steps have brought next to none
        self._worst = worst
        return self._watch.has_stalled(np.append(self.excess, 1 if self._is_clean else 2))


def _vectors(space: Subspace, weights: np.ndarray) -> list[Dual]:
    return list(space.combinations(weights))
