"""The one subspace iteration. Roots, linear equations and damped response differ only in their `Problem`."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from spamm_tdscf.response.duals import Dual, PackedDual, at_unit_peak
from spamm_tdscf.response.subspace import Subspace

FALLING = 0.95  # a distance above this share of the lowest so far is no progress
ROOM = 14  # vectors of a space, besides those that each of its solutions needs
PATIENCE = 30  # iterations without progress; a residual rises whenever the space closes in on another state


class Operator(Protocol):
    def projected(self, duals: Iterable[Dual]) -> Iterator[Dual]:
        """Their parts in the space on which it acts."""

    def images(self, duals: Sequence[PackedDual]) -> Iterator[Dual]: ...

    def lacks_memory(self, space: Subspace, steps: Sequence[PackedDual]) -> bool:
        """Whether the space must shrink before it takes these steps."""


class Residual(NamedTuple):
    dual: Dual
    frequency: float


class Correction(NamedTuple):
    """The step that would remove a residual, and its product with that."""

    step: Dual
    gain: float


Preconditioner = Callable[[Iterable[Residual]], Iterator[Correction]]


class Problem(Protocol):
    @property
    def space(self) -> Subspace: ...

    @property
    def capacity(self) -> int: ...

    def residuals(self) -> Iterable[Residual]:
        """Solve the small projected problem, and give the residuals that are worth a look."""

    def steps(self, corrections: Iterator[Correction]) -> list[PackedDual]:
        """Judge the solutions by their corrections, and choose the next directions; none at the end."""

    def shrink(self) -> None:
        """Collapse the space on what matters most."""


def iterate(
    operator: Operator, precondition: Preconditioner, problem: Problem, steps: list[PackedDual]
) -> Iterator[list[PackedDual]]:
    """Grow the problem's space, from these first `steps`.

    Pauses whenever its solutions are up to date, with the next steps, to which the caller may add.
    """
    _extend(operator, problem.space, steps)
    while True:
        steps = problem.steps(precondition(problem.residuals()))
        yield steps
        if not steps:
            return
        space = problem.space
        if full := len(space) + len(steps) > problem.capacity or operator.lacks_memory(space, steps):
            problem.shrink()
        if not (_extend(operator, space, steps) or full):
            # A step may lie in the space already. Its residual cannot, but for noise.
            steps = space.packed(at_unit_peak(residual.dual) for residual in problem.residuals())
            if not _extend(operator, space, steps):
                return


def _extend(operator: Operator, space: Subspace, steps: list[PackedDual]) -> bool:
    """Whether anything was new. The steps are let go before the builds, which set the peak of memory."""
    fresh = space.packed(operator.projected(space.independent(steps)))
    steps.clear()
    space.extend(fresh, operator.images(fresh))
    return bool(fresh)


class Watch:
    """Tells when an iteration has reached the floor that the thresholds' noise sets."""

    def __init__(self, patience: int = PATIENCE) -> None:
        self.patience, self._lowest, self._idle = patience, np.inf, 0

    def has_stalled(self, excess: np.ndarray) -> bool:
        """From each error over what it may be."""
        distance = np.log(np.maximum(excess, 1)).sum()
        self._idle += 1
        if distance < FALLING * self._lowest or not distance:
            self._lowest, self._idle = distance or np.inf, 0
        return self._idle >= self.patience

    def reset(self) -> None:
        self._lowest, self._idle = np.inf, 0
