"""The eigenvalue problem for the subspace iteration: Davidson's method."""

import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence
from copy import copy
from functools import partial
from typing import NamedTuple

import numpy as np

from spamm_tdscf.response.duals import Dual, PackedDual, at_unit_peak, norm, overlap, peak, times
from spamm_tdscf.response.iteration import ROOM, Correction, Preconditioner, Residual, Watch
from spamm_tdscf.response.model.coulomb_model import MODEL_ERROR
from spamm_tdscf.response.model.guess import Guess
from spamm_tdscf.response.operator import Liouvillian
from spamm_tdscf.response.progress import NEAR, SAFETY, SOLVER_SHARE, Iterate
from spamm_tdscf.response.solvers.stability import check_stability
from spamm_tdscf.response.subspace import Ritz, Subspace

log = logging.getLogger("spamm_tdscf")

NOISIEST = 8  # a root whose weights are this much longer than its peak is built again
ROOM_PER_ROOT = 4  # vectors of the space
PARTNER = 0.05  # a root with this share of the targets is in resonance, and is solved for too


class Estimate(NamedTuple):
    """Of a root: the lengths of its residual and of what its step adds to the space, and the step's gain.

    `placed` is the model's energy for it, once that matters.
    """

    residual: float
    length: float
    gain: float
    placed: float = -np.inf


class Roots:
    """The `wanted` lowest roots, or with `targets` those that overlap them most, to a `share` of the promise.

    Roots within `reach` above the wanted ones are `followed` too, and all others are taken to lie `clearance`
    away. These three may change between iterations.
    """

    def __init__(self, operator: Liouvillian, guess: Guess, targets: Sequence[Dual] = ()) -> None:
        self.operator, self.wanted, self.space = operator, guess.wanted, operator.subspace()
        self._guess = guess
        self.targets = self.space.packed(targets)
        self.share, self.reach, self.clearance = SOLVER_SHARE, 0.0, np.inf
        self._estimates: dict[int, Estimate] = {}
        self._noisy = np.empty(0, int)
        self._moving: list[np.ndarray] = []
        self._contenders = 0  # so many roots might still be among the wanted
        # Of each root's steps. A root among others takes far more of them than the preconditioner expects.
        self._boosts = defaultdict[int, float](partial(float, NOISIEST if targets else 1))

    def admit(self, starts: list[Dual]) -> list[PackedDual]:
        """The steps with which an iteration begins. It takes over the `starts`, and lets go of them."""
        steps = self.space.packed(map(at_unit_peak, starts))
        starts.clear()
        self._contenders += len(steps) + self.followed if len(self.space) and steps else len(steps)
        self._watch, self._lowest, self._worst = Watch(), np.full(self.wanted, np.inf), np.inf
        return steps

    @property
    def capacity(self) -> int:
        return 0 if len(self._noisy) else ROOM + ROOM_PER_ROOT * (int(self._ranks.max()) + 1)

    @property
    def is_settled(self) -> bool:
        return bool(self._settled().all())

    @property
    def is_only_noisy(self) -> bool:
        return bool((self.excess <= 1).all() and self._is_stable and not self._is_clean)

    def residuals(self) -> Iterator[Residual]:
        self.found = self.space.ritz()
        self._is_stable = check_stability(self.operator, self.space, self.found)
        self._choose(self.found)
        self._examined: list[tuple[int, float]] = []
        return self._unsettled()

    def _unsettled(self) -> Iterator[Residual]:
        """A converged root whose residual has hardly changed keeps its estimate."""
        for k, gradient in enumerate(self.space.gradients(self.omega, self.weights)):
            residual, before = norm(gradient), self._estimates.get(k)
            if not (before and np.isclose(residual, before.residual, 0.2, 0) and self._excess(k) <= 1):
                self._examined.append((k, residual))
                # Within the space it is the images' noise, which an error of first order would feel.
                yield Residual(self.space.outside(gradient) if self.targets else gradient, self.omega[k])

    def steps(self, corrections: Iterator[Correction]) -> list[PackedDual]:
        """A step keeps its size relative to its root, so its thresholds loosen as the root converges."""
        peaks = np.array([peak(dual) for dual in self.space.combinations(self.weights, rough=True)])
        steps = {}
        for n, (step, gain) in enumerate(corrections):
            k, residual = self._examined[n]
            # A neighbour that the space holds roughly still pulls. Without targets, the test resolves it.
            length = norm(step if self.targets else self.space.outside(step))
            self._estimates[k] = Estimate(residual, length, abs(gain))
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
        was_rebuilt, self._noisy = bool(len(self._noisy)), self._ranks[:0]
        self._is_clean = self._is_stable and noise.max() <= NOISIEST
        log.debug("omega %s, errors over what is allowed %s, noise %s", self.omega, self.excess, noise)
        if self._has_stalled(was_rebuilt):
            return []
        # A root among others needs all of the space that has resolved those, so it waits for its renewal.
        if not (self._is_clean or (self.targets and self._is_stable)):
            return self._rebuilt(noise, peaks, was_rebuilt)
        self._before, self._moving = self._moving, [self.weights[k] for k in steps]
        return list(steps.values())

    def shrink(self) -> None:
        """Keep the roots and their way, all below and a few above them."""
        ranks = np.setdiff1d(np.arange(len(self.found.omega))[: self._ranks.max() + ROOM // 2], self._noisy)
        self.space.collapse([*self.found.weights[ranks], *self._before * (not len(self._noisy))])
        self._moving = []

    def renew(self, precondition: Preconditioner) -> None:
        """Build the roots afresh, one step further on. The space keeps all else."""
        space, operator = self.space, self.operator
        vectors = self.result(precondition).vectors()
        space.tau = operator.stored_tau
        fresh = space.packed(operator.projected(at_unit_peak(vectors.pop(0)) for _ in range(self.followed)))
        space.collapse(list(np.delete(self.found.weights, self._ranks[: self.followed], axis=0)))
        space.extend(fresh, operator.images(fresh))  # made orthogonal, they would take on the others' noise
        self._estimates, self._moving = {}, []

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
            shares=self._shares[:wanted],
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

    def _choose(self, found: Ritz) -> None:
        """The roots to look at, of which the first are `followed`."""
        if self.targets:
            shares, likeness = self.space.likeness(found.weights, self.targets)
            order, count = np.argsort(-likeness, kind="stable"), len(self.targets)
            chosen = np.concatenate(
                [np.sort(order[:count]), order[count:][likeness[order[count:]] > PARTNER]]
            )
            self.followed, self._shares = count, shares[chosen]
        else:
            self.followed = self.count_within(self.reach)
            chosen = np.arange(len(found.omega))[: max(self._contenders, self.followed)]
            self._shares = np.ones(len(chosen))
        self.omega, self.weights, self._ranks = found.omega[chosen], found.weights[chosen], chosen

    def _rebuilt(self, noise: np.ndarray, peaks: np.ndarray, again: bool) -> list[PackedDual]:
        """The noisy roots at full size. They leave the space with all that is as noisy.

        All else goes too if the space is unstable, or has passed its noise on to them `again`.
        """
        found, limit = self.found, NOISIEST / 2
        leaving = np.linalg.norm(found.weights, axis=2).max(1) / peaks.min() > 4 * NOISIEST
        leaving[self._ranks[: self.followed]] = (noise > limit) | (self.excess[: self.followed] > NOISIEST**2)
        self._noisy = np.flatnonzero(leaving | (again or not self._is_stable))
        for k in np.flatnonzero((noise > limit) | (not self._is_stable)).tolist():
            self._boosts[k] *= max(noise[k] / limit, 2)  # or the same noise would build up again
        roots = self.space.combinations(found.weights[np.intersect1d(self._noisy, self._ranks)])
        return self.space.packed(tuple(at_unit_peak((x,))[0] for x in dual) for dual in roots)

    def _error(self, k: int) -> float:
        """A neighbour at a distance d adds r^2 / d, of which the preconditioner sees r^2 / (d + offset).

        Neighbours are often of a root's own kind, which the model misplaces alike.
        """
        _, length, gain, placed = self._estimates[k]
        if k >= self.followed:
            return SAFETY * gain
        shift = min(self._guess.shift + self._guess.lift, self.omega[k])
        offset = max(max(self.omega[k], placed) - shift, MODEL_ERROR)
        if self.targets:  # no test keeps others away, and one in resonance moves it by all of r
            return SAFETY * gain + length * offset
        distance = max(self.clearance + self.omega[self.wanted - 1] - self.omega[k], NEAR)
        return SAFETY * gain + length**2 * offset * (1 + offset / distance)

    def _excess(self, k: int) -> float:
        """The error over what it may be. Any other root need only keep clear of the wanted ones."""
        apart = abs(self.omega[k] - self.omega[: self.wanted]).min()
        apart /= SAFETY**2 if k < self.followed else 1  # the test looks only outside these
        return self._error(k) / max(self.share * self.operator.orbitals.promised(self.omega[k]), apart)

    def _has_stalled(self, was_rebuilt: bool) -> bool:
        """Every image has the same noise. Where that holds the roots back, larger steps bring less of it."""
        omega, worst = self.omega[: self.wanted], self.excess[: self.wanted].max()
        if (self._lowest - omega > self.operator.orbitals.promised(omega)).any():
            self._lowest = np.minimum(self._lowest, omega)
            self._watch.reset()
        elif worst > max(self._worst / 2, 1):
            for k in np.flatnonzero(self.excess > 1).tolist():
                self._boosts[k] *= 2
        for k in np.flatnonzero((self._noise < 1 + 1 / NOISIEST) & (not was_rebuilt)).tolist():
            self._boosts[k] = min(self._boosts[k], NOISIEST / 2)  # its steps have brought next to none
        self._worst = worst
        return self._watch.has_stalled(np.append(self.excess, 1 if self._is_clean else 2))


def _vectors(space: Subspace, weights: np.ndarray) -> list[Dual]:
    return list(space.combinations(weights))
