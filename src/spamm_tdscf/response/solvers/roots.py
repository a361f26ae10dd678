"""The eigenvalue problem for the subspace iteration: Davidson's method, with the test for missed roots."""

import logging
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from spamm_tdscf.response.duals import (
    Dual,
    PackedDual,
    at_unit_peak,
    norm,
    overlap,
    peak,
    times,
    truncate,
    unpacked,
)
from spamm_tdscf.response.iteration import Correction, Preconditioner, Residual, Watch
from spamm_tdscf.response.model.band import Band
from spamm_tdscf.response.model.coulomb_model import SHIFT_MARGIN
from spamm_tdscf.response.operator import Liouvillian
from spamm_tdscf.response.progress import SAFETY, SOLVER_SHARE, Iterate
from spamm_tdscf.response.solvers.completeness import NEAR, Completeness, foreseen_lifts
from spamm_tdscf.response.solvers.stability import check_stability
from spamm_tdscf.response.subspace import Ritz, Subspace

log = logging.getLogger("spamm_tdscf")

NOISIEST = 8  # a root whose weights are this much longer than its peak is built again
SAME_RESIDUAL = 1.2  # within this factor, a converged root keeps its estimate
ROOM, ROOM_PER_ROOT = 14, 4  # vectors of the space
PATIENCE = 8  # iterations without progress; roots amid others take longer
LEEWAY = 30  # times its allowed error; the rough rung's noise can feign so much
POLISH = 15  # rotatory strengths err in first order, and need roots so many times within the solver's share
PARTNER = 0.05  # a root with this share of the targets is in resonance, and is solved for too


class Estimate(NamedTuple):
    """Of a root: the lengths of its residual and of what its step adds to the space, and the step's gain."""

    residual: float
    length: float
    gain: float


class Roots:
    """The `wanted` lowest roots, or with `targets` the roots that overlap those most.

    The preconditioner is shifted to `shift`. Until the space shows better, the roots that are not followed
    are taken to lie `clearance` above the wanted ones. `test` may be set at any time.
    """

    def __init__(
        self,
        operator: Liouvillian,
        wanted: int,
        shift: float,
        band: Band,
        targets: Sequence[Dual] = (),
        clearance: float = NEAR,
    ) -> None:
        self.operator, self.wanted, self.shift, self.band = operator, wanted, shift, band
        self.space = Subspace(operator.channels, operator.stored_tau, operator.dtype)
        self.targets = self.space.packed(targets)
        self.clearance = clearance if wanted < operator.size else np.inf
        self.test: Completeness | None = None
        self.neighbours: list[Dual] = []  # from another rung; they join in once a step is needed
        self.polishing = (
            0  # so many more steps go to roots that keep the promise, but not with POLISH to spare
        )
        self.is_rough = False  # then a finer rung will finish what this one's noise stops
        self.leeway = 1.0  # times the allowed error, for roots that are only a start
        self._leeways: dict[int, float] = {}
        self._latest = np.empty(0)
        self.lowering = 0.0  # of the test's level below the last wanted root
        self._watch, self._has_stalled = Watch() if targets else Watch(PATIENCE), False
        self._estimates: dict[int, Estimate] = {}
        self._contenders: int | None = None  # so many roots might still be among the wanted; at first all
        self._earlier: list[PackedDual] = []  # the roots as they were when the test began
        self._lowest = np.full(wanted, np.inf)
        self._moving: list[np.ndarray] = []
        self._boost = 1.0

    @property
    def capacity(self) -> int:
        return 0 if len(self._noisy) else ROOM + ROOM_PER_ROOT * (int(self._ranks.max()) + 1)

    def residuals(self) -> Iterator[Residual]:
        self._found = found = self.space.ritz()
        self._is_stable = check_stability(self.operator, self.space, found)
        self._choose(found)
        self._examined: list[tuple[int, float]] = []
        return self._unsettled()

    def _unsettled(self) -> Iterator[Residual]:
        for k, gradient in enumerate(self.space.gradients(self.omega, self.weights)):
            residual, before = norm(gradient), self._estimates.get(k)
            is_same = before and 1 / SAME_RESIDUAL < residual / (before.residual or 1) < SAME_RESIDUAL
            if not (is_same and self._excess(k) <= 1):
                self._examined.append((k, residual))
                yield Residual(gradient, self.omega[k])
        level = self.omega[self.wanted - 1] - self.lowering
        if self.test and (rest := self.test.residual(self.space, level, self._lifted)):
            yield Residual(rest, level)

    def steps(self, corrections: Iterator[Correction]) -> list[PackedDual]:
        """A step keeps its size relative to its root, so its thresholds loosen as the root converges."""
        peaks = np.array([peak(dual) for dual in self.space.combinations(self.weights, rough=True)])
        steps = {}
        for n, (step, gain) in enumerate(corrections):
            k, residual = self._examined[n] if n < len(self._examined) else (None, 0.0)
            if k is not None:
                length = norm(step) * self.space.outside(step) ** 0.5
                self._estimates[k] = Estimate(residual, length, abs(gain))
                self._note_floor(k)
            if k is None or self._excess(k) > 1:
                size = max(0 if k is None else peak(step) / peaks[k], self.operator.smallest_step)
                steps[k] = self.space.pack(times(min(self._boost * size, 1.0), at_unit_peak(step)))
        self.excess = np.array([self._excess(k) for k in range(len(self.omega))])
        self._contenders = int(np.flatnonzero(self.excess > 1).max(initial=0)) + 1
        noise = (np.linalg.norm(self.weights, axis=2).max(1) / peaks)[: self.followed]
        self._is_clean = self._is_stable and noise.max() <= NOISIEST
        self._noisy = self._ranks[:0]
        self._note_progress()
        self.polishing -= bool(self.polishing and 1 < self.excess.max() <= 2 * POLISH)
        self._latest = np.where(self.excess > 1, self.omega, np.inf)
        log.debug(
            "omega %s, errors over what is allowed %s, noise %s, chance of a miss %s",
            *(self.omega, self.excess, noise, self.test and self.test.chance),
        )
        if self._has_stalled:
            steps = {k: step for k, step in steps.items() if k is None}
        elif not self._is_clean:
            return self._rebuilt(noise, peaks)
        self._before, self._moving = self._moving, [self.weights[k] for k in steps if k is not None]
        if steps and self.neighbours:
            joining, self.neighbours = self.space.packed(self.neighbours), []
            return [*joining, *steps.values()]
        return [*self._envelopes(), *steps.values()]

    def next_roots(self) -> list[Dual]:
        """Just above the followed ones. Out of small steps they would grow slowly, and come out noisy."""
        omega, weights = (part[self.followed : self.followed + ROOM // 4] for part in self._found[:2])
        near = self.space.combinations(weights[omega < self.omega[self.wanted - 1] + SHIFT_MARGIN / 2])
        return [truncate(times(1 / NOISIEST, at_unit_peak(dual)), self.space.tau) for dual in near]

    def shrink(self) -> None:
        """Keep the roots and their way, all below and a few above them, and the test's direction."""
        ranks = np.setdiff1d(np.arange(len(self._found.omega))[: self._ranks.max() + ROOM // 2], self._noisy)
        directions = [*self._before, self.test.direction if self.test else None] * (not len(self._noisy))
        self.space.collapse([*self._found.weights[ranks], *(x for x in directions if x is not None)])
        self._moving = []

    def iterate(self, precondition: Preconditioner) -> Iterate:
        """Where the roots stand. A root's rank is certain only once those above it have settled too."""
        wanted, followed, found, energies = self.wanted, self.followed, self._found, self.omega[: self.wanted]
        settled = np.logical_and.accumulate((self.excess <= 1)[::-1])[::-1][:wanted]
        errors = np.array([self._error(k) for k in range(wanted)])
        settled &= self._is_clean and found.stiffness > 0
        vectors: Callable[[], list[Dual]] = partial(_vectors, self.space, self.weights[:followed])
        if settled.all() and not (self.is_rough or (self.test and not self.test.is_passed)):
            energies, stepped = self._stepped(vectors(), precondition)
            errors -= np.minimum(self.omega[:wanted] - energies, errors / 2)
            vectors = stepped.copy
        return Iterate(
            energies,
            np.array([self._estimates[k].residual for k in range(wanted)]),
            errors,
            settled,
            vectors,
            self.omega[wanted] if followed > wanted else np.inf,
            shares=self._shares[:wanted],
            distance=float(
                np.log(max(*self.excess, self.test.chance / self.test.risk if self.test else 1, 1))
            ),
            shift=self.shift,
            clearance=self.clearance,
        )

    def _choose(self, found: Ritz) -> None:
        """The roots to look at, of which the first are `followed`: the wanted ones and those near them."""
        if self.targets:
            overlaps = self.space.overlaps(found.weights, self.targets)
            shares = (overlaps[0] * overlaps[-1]).sum(1)
            squares = np.einsum("kcv,cvw,kcw->k", found.weights, self.space.metric, found.weights)
            # A p that hardly overlaps its q is very long, and overlaps everything.
            order, count = np.argsort(-shares / squares, kind="stable"), len(self.targets)
            chosen, partners = (
                np.sort(order[:count]),
                order[count:][(shares / squares)[order[count:]] > PARTNER],
            )
            others = abs(np.delete(found.omega, chosen)[:, None] - found.omega[chosen])
            self.followed, chosen = len(chosen), np.concatenate([chosen, partners])
            self.clearance, self._shares = max(others.min(initial=self.clearance), NEAR), shares[chosen]
        else:
            level = found.omega[self.wanted - 1]
            if self.test:
                self._watch_test(found, self.test)
            self.followed = max(int(np.searchsorted(found.omega, level - self.lowering + NEAR)), self.wanted)
            if self.test and self.followed < len(found.omega):
                self.clearance = max(found.omega[self.followed] - level, self.lowering, NEAR)
            chosen = np.arange(len(found.omega))[: self._contenders and max(self._contenders, self.followed)]
            self._shares = np.ones(len(chosen))
        self.omega, self.weights, self._ranks = found.omega[chosen], found.weights[chosen], chosen

    def _watch_test(self, found: Ritz, test: Completeness) -> None:
        """Choose what it lifts, and begin it again if that would be something out of its own noise."""
        omega, level = found.omega, found.omega[self.wanted - 1]
        near = self.wanted if self.lowering else int(np.searchsorted(omega, level + NEAR))
        lifts = None
        if self._earlier:
            overlaps = self.space.overlaps(found.weights[:near], self._earlier).mean(0)
            lifts = foreseen_lifts(omega[:near] - level, overlaps, float(self._allowed(level)))
        if lifts is None:
            test.restart()
            known = found.weights[: self._contenders and max(self._contenders, near)]
            self._earlier = self.space.packed(self.space.combinations(known, rough=True))
            self._top = self.band.extent(unpacked(self._earlier[self.wanted - 1])[0])
            self._is_new = self._contenders is not None
            lifts = foreseen_lifts(omega[:near] - level, np.eye(near), 0.0)
        assert lifts is not None
        self._lifted = np.tensordot(lifts, found.weights[:near], 1)
        self.lowering = self.band.lowering(self._top, test.age)

    def _envelopes(self) -> list[PackedDual]:
        """A root that has grown out of noise in a band has any envelope, which local steps hardly mend."""
        if not (self.test and self._is_new and self._moving and self.band.is_due(self._top, self.test.age)):
            return []
        return self.space.packed(
            self.band.envelopes(next(self.space.combinations(self.weights[:1])), self.wanted)
        )

    def _rebuilt(self, noise: np.ndarray, peaks: np.ndarray) -> list[PackedDual]:
        """The noisy roots at full size. They leave the space, with all that is as noisy or unstable."""
        found, limit = self._found, NOISIEST / 2
        others = np.linalg.norm(found.weights, axis=2).max(1) / peaks.min() > 4 * NOISIEST
        others[self._ranks[: self.followed]] = (noise > limit) | (self.excess[: self.followed] > LEEWAY)
        self._noisy = np.flatnonzero(others | (not self._is_stable))
        if self.test and not self.test.is_passed:  # what leaves may be a root whose share it has used up
            self._earlier = []
        self._boost *= max(noise.max() / limit, 2)  # or the same noise would build up again
        roots = self.space.combinations(found.weights[np.intersect1d(self._noisy, self._ranks)])
        return self.space.packed(tuple(at_unit_peak((x,))[0] for x in dual) for dual in roots)

    def _error(self, k: int) -> float:
        """A neighbour at a distance d adds r^2 / d, of which the preconditioner sees r^2 / (d + offset)."""
        _, length, gain = self._estimates[k]
        if k >= self.followed or self.leeway > 1:
            return SAFETY * gain
        offset = max(self.omega[k] - self.shift, self.omega[k] - self.omega[0] + SHIFT_MARGIN)
        distance = self.clearance + (
            0 if self.targets else max(self.omega[self.wanted - 1] - self.omega[k], 0)
        )
        return SAFETY * gain + length**2 * offset * (1 + offset / distance)

    def _excess(self, k: int) -> float:
        """The error over what it may be. Any other root need only keep clear of the wanted ones."""
        apart = abs(self.omega[k] - self.omega[: self.wanted]).min()
        return self._error(k) / max(self._allowed(self.omega[k]) * self._leeways.get(k, self.leeway), apart)

    def _allowed(self, omega: np.ndarray) -> np.ndarray:
        share = SOLVER_SHARE / POLISH if self.polishing and not self.is_rough else SOLVER_SHARE
        return share * self.operator.orbitals.promised(omega)

    def _note_floor(self, k: int) -> None:
        """Steps that no longer lower a root only gather noise, in which spurious roots would appear.

        A root can also pause on its way, so this never ends the last rung.
        """
        if self.is_rough and k < len(self._latest):
            allowed = float(self._allowed(self.omega[k]))
            if self._latest[k] - self.omega[k] < allowed and self._error(k) < LEEWAY * allowed:
                self._leeways[k] = LEEWAY

    def _note_progress(self) -> None:
        omega = self.omega[: self.wanted]
        if (self._lowest - omega > self._allowed(omega)).any():
            self._lowest = np.minimum(self._lowest, omega)
            self._watch.reset()
            if self.test:
                self.test.watch.reset()
        self._has_stalled = self._watch.has_stalled(np.append(self.excess, 1 if self._is_clean else 2))

    def _stepped(self, vectors: list[Dual], precondition: Preconditioner) -> tuple[np.ndarray, list[Dual]]:
        """With one more step, which needs no build: transition moments err in first order, unlike omega."""
        omega, weights = self.omega[: self.wanted].copy(), self.weights[: self.wanted]
        residuals = map(Residual, self.space.gradients(omega.copy(), weights), omega.copy())
        for k, (step, gain) in enumerate(precondition(residuals)):
            moved = tuple(x + dx for x, dx in zip(vectors[k], self.operator.annihilate(step)))
            omega[k], vectors[k] = omega[k] - gain, times(overlap(moved) ** -0.5, moved)
        order = [*np.argsort(omega, kind="stable"), *range(self.wanted, len(vectors))]
        return np.sort(omega), [vectors[k] for k in order]


def _vectors(space: Subspace, weights: np.ndarray) -> list[Dual]:
    return list(space.combinations(weights))
