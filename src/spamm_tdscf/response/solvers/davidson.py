"""The default solver: a block Davidson iteration in two channels, preconditioned by the model.

The model ranks states only roughly, so more roots are followed than were asked for:

- Rivals lie close above the wanted roots. Each is refined until it is clear that it stays above.
- A guard starts with much noise. If a lower root hides in that noise, the guard cannot settle: it falls
  until it has taken that root's place. Next to a wanted root it would look the same either way, so the
  guard is the first root that is clear of their cluster. New guards follow a root that strays into it.
- Spares are the model's other roots within its error. Each is refined only while it might fall below.
- Charge transfer between the frontier orbitals joins them, if the first true energies leave it a chance.
- An intruder is a root that the model did not foresee. Its partners on like chromophores would hide in a
  guard's noise, so once all has settled, probes start from noise alone, until they find no more.
  They also stand in for a triplet's spares, where there would be too many of those.
"""

import logging
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from spamm_tdscf.basis.sites import smooth_modes
from spamm_tdscf.response.duals import Dual, PackedDual, at_unit_peak, norm, overlap, peak, times
from spamm_tdscf.response.model.coulomb_model import MODEL_ERROR
from spamm_tdscf.response.model.guess import MOST_RIVALS, Guesses, Starts, warn_of_crowding
from spamm_tdscf.response.model.noise import GUARD_NOISE
from spamm_tdscf.response.operator import Liouvillian
from spamm_tdscf.response.progress import SOLVER_SHARE, Iterate
from spamm_tdscf.response.solvers.foresight import Foresight, Surprises
from spamm_tdscf.response.solvers.stability import check_stability
from spamm_tdscf.response.subspace import Ritz, Subspace
from spamm_tdscf.runtime import budget, ranks

log = logging.getLogger("spamm_tdscf")

SHIFT_MARGIN = 0.02  # hartree from the preconditioner's shift up to the model's lowest root
SMALLEST_ROOT = 1e-4  # hartree; the relative promise is read for at least this
SAFETY = (2, 5)  # times the fall that the model expects: for a root on its own, and at most
CLUSTER = 0.004  # hartree; a guard any closer would need a residual below the thresholds' noise
BAND_GAP = 0.015  # hartree; a guard inside a band is judged as if it were this far above its edge
HIDDEN_AMPLITUDE = 0.05  # a settled guard holds less than this of any root below the wanted ones
AMPLIFIED = 5  # iterations after which a hidden root would be growing in the guard
# The share of its distance above the wanted roots by which each may still be expected to fall.
CREEPING_SHARE, RIVAL_SHARE, SPARE_SHARE = 0.02, 0.05, 0.25
MORE_ENVELOPES = 2  # beyond one for each root that is followed in a band
NEW_TRANSFER = 0.8  # of its length; with less outside the space, the model has found it already
NEW_GUARDS = 2  # at a time, since the first may fall into the cluster too
PROBES = 3  # a root is missed only if it is faint in all of them
POLISHING = 2  # iterations of the probes in which the wanted roots take steps too
SMALLEST_STEP = 300  # times the threshold; smaller steps are scaled up, or they would come back as noise
MINOR_SIZE = 0.25  # for the vectors of roots above the cluster: they need less precision, and so cost less
NOISIEST = (8, 15)  # a root whose weights are so much longer than its peak is built again: wanted, or not
LONGEST_STEP = 2  # a weight above this shows that the steps are built too small
REBUILD_BOOST = 4  # times longer steps after a rebuild, or the same noise would build up again
SPARE_ROOM = 3  # the space has room for two steps of each followed root, each wanted one, and this many more
STEP_COPIES = 2  # of a packed step: its orthogonal part, and that part's image
SAME_RESIDUAL = (0.7, 1.2)  # within these factors a locked root keeps its estimate
FALLING = 0.7  # an error above this share of the lowest so far is no progress
PATIENCE = 8  # iterations without progress, after which the thresholds' noise floor has been reached
TINY = 1e-9  # hartree; keeps a root, or a distance between roots, from being zero


class _Root(NamedTuple):
    residual: float
    fall: float  # how far the model expects omega to fall
    step: Dual | None  # None once it is locked


class _Survey(NamedTuple):
    """What an iteration has found of the roots that it follows, and then of the spares."""

    omega: np.ndarray
    weights: np.ndarray
    roots: list[_Root]
    followed: int
    errors: np.ndarray
    allowed: np.ndarray
    peaks: np.ndarray
    sizes: np.ndarray  # the peaks at which they are built
    is_noisy: np.ndarray

    def settled(self) -> np.ndarray:
        """A root's rank is certain only once all those above it have settled."""
        return np.logical_and.accumulate(((self.errors <= self.allowed) & ~self.is_noisy)[::-1])[::-1]


class Davidson:
    def __init__(
        self, operator: Liouvillian, guesses: Guesses, starts: Starts, resumed: Sequence[Dual] = ()
    ) -> None:
        """The roots that an interrupted solver was following take the place of the `starts`."""
        self.operator, self.noise, self.model = operator, guesses.noise, guesses.model
        self.frontier, self.wanted = guesses.frontier, (wanted := guesses.wanted)
        self.shift, self.fewest = starts.level - SHIFT_MARGIN, starts.followed
        self.space = Subspace(operator.channels, operator.tau, operator.dtype)
        duals, self.foresight = starts.contenders + starts.spares, Foresight(starts, operator.dtype)
        edge = (dual[0] for dual in duals[wanted - 1 : wanted + 1])
        self.in_band = starts.followed <= wanted + 1 and all(map(guesses.is_band_state, edge))
        # The model is so far off for some triplets that a guard can settle before it has amplified them.
        self.must_probe = starts.is_cut_short and not (operator.singlet or self.in_band)
        self.answered, self.probing = Surprises(), False  # those for which guards or probes were started
        self.guess_has_warned = starts.followed >= wanted + MOST_RIVALS
        self.age = 0  # iterations of the present guard
        self.boost = 1.0  # how much longer the steps have turned out than the model expected
        # They are built only once the caller has let go of the starts, which are not packed.
        duals = [*resumed] or duals
        sizes = [1.0] * (self.fewest - 1) + [MINOR_SIZE] * len(duals)
        sized = self.model.side_by_side(
            lambda x: self.space.pack(times(x[0], at_unit_peak(x[1]))), zip(sizes, duals)
        )
        self._waiting = self._new_parts(list(sized))
        self.block = len(self._waiting)

    def run(self) -> Iterator[Iterate]:
        progress, roots, last_weights = _Progress(), list[_Root](), list[np.ndarray]()
        self.space.extend(self._waiting, self.operator.images(self._waiting))
        self._waiting = []
        self._add_transfers(self.space.ritz())
        while True:
            found = self.space.ritz()
            if not check_stability(self.operator, self.space, found):
                self._rebuild(found)
                found, roots, last_weights = self.space.ritz(), [], []
            surprises = self._surprises(found)
            if unguarded := self._lacks_a_guard(found, surprises):
                self._add_guards(found, surprises)
                found, roots, last_weights, progress = self.space.ritz(), [], [], _Progress()
                unguarded = self._lacks_a_guard(found, surprises := self._surprises(found))
            self.age += 1
            now = self._survey(found, roots, surprises)
            roots = now.roots
            stalled = progress.stalled(now.omega, now.errors / now.allowed, now.allowed)
            probes_due = self.must_probe or surprises.intruders > self.answered.intruders
            settled = now.settled() & (not (unguarded or probes_due))
            yield self._iterate(now, settled, found.stiffness > 0)
            if probes_due and (stalled or now.settled().all()):
                self._probe(found, surprises)
                roots, last_weights, progress = [], [], _Progress()
            elif stalled or settled.all():
                if self._cluster_end(found) >= self.wanted + MOST_RIVALS and not self.guess_has_warned:
                    warn_of_crowding(CLUSTER)
                return
            elif not unguarded and now.is_noisy.any():
                self._rebuild(found)
                roots, last_weights = [], []
            elif not unguarded:
                last_weights, has_grown = self._step(found, now, surprises, last_weights)
                progress.idle = progress.idle if has_grown else PATIENCE
            del now  # its roots may still hold their steps

    def _survey(self, found: Ritz, before: list[_Root], surprises: Surprises) -> _Survey:
        guards = self._guards(found)
        count = len(guards) if self.in_band else max(len(guards), self.block)
        omega, weights = found.omega[:count], found.weights[:count]
        roots, ranking = self._examine(omega, weights, before), np.arange(len(omega))
        errors, allowed = self._errors(omega, np.array([root.fall for root in roots]), guards, surprises)
        peaks = np.array([peak(dual) for dual in self.space.combinations(weights, rough=True)])
        sizes = np.where(ranking < self._cluster_end(found), 1.0, MINOR_SIZE)
        noise = np.linalg.norm(weights, axis=2).max(1) * sizes / peaks
        noise[len(guards) :] = 0  # a spare's energy need not be precise
        log.debug("omega %s, errors %s, allowed %s, noise %s", omega, errors, allowed, noise)
        is_noisy = noise > np.where(ranking < self.wanted, *NOISIEST)
        return _Survey(omega, weights, roots, len(guards), errors, allowed, peaks, sizes, is_noisy)

    def _iterate(self, now: _Survey, settled: np.ndarray, is_stable: bool) -> Iterate:
        wanted = self.wanted
        final = self._stepped(now.omega, now.weights, now.roots) if settled.all() else None
        return Iterate(
            now.omega[:wanted],
            np.array([root.residual for root in now.roots[:wanted]]),
            now.errors[:wanted],
            settled[:wanted] & is_stable,
            final.copy if final else partial(self._vectors, now.weights),
            now.omega[wanted] if len(now.omega) > wanted else np.inf,
        )

    def _step(
        self, found: Ritz, now: _Survey, surprises: Surprises, last_weights: list[np.ndarray]
    ) -> tuple[list[np.ndarray], bool]:
        """Extend the space. Returns the weights of the roots that stepped, and whether anything was new."""
        if last_weights:
            newest = abs(now.weights[:, :, -len(last_weights) :]).max(axis=(1, 2)) * now.sizes / now.peaks
            self.boost *= max(newest[: now.followed].max() / LONGEST_STEP, 1.0)
        # An intruder may hold some of a close partner, which its residual points to but hardly shows.
        polished = self.wanted if self.probing and surprises.intruders and self.age <= POLISHING else 0
        active = np.flatnonzero((now.errors > now.allowed) | (np.arange(len(now.roots)) < polished)).tolist()
        steps = self._taken_steps(active, now)
        if self.in_band and any(surprises) and self.age % AMPLIFIED == 0:
            steps[:0] = self._other_envelopes(now.weights[0], now.followed + MORE_ENVELOPES)
        weights = self._make_room(steps, found, now.followed, last_weights)
        steps = self._new_parts(steps)
        self.space.extend(steps, self.operator.images(steps))
        return [weights[k] for k in active], bool(steps)

    def _taken_steps(self, active: list[int], now: _Survey) -> list[PackedDual]:
        """Those of the `active` roots, examined again if they were locked. No root keeps its step."""
        roots = now.roots
        unlocked = [k for k in active if not roots[k].step]
        for k, root in zip(unlocked, self._examine(now.omega[unlocked], now.weights[unlocked], [])):
            roots[k] = root

        def sized(k: int) -> PackedDual:
            return self.space.pack(self._sized(roots[k].step, now.peaks[k], now.sizes[k]))

        steps = list(self.model.side_by_side(sized, active))
        roots[:] = [_Root(0.0 if k in active else r.residual, r.fall, None) for k, r in enumerate(roots)]
        return steps

    def _other_envelopes(self, weights: np.ndarray, count: int) -> list[PackedDual]:
        """A root times the slowest waves. Out of noise it has any envelope, which local steps hardly mend."""
        (root,) = self._vectors(weights[None])
        return self.space.packed(
            at_unit_peak(tuple(self.model.modulated(x, wave) for x in root))
            for wave in smooth_modes(self.model.basis, count)
        )

    def _make_room(
        self, steps: list[PackedDual], found: Ritz, followed: int, last_weights: list[np.ndarray]
    ) -> np.ndarray:
        """Collapse the space if the steps do not fit. Returns the roots' weights in what is left."""
        kept = [*found.weights[: max(followed + 2, self.block)], *last_weights]
        room = self.block + 2 * followed + 2 * (self.wanted + SPARE_ROOM)
        if len(self.space) + len(steps) > room or (len(self.space) > len(kept) and self._is_short(steps)):
            self.space.collapse(kept)
            return self.space.ritz().weights
        return found.weights

    def _is_short(self, steps: list[PackedDual]) -> bool:
        """Whether memory may not last for adding these steps to the space, one build at a time."""
        growth = STEP_COPIES * sum(x.nbytes for step in steps for x in step) / ranks.current().size
        return budget.is_short_of(growth + self.operator.least_workspace, "the subspace collapses sooner")

    def _vectors(self, weights: np.ndarray) -> list[Dual]:
        return list(self.space.combinations(weights))

    def _stepped(self, omega: np.ndarray, weights: np.ndarray, roots: list[_Root]) -> list[Dual]:
        """With one more step, which needs no build: transition moments err in first order, unlike omega."""
        vectors = self._vectors(weights)

        def step_on(k: int) -> None:
            step = roots[k].step or self._examine(omega[k : k + 1], weights[k : k + 1], [])[0].step
            assert step is not None
            moved = tuple(x + dx for x, dx in zip(vectors[k], self.operator.annihilate(step)))
            vectors[k] = times(overlap(moved) ** -0.5, moved)

        list(self.model.side_by_side(step_on, range(self.wanted)))
        return vectors

    def _cluster_end(self, found: Ritz) -> int:
        """The first root that is clear of the wanted ones, or the next if they lie in an endless band."""
        end = int(np.searchsorted(found.omega, found.omega[self.wanted - 1] + CLUSTER))
        return self.wanted if self.in_band else min(end, self.wanted + MOST_RIVALS)

    def _surprises(self, found: Ritz) -> Surprises:
        """Up to the cluster's end. A space that began with every state can miss none."""
        if self.block >= self.operator.size:
            return Surprises()
        return self.foresight.surprises(self.space, found.weights[: self._cluster_end(found)])

    def _lacks_a_guard(self, found: Ritz, surprises: Surprises) -> bool:
        """Whether the cluster has taken up every vector that the solver began with, or a new stray."""
        if self.block >= self.operator.size:
            return False
        return self.block <= self._cluster_end(found) or surprises.strays > self.answered.strays

    def _probe(self, found: Ritz, surprises: Surprises) -> None:
        """The space forgets all but the cluster, and has to find the next roots again."""
        log.info("the model may have misplaced some roots, so the solver searches for them from noise")
        kept = self._cluster_end(found)
        self._start_from(found.weights[:kept])
        self._extend(self.model.as_dual(self.noise()) for _ in range(PROBES))
        self.block = self.fewest = kept + PROBES
        self.answered = Surprises(*map(max, self.answered, surprises))
        self.must_probe, self.probing, self.age = False, True, 0

    def _add_guards(self, found: Ritz, surprises: Surprises) -> None:
        """The space forgets the next roots, or Rayleigh-Ritz would take the new noise out of them."""
        self.answered = self.answered._replace(strays=max(self.answered.strays, surprises.strays))
        kept = min(self._cluster_end(found), len(found.omega))
        following = self._vectors(found.weights[kept : kept + NEW_GUARDS])
        guards = [self.noise.added(dual[0], GUARD_NOISE) for dual in following]
        guards += [self.noise() for _ in range(NEW_GUARDS - len(guards))]
        self.space.collapse([*found.weights[:kept], *found.weights[kept + NEW_GUARDS : self.block]])
        self._extend(map(self.model.as_dual, guards))
        self.block, self.age = max(self.block, kept + NEW_GUARDS), 0

    def _add_transfers(self, found: Ritz) -> None:
        """They carry a guard's noise, since they may take a guard's place."""
        level = found.omega[self.wanted - 1] if len(found.omega) >= self.wanted else np.inf
        for x in self.frontier.transfers_below(level, self.wanted + NEW_GUARDS):
            self.foresight.add(x)
            if any(self.space.independent([(x,) * self.operator.channels], NEW_TRANSFER)):
                known = len(self.space)
                self._extend([self.model.as_dual(self.noise.added(x, GUARD_NOISE))])
                self.block += len(self.space) - known

    def _guards(self, found: Ritz) -> np.ndarray:
        """For each root to follow, whether it is a guard. They go on up to one that began with much noise."""
        count, clear = min(max(self.block, self.fewest), len(found.omega)), self._cluster_end(found)
        noisy = self.foresight.are_noisy(self.space, found.weights[:count]) | self.probing
        noisy[:clear] = False
        first = next((k for k in range(clear, count) if noisy[k]), count)
        noisy[clear : clear + 1] = True
        return noisy[: max(first + 1, self.fewest)]

    def _examine(self, omega: np.ndarray, weights: np.ndarray, before: list[_Root]) -> list[_Root]:
        """A root stays locked for as long as its residual stays about the same."""
        least, most = SAME_RESIDUAL

        def examined(numbered: tuple[int, Dual]) -> _Root:
            k, gradient = numbered
            residual = norm(gradient)
            if k < len(before) and least * before[k].residual < residual < most * before[k].residual:
                return before[k]
            step, fall = self.model.correction(gradient, self.shift)
            return _Root(residual, abs(fall), step)

        return list(self.model.side_by_side(examined, enumerate(self.space.gradients(omega, weights))))

    def _errors(
        self, omega: np.ndarray, falls: np.ndarray, guards: np.ndarray, surprises: Surprises
    ) -> tuple[np.ndarray, np.ndarray]:
        """The estimated error of each root that is followed, and what it may be."""
        wanted, followed = self.wanted, len(guards)
        # The model is shifted too far for a root with close neighbours, and expects too small a fall.
        beyond = (omega - falls)[followed - 1 :].min() if followed < self.operator.size else np.inf
        # In the model, a root that it did not expect may lie as high as it truly does.
        margin = max(omega[0] - self.shift, SHIFT_MARGIN) if any(surprises) else SHIFT_MARGIN
        safety = np.clip(1 + (margin + omega - omega[0]) / np.maximum(beyond - omega, TINY), *SAFETY)
        safety[wanted:] = 1
        allowed = SOLVER_SHARE * self.operator.ground.accuracy.epsilon * np.maximum(abs(omega), SMALLEST_ROOT)
        above = omega[wanted:followed] - omega[wanted - 1]
        least = np.maximum(above, BAND_GAP if self.in_band else CLUSTER)
        for_guards = (HIDDEN_AMPLITUDE * least) ** 2 / (least + max(MODEL_ERROR, self.model.error))
        # Each further iteration would have amplified a hidden root, so a guard that creeps through a
        # cluster of close states need not finish.
        creeping = np.minimum(for_guards * 2.0 ** (self.age - AMPLIFIED), CREEPING_SHARE * above)
        for_rivals = np.maximum(RIVAL_SHARE * above, allowed[wanted:followed])
        allowed[wanted:followed] = np.where(guards[wanted:], np.maximum(for_guards, creeping), for_rivals)
        allowed[followed:] = SPARE_SHARE * (omega[followed:] - (omega - falls)[wanted - 1] + TINY)
        return safety * falls, allowed

    def _sized(self, step: Dual | None, root_peak: float, root_size: float) -> Dual:
        """A step keeps its size relative to its root, so its thresholds loosen as the root converges."""
        assert step is not None
        size = peak(step) or 1.0
        relative = max(root_size * min(size / root_peak, 1.0), SMALLEST_STEP * self.operator.tau)
        return times(min(self.boost * relative, 1.0) / size, step)

    def _new_parts(self, duals: list[PackedDual]) -> list[PackedDual]:
        fresh = self.space.independent(duals)
        return list(self.model.side_by_side(lambda x: self.space.pack(self.operator.annihilate(x)), fresh))

    def _extend(self, duals: Iterable[Dual]) -> None:
        fresh = self._new_parts(self.space.packed(duals))
        self.space.extend(fresh, self.operator.images(fresh))

    def _rebuild(self, found: Ritz) -> None:
        """Start again from the roots, each built afresh at its full size, and take larger steps."""
        self.boost *= REBUILD_BOOST
        self._start_from(found.weights[: len(self._guards(found)) if self.in_band else self.block])

    def _start_from(self, weights: np.ndarray) -> None:
        roots = self._vectors(weights)
        self.space = Subspace(self.operator.channels, self.operator.tau, self.operator.dtype)
        self._extend(tuple(at_unit_peak((x,))[0] for x in dual) for dual in roots)


class _Progress:
    def __init__(self) -> None:
        self.omega, self.excess, self.idle = np.full(1, np.inf), np.inf, 0

    def stalled(self, omega: np.ndarray, excess: np.ndarray, allowed: np.ndarray) -> bool:
        """Whether neither the energies nor their errors have reached a new low for a long time."""
        self.omega = np.pad(self.omega, (0, max(len(omega) - len(self.omega), 0)), constant_values=np.inf)
        lowest = self.omega[: len(omega)]
        self.idle += 1
        if (lowest - omega > allowed).any() or excess.max() < FALLING * self.excess:
            lowest[:], self.excess, self.idle = np.minimum(lowest, omega), excess.max(), 0
        return self.idle >= PATIENCE
