"""The default solver: a block search in two channels, preconditioned by the model.

Beside the roots that are asked for it follows guards, the next roots up. A guard starts with loud noise. If
a lower root hides in that noise, the guard cannot settle: it falls until it has taken that root's place.
"""

import logging
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spamm_tdscf.errors import InstabilityError
from spamm_tdscf.matrix import gram
from spamm_tdscf.response.duals import Dual, at_unit_height, height, norm, times
from spamm_tdscf.response.guess import FAINT, LOUD, SMOOTHING, Guesses
from spamm_tdscf.response.operator import Liouvillian
from spamm_tdscf.response.progress import Iterate
from spamm_tdscf.response.stability import check_stability
from spamm_tdscf.response.subspace import Ritz, Subspace

log = logging.getLogger("spamm_tdscf")
import os

SHIFT_MARGIN = float(
    os.environ.get("DELTA", 0.04)
)  # hartree below the model's lowest root: about the model's own error
SOLVER_SHARE = 0.5  # of the promised error; the rest is left to the thresholds
HIDDEN_AMPLITUDE = float(
    os.environ.get("ETA", 0.05)
)  # a settled guard holds less than this of any root below the wanted ones
SMALLEST_GAP = 0.01  # hartree; guards closer than this are judged as if they were this far
LARGEST_SAFETY = float(os.environ.get("SAFE", 10))
SMALLEST_STEP = 100  # times the threshold: smaller directions are scaled up, or they would come back as noise
NOISIEST = 12  # the length of a root's weights over its height, past which it is built again
PATIENCE = 8  # iterations without progress, after which the thresholds' noise floor has been reached


class _Root(NamedTuple):
    residual: float
    fall: float  # how far the model expects omega to fall
    step: Dual | None  # None once it is locked


class Search:
    def __init__(self, exact: Liouvillian, guesses: Guesses, wanted: int) -> None:
        self.exact, self.guesses, self.model, self.wanted = exact, guesses, guesses.model, wanted
        self.space = Subspace(exact.channels, exact.tau)
        self.block = min(2 * wanted + 2, exact.size)
        self.fewest_followed = wanted + 1
        self.quiet: list[Dual] = []  # the starting vectors without loud noise

    def start(self, given: list[Dual]) -> list[Dual]:
        """The given vectors, then the model's roots with noise, for `run`."""
        roots = self.guesses.model_roots(self.wanted, self.block)
        noisy = [self.guesses.with_noise(x, FAINT if k < self.wanted else LOUD) for k, x in enumerate(roots)]
        starts = [self.guesses.as_dual(x) for x in noisy]
        given = [at_unit_height(dual) for dual in given]
        self.quiet = given + starts[: self.wanted]
        return given + starts

    def start_at_random(self) -> list[Dual]:
        self.guesses.model_roots(1, 2)  # the preconditioner's shift needs the lowest
        return [self.guesses.as_dual(self.guesses.noise(SMOOTHING * (k < 8))) for k in range(self.block)]

    def resume(self, followed: list[Dual]) -> list[Dual]:
        """The roots and guards of an interrupted search have had their noise already."""
        self.guesses.model_roots(1, 2)
        self.fewest_followed = len(followed)
        return [at_unit_height(dual) for dual in followed]

    def run(self, starts: list[Dual]) -> Iterator[Iterate]:
        space, wanted = self.space, self.wanted
        shift = self.guesses.levels[0] - SHIFT_MARGIN
        self._extend(starts)
        roots: dict[int, _Root] = {}
        last_weights: list[np.ndarray] = []
        progress = _Progress()
        while True:
            found = self.space.ritz()
            if not check_stability(self.exact, self.space, found):
                self._rebuild(found, self.block)
                found, roots, last_weights = self.space.ritz(), {}, []
            space, followed = self.space, self._followed(found)
            roots = {k: self._examine(found, k, roots.get(k), shift) for k in range(followed)}
            errors, allowed = self._errors(found.omega[:followed], roots)
            active = np.flatnonzero(errors > allowed)
            for k in active:
                if roots[k].step is None:
                    roots[k] = self._examine(found, k, None, shift)
            heights = [height(space.vector(w)) for w in found.weights[:followed]]
            noise = np.linalg.norm(found.weights[:followed], axis=2).max(1) / heights
            stalled = progress.stalled(found.omega[:followed], errors / allowed, allowed)
            doubtful = noise[:wanted].max() > NOISIEST * (1 if stalled or not len(active) else 5)
            log.debug(
                "omega %s errors %s allowed %s noise %s", found.omega[: followed + 2], errors, allowed, noise
            )
            settled = (errors <= allowed)[wanted:].all() and not doubtful and found.stiffness > 0
            yield Iterate(
                found.omega[:wanted],
                np.array([roots[k].residual for k in range(wanted)]),
                errors[:wanted],
                np.minimum.accumulate((errors <= allowed)[:wanted][::-1])[::-1] & settled,
                lambda: [space.vector(w) for w in found.weights[:followed]],
                found.omega[wanted] if followed > wanted else np.inf,
            )
            if doubtful:
                self._rebuild(found, followed)
                roots, last_weights = {}, []
                continue
            if stalled or not len(active):
                return
            steps = [self._sized(roots[k].step, heights[k]) for k in active]
            roots = {k: root._replace(step=None) for k, root in roots.items() if k not in active}
            weights = found.weights
            if len(space) + len(steps) > self.block + 4 * followed:
                space.collapse([*weights[: max(followed + 1, self.block - 1)], *last_weights])
                weights = space.ritz().weights
            last_weights = [weights[k] for k in active]
            if not self._extend(steps):
                progress.idle = PATIENCE

    def _followed(self, found: Ritz) -> int:
        """The wanted roots and their guards: up to and including one that started with loud noise."""
        if not self.quiet:
            return min(self.fewest_followed, len(found.omega))
        ps, quiet = [v[0] for v in self.space.vectors], [v[0] for v in self.quiet]
        weights = found.weights[self.wanted - 1 : self.block, 0]
        overlaps = weights @ gram(ps, quiet)
        inside = np.einsum("ki,ij,kj->k", overlaps, np.linalg.pinv(gram(quiet, quiet), 1e-3), overlaps)
        loud = np.cumsum(1 - inside / np.einsum("ki,ij,kj->k", weights, self.space.metric[0], weights))
        return min(self.wanted + max(1, int(np.searchsorted(loud, 0.5))), len(found.omega))

    def _examine(self, found: Ritz, k: int, locked: _Root | None, shift: float) -> _Root:
        gradient = self.space.gradient(found.omega[k], found.weights[k])
        residual = norm(gradient)
        if locked is not None and residual < 1.2 * locked.residual:
            return locked
        step, fall = self.model.correction(gradient, shift)
        return _Root(residual, abs(fall), step)

    def _errors(self, omega: np.ndarray, roots: dict[int, _Root]) -> tuple[np.ndarray, np.ndarray]:
        """The estimated error of each root that is followed, and what it may be."""
        wanted, falls = self.wanted, np.array([root.fall for root in roots.values()])
        # The model is shifted too far down for a root with close neighbours, and expects too small a fall.
        gaps = np.maximum(omega[-1] - falls[-1] - omega, 1e-9) if len(omega) < self.exact.size else np.inf
        safety = np.clip(1 + (SHIFT_MARGIN + omega - omega[0]) / gaps, 2, LARGEST_SAFETY)
        allowed = SOLVER_SHARE * self.exact.ground.accuracy.epsilon * np.maximum(abs(omega), 1e-4)
        above = np.maximum(omega[wanted:] - omega[wanted - 1], SMALLEST_GAP)
        allowed[wanted:], safety[wanted:] = (HIDDEN_AMPLITUDE * above) ** 2 / (above + SHIFT_MARGIN), 1
        return safety * falls, allowed

    def _sized(self, step: Dual | None, root_height: float) -> Dual:
        """A step keeps its size relative to its root, so the thresholds on it loosen as the root converges."""
        assert step is not None
        size = height(step) / root_height or 1.0
        return times(
            np.clip(size, min(SMALLEST_STEP * self.exact.tau, 1.0), 1.0) / (size * root_height), step
        )

    def _extend(self, duals: list[Dual]) -> bool:
        fresh = [self.exact.annihilate(dual) for dual in self.space.independent(duals)]
        duals.clear()
        if fresh:
            self.space.extend(fresh, self.exact(fresh))
        return bool(fresh)

    def _rebuild(self, found: Ritz, count: int) -> None:
        """Start again from the roots, each built afresh at its full size."""
        log.debug("rebuilding %d vectors", count)
        duals = [tuple(at_unit_height((x,))[0] for x in self.space.vector(w)) for w in found.weights[:count]]
        self.space = Subspace(self.exact.channels, self.exact.tau)
        self._extend(duals)


class _Progress:
    def __init__(self) -> None:
        self.omega, self.excess, self.idle = np.empty(0), np.inf, 0

    def stalled(self, omega: np.ndarray, excess: np.ndarray, allowed: np.ndarray) -> bool:
        """Whether neither the energies nor their errors have fallen for a long time."""
        fell = len(omega) != len(self.omega) or (self.omega - omega > allowed).any()
        self.idle += 1
        if fell or excess.max() < 0.7 * self.excess:
            self.omega, self.excess, self.idle = omega, excess.max(), 0
        return self.idle >= PATIENCE
