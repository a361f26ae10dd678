"""The default solver: a block Davidson iteration in two channels, preconditioned by the model.

The model ranks states only roughly, so more roots are followed than were asked for:

- A guard starts with loud noise. If a lower root of another kind hides in that noise, the guard cannot
  settle: it falls until it has taken that root's place.
- Rivals are like a wanted root, but on other atoms, as in a peptide or a cluster. Each is refined until it is
  clear that it stays above.
- A guard that settles next to a wanted root would look the same with a lower one hidden in it. So all roots
  of a cluster are followed, and the guard is the first one clear of it.
- Spares are the model's other roots within its error. Each is refined only while it might fall below.
"""

import logging
from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from spamm_tdscf.matrix import gram
from spamm_tdscf.response.duals import Dual, at_unit_peak, norm, peak, times
from spamm_tdscf.response.model.coulomb_model import MODEL_ERROR
from spamm_tdscf.response.model.guess import LOUD, MOST_RIVALS, Guesses, Starts, warn_of_crowding
from spamm_tdscf.response.operator import Liouvillian
from spamm_tdscf.response.progress import Iterate
from spamm_tdscf.response.solvers.stability import check_stability
from spamm_tdscf.response.subspace import Ritz, Subspace

log = logging.getLogger("spamm_tdscf")

SHIFT_MARGIN = 0.02  # hartree from the preconditioner's shift up to the model's lowest root
SOLVER_SHARE = 0.5  # of the promised error; the rest is left to the thresholds
HIDDEN_AMPLITUDE = 0.05  # a settled guard holds less than this of any root below the wanted ones
CLUSTER = 0.004  # hartree; a guard any closer would need a residual below the thresholds' noise
BAND_GAP = 0.015  # hartree; a guard inside a band is judged as if it were this far above its edge
NEW_GUARDS = 2
SPARE_SHARE = 0.25  # of its distance above the wanted roots, by which a spare may still be expected to fall
AMPLIFIED = 5  # iterations after which a hidden root would be growing in the guard
LARGEST_SAFETY = 5
SMALLEST_STEP = 300  # times the threshold; smaller steps are scaled up, or they would come back as noise
NOISIEST = 15  # the length of a root's weights over its peak, past which it is built again
PATIENCE = 8  # iterations without progress, after which the thresholds' noise floor has been reached


class _Root(NamedTuple):
    residual: float
    fall: float  # how far the model expects omega to fall
    step: Dual | None  # None once it is locked


class Davidson:
    def __init__(self, operator: Liouvillian, guesses: Guesses, wanted: int, starts: Starts) -> None:
        self.operator, self.guesses, self.model, self.wanted = operator, guesses, guesses.model, wanted
        self.shift = starts.level - SHIFT_MARGIN
        self.space = Subspace(operator.channels, operator.tau)
        self.quiet, self.fewest = [dual[0] for dual in starts.quiet], starts.followed
        self.age = 0  # iterations of the present guard
        last = (starts.quiet + starts.loud)[wanted - 1 : wanted + 1]
        self.in_band = starts.followed <= wanted + 1 and all(map(guesses.is_band_state, last))
        self.boost = 1.0  # how much longer the steps have turned out than the model expected
        self._extend(map(at_unit_peak, starts.quiet + starts.loud))
        self.block = len(self.space)

    def run(self) -> Iterator[Iterate]:
        wanted, progress = self.wanted, _Progress()
        roots: list[_Root] = []
        last_weights: list[np.ndarray] = []
        while True:
            found = self.space.ritz()
            if not check_stability(self.operator, self.space, found):
                self._rebuild(found)
                found, roots, last_weights = self.space.ritz(), [], []
            if self._lacks_a_guard(found):
                self._add_guards(found)
                found, roots, last_weights, progress = self.space.ritz(), [], [], _Progress()
            guards, self.age = self._guards(found), self.age + 1
            count = len(guards) if self.in_band else max(len(guards), self.block)
            omega, weights = found.omega[:count], found.weights[:count]
            roots = [self._examine(found, k, roots[k] if k < len(roots) else None) for k in range(len(omega))]
            errors, allowed = self._errors(omega, np.array([root.fall for root in roots]), guards)
            peaks = np.array([peak(self.space.vector(w)) for w in weights])
            noise = np.linalg.norm(weights, axis=2).max(1) / peaks
            noise[len(guards) :] = 0  # a spare's energy need not be precise
            stalled = progress.stalled(omega, errors / allowed, allowed)
            log.debug("omega %s, errors %s, allowed %s, noise %s", omega, errors, allowed, noise)
            # A root's rank is certain only once all those above it have settled.
            settled = np.logical_and.accumulate(((errors <= allowed) & (noise <= NOISIEST))[::-1])[::-1]
            if unguarded := self._lacks_a_guard(found):
                settled[:] = False
            yield Iterate(
                omega[:wanted],
                np.array([root.residual for root in roots[:wanted]]),
                errors[:wanted],
                settled[:wanted] & (found.stiffness > 0),
                partial(self._vectors, weights),
                omega[wanted] if len(omega) > wanted else np.inf,
            )
            if stalled or settled.all():
                self._warn_of_crowding(found)
                return
            if unguarded:
                continue
            if noise.max() > NOISIEST:
                self._rebuild(found)
                roots, last_weights = [], []
                continue
            if last_weights:
                newest = abs(weights[:, :, -len(last_weights) :]).max(axis=(1, 2)) / peaks
                self.boost *= max(newest[: len(guards)].max() / 2, 1.0)
            active = np.flatnonzero(errors > allowed).tolist()
            steps = [self._sized(roots[k].step or self._examine(found, k).step, peaks[k]) for k in active]
            roots = [_Root(0.0 if k in active else r.residual, r.fall, None) for k, r in enumerate(roots)]
            if len(self.space) + len(steps) > self.block + 2 * len(guards) + 2 * (wanted + 3):
                self.space.collapse([*found.weights[: max(len(guards) + 2, self.block)], *last_weights])
                weights = self.space.ritz().weights
            last_weights = [weights[k] for k in active]
            if not self._extend(steps):
                progress.idle = PATIENCE

    def _warn_of_crowding(self, found: Ritz) -> None:
        if self._cluster_end(found) >= self.wanted + MOST_RIVALS > self.fewest:  # else the guess has warned
            warn_of_crowding(CLUSTER)

    def _vectors(self, weights: np.ndarray) -> list[Dual]:
        return [self.space.vector(w) for w in weights]

    def _cluster_end(self, found: Ritz) -> int:
        """The first root that is clear of the wanted ones, or the next if they lie in an endless band."""
        end = int(np.searchsorted(found.omega, found.omega[self.wanted - 1] + CLUSTER))
        return self.wanted if self.in_band else min(end, self.wanted + MOST_RIVALS)

    def _lacks_a_guard(self, found: Ritz) -> bool:
        """Whether the cluster has taken up every vector that the search began with."""
        return self.block <= self._cluster_end(found) and self.block < self.operator.size

    def _add_guards(self, found: Ritz) -> None:
        """The space forgets the next roots, or Rayleigh-Ritz would take the new noise out of them."""
        kept = min(self._cluster_end(found), len(found.omega))
        following = [x for x, *_ in self._vectors(found.weights[kept : kept + NEW_GUARDS])]
        loud = [self.guesses.with_noise(x, LOUD) for x in following]
        loud += [self.guesses.noise() for _ in range(NEW_GUARDS - len(loud))]
        self.space.collapse(list(found.weights[:kept]))
        self._extend([self.guesses.as_dual(x) for x in loud])
        self.block, self.age = kept + NEW_GUARDS, 0

    def _guards(self, found: Ritz) -> np.ndarray:
        """For each root to follow, whether it is a guard. They go on up to one that began with loud noise."""
        loud, clear = (
            np.ones(min(max(self.block, self.fewest), len(found.omega)), bool),
            self._cluster_end(found),
        )
        if self.quiet:
            weights = found.weights[: len(loud), 0]
            overlaps = weights @ gram([v[0] for v in self.space.vectors], self.quiet)
            inside = (overlaps @ np.linalg.pinv(gram(self.quiet, self.quiet), 1e-3) * overlaps).sum(1)
            loud = inside < 0.6 * (weights @ self.space.metric[0] * weights).sum(1)
        loud[:clear] = False
        first = next((k for k in range(clear, len(loud)) if loud[k]), len(loud))
        loud[clear : clear + 1] = True
        return loud[: max(first + 1, self.fewest)]

    def _examine(self, found: Ritz, k: int, before: _Root | None = None) -> _Root:
        """A root stays locked for as long as its residual does not grow."""
        gradient = self.space.gradient(found.omega[k], found.weights[k])
        residual = norm(gradient)
        if before is not None and 0.7 * before.residual < residual < 1.2 * before.residual:
            return before
        step, fall = self.model.correction(gradient, self.shift)
        return _Root(residual, abs(fall), step)

    def _errors(
        self, omega: np.ndarray, falls: np.ndarray, guards: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The estimated error of each root that is followed, and what it may be."""
        wanted, followed = self.wanted, len(guards)
        # The model is shifted too far for a root with close neighbours, and expects too small a fall.
        beyond = (omega - falls)[followed - 1 :].min() if followed < self.operator.size else np.inf
        gaps = np.maximum(beyond - omega, 1e-9)
        safety = np.clip(1 + (SHIFT_MARGIN + omega - omega[0]) / gaps, 2, LARGEST_SAFETY)
        allowed = SOLVER_SHARE * self.operator.ground.accuracy.epsilon * np.maximum(abs(omega), 1e-4)
        above = omega[wanted:followed] - omega[wanted - 1]
        least = np.maximum(above, BAND_GAP if self.in_band else CLUSTER)
        for_guards = (HIDDEN_AMPLITUDE * least) ** 2 / (least + MODEL_ERROR)
        # Each further iteration would have amplified a hidden root, so a guard that creeps through a
        # cluster of close states need not finish.
        creeping = np.minimum(for_guards * 2.0 ** (self.age - AMPLIFIED), above / 50)
        for_guards = np.maximum(for_guards, creeping)
        for_rivals = np.maximum(above / 20, allowed[wanted:followed])
        allowed[wanted:followed] = np.where(guards[wanted:], for_guards, for_rivals)
        allowed[followed:] = SPARE_SHARE * (omega[followed:] - omega[wanted - 1] + falls[wanted - 1] + 1e-9)
        safety[wanted:] = 1
        return safety * falls, allowed

    def _sized(self, step: Dual | None, root_peak: float) -> Dual:
        """A step keeps its size relative to its root, so its thresholds loosen as the root converges."""
        assert step is not None
        size = peak(step) or 1.0
        return times(
            min(self.boost * max(size / root_peak, SMALLEST_STEP * self.operator.tau), 1.0) / size, step
        )

    def _extend(self, duals: Iterable[Dual]) -> bool:
        fresh = [self.operator.annihilate(dual) for dual in self.space.independent(list(duals))]
        if fresh:
            self.space.extend(fresh, self.operator(fresh))
        return bool(fresh)

    def _rebuild(self, found: Ritz) -> None:
        """Start again from the roots, each built afresh at its full size, and take larger steps."""
        count = len(self._guards(found)) if self.in_band else self.block
        duals = [tuple(at_unit_peak((x,))[0] for x in dual) for dual in self._vectors(found.weights[:count])]
        self.space, self.boost = Subspace(self.operator.channels, self.operator.tau), 4 * self.boost
        self._extend(duals)


class _Progress:
    def __init__(self) -> None:
        self.omega, self.excess, self.idle = np.full(1, np.inf), np.inf, 0

    def stalled(self, omega: np.ndarray, excess: np.ndarray, allowed: np.ndarray) -> bool:
        """Whether neither the energies nor their errors have reached a new low for a long time."""
        self.omega = np.pad(self.omega, (0, max(len(omega) - len(self.omega), 0)), constant_values=np.inf)
        lowest = self.omega[: len(omega)]
        self.idle += 1
        if (lowest - omega > allowed).any() or excess.max() < 0.7 * self.excess:
            lowest[:], self.excess, self.idle = np.minimum(lowest, omega), excess.max(), 0
        return self.idle >= PATIENCE
