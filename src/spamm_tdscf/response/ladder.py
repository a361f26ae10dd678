"""Each root's measured error.

The converged vectors are built once more on a rougher rung of thresholds and grid, ground state included. The
change is the rough rung's error, and says what is left. Where that may be too much, the grid's part is told
from the thresholds', and read on a finer grid before any climb.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spamm_tdscf.accuracy import FINEST_GRID, GRID_RUNG, RUNG
from spamm_tdscf.response.progress import SOLVER_SHARE
from spamm_tdscf.scf.iteration.occupation import LOOSEST_LEAF
from spamm_tdscf.scf.state import GroundState

log = logging.getLogger("spamm_tdscf")

THRESHOLDS, GRID = "thresholds", "grid"
# What the rough grid's change leaves, at most. A grid that has had to climb converges more slowly than that,
# and is taken to leave all of its change.
GRID_SHARE = 0.5
GRID_ORDER = 4  # its error falls no faster than this power of the level plus one, or the square of its points
MOST_RUNGS = 3  # above a preset's thresholds; beyond those of `tight`, rounding errors would take over


class Reading(NamedTuple):
    """The roots on one rung, and the part of each that the orbital gaps make, as a row of terms.

    The rest has so many times the `noise` of one build, if the vector is a sum of steps.
    """

    energies: np.ndarray
    gaps: np.ndarray
    noise: np.ndarray | float = 1.0

    def change_from(self, other: "Reading") -> np.ndarray:
        """Each part on its own, and no less than the scatter of its terms, lest errors cancel by chance."""
        total, terms = self.energies - other.energies, self.gaps - other.gaps
        gaps, scatter = terms.sum(1), np.linalg.norm(terms, axis=1)
        log.debug("the roots have moved by %s, of which the gaps make %s", total, gaps)
        return np.maximum(abs(gaps), scatter) + abs(total - gaps) * np.maximum(self.noise, 1)


Regrid = Callable[[int], Reading]  # how far the grid of this level would move the roots and their gaps


def allowed_errors(promise: np.ndarray, solver_errors: np.ndarray) -> np.ndarray:
    """What the thresholds and the grid may leave: their own share, and all that the solver has not used."""
    return np.maximum(promise - solver_errors, (1 - SOLVER_SHARE) * promise)


def left_after(change: np.ndarray, ratio: float = RUNG) -> np.ndarray:
    """What is left on the finer of two rungs, if errors fall as the power 3/4 of the thresholds."""
    return change / (ratio**0.75 - 1)


def _left_on_grid(level: int, moved: np.ndarray | float, before: np.ndarray) -> np.ndarray:
    """From how far the roots have `moved` on the way to this level, and their error `before`."""
    return np.maximum(np.abs(moved), (1 - GRID_RUNG / (level + 1)) ** GRID_ORDER * before)


class Ladder:
    """`rung` is the ground state on which to find the roots. It begins as `ground`."""

    def __init__(self, ground: GroundState) -> None:
        self.ground = self.rung = ground
        accuracy, self._ratio = ground.accuracy, min(RUNG, LOOSEST_LEAF / ground.accuracy.tau_mtx)
        level = max(accuracy.grid_level - GRID_RUNG * ground.has_free_grid, min(accuracy.grid_level, 1))
        self._rough = replace(accuracy.tightened(1 / self._ratio), grid_level=level)
        # What each has left in the roots, and those that can be made no finer.
        self._left = {THRESHOLDS: np.full(1, np.inf), GRID: np.full(1, np.inf if ground.has_free_grid else 0)}
        self._exhausted: set[str] = set()
        self._moved, self._last = "", ground
        self._has_looked_ahead = False
        self._reading: Reading | None = None

    @property
    def errors(self) -> np.ndarray:
        return self._left[THRESHOLDS] + self._left[GRID]

    def rung_below(self) -> GroundState | None:
        return self._last if self._moved else self.ground.rougher(self._rough)

    def step_size(self, below: GroundState) -> float:
        """The peak of a vector to read there: the loss of its tail falls as the square of other errors."""
        return math.sqrt(below.accuracy.tau_mtx / self.rung.accuracy.tau_mtx)

    def measure(self, reading: Reading, below: Reading, allowed: np.ndarray, regrid: Regrid) -> None:
        """From the roots on this rung, and the same vectors on the one `below`."""
        change, last, self._reading = reading.change_from(below), self._reading or reading, reading
        if self._moved:  # errors scatter, so two rungs may agree by chance
            before = np.nan_to_num(self._left[self._moved], posinf=0)
            if self._moved == GRID:
                level = self.rung.accuracy.grid_level
                moves = reading.energies - below.energies, regrid(level - 1).energies
                self._left[GRID] = _left_on_grid(level, np.abs(moves).max(0), before)
            else:
                change = np.maximum(change, abs(reading.energies - last.energies))  # as they were found there
                self._left[THRESHOLDS] = np.maximum(left_after(change), before / RUNG)
            return
        coarse_share = max(GRID_SHARE, float(left_after(np.ones(()), self._ratio)))
        self._left = {THRESHOLDS: left_after(change, self._ratio), GRID: np.zeros(1)}
        if not self.ground.has_free_grid:
            return
        self._left[GRID] = coarse_share * change - self._left[THRESHOLDS]
        is_in_doubt = self.errors > allowed  # both have moved, so tell them apart
        if is_in_doubt.any():
            shift = regrid(self._rough.grid_level)
            halfway = Reading(below.energies - shift.energies, below.gaps - shift.gaps)
            by_thresholds = left_after(reading.change_from(halfway), self._ratio)
            for part, left in (THRESHOLDS, by_thresholds), (GRID, coarse_share * halfway.change_from(below)):
                self._left[part] = np.where(is_in_doubt, left, self._left[part])

    def climb(self, allowed: np.ndarray, regrid: Regrid) -> bool:
        """False if the errors are `allowed`, or cannot be lowered enough."""
        while True:
            floor = sum(self._left[part] for part in self._exhausted)
            mendable = (self.errors > allowed) & (floor < allowed)
            excess = {part: (left / allowed)[mendable].max(initial=0) for part, left in self._left.items()}
            parts = [part for part in excess if excess[part] and part not in self._exhausted]
            if not parts:
                return False
            if self._look_ahead(allowed, regrid):
                continue
            self._moved = max(parts, key=excess.__getitem__)
            if finer := self._finer(self._moved):
                self._last, self.rung = self.rung, finer
                return True
            self._exhausted.add(self._moved)

    def blame_thresholds(self, errors: np.ndarray) -> None:
        """For roots that have not converged, whose energies say nothing of this rung."""
        self._left[THRESHOLDS] = np.maximum(self._left[THRESHOLDS], errors)
        self._reading = None if errors.any() else self._reading

    def failure(self, allowed: np.ndarray) -> str:
        """Why some root's error is not what was allowed."""
        worst = max(self._left, key=lambda part: (self._left[part] / allowed).max())
        accuracy = self.rung.accuracy
        if worst == GRID:
            return (
                f"no grid settles them, up to level {accuracy.grid_level}, since the functional varies too "
                "fast in this density. Take another functional or a looser accuracy"
            )
        return (
            f"they still move with the thresholds at tau_mtx = {accuracy.tau_mtx:g}, as a root does that is "
            "next to zero or to an instability. Take a looser accuracy, or the TDA"
        )

    def _look_ahead(self, allowed: np.ndarray, regrid: Regrid) -> bool:
        """Read the first grid's error on the next, once, if that could spare a climb."""
        level, before = self.rung.accuracy.grid_level, self._left[GRID]
        finer = min(level + GRID_RUNG, FINEST_GRID)
        if self._has_looked_ahead or not self.ground.accuracy.grid_level == level < finer:
            return False
        if not (self._left[THRESHOLDS] + _left_on_grid(finer, 0.0, before) < allowed).all():
            return False
        is_in_doubt = self.errors > allowed
        log.info("measuring the grid's error at level %d", finer, extra={"phase": "errors"})
        shift, self._has_looked_ahead = regrid(finer), True
        unmoved = Reading(np.zeros(1), np.zeros(1))
        left = shift.change_from(unmoved) + _left_on_grid(finer, shift.energies, before)
        self._left[GRID] = np.where(is_in_doubt, left, before)
        return True

    def _finer(self, part: str) -> GroundState | None:
        accuracy = self.rung.accuracy
        if part == GRID:
            finer = replace(accuracy, grid_level=min(accuracy.grid_level + GRID_RUNG, FINEST_GRID))
        else:
            finest = self.ground.accuracy.tau_mtx / RUNG**MOST_RUNGS
            finer = accuracy.tightened(RUNG) if accuracy.tau_mtx > 2 * finest else accuracy
        if finer == accuracy:
            return None
        grid = f"the grid may have left too large an error, so its level rises to {finer.grid_level}"
        thresholds = f"the thresholds may have left too large an error, so they tighten {RUNG} times"
        log.info(grid if part == GRID else thresholds, extra={"phase": "response"})
        return self.rung.finer(finer)
