"""A `Problem` with one solution, which is judged by the size of its next step."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np

from spamm_tdscf.response.duals import Dual, PackedDual, at_unit_peak, peak, times
from spamm_tdscf.response.iteration import ROOM, Correction, Preconditioner, Residual, Watch, iterate
from spamm_tdscf.response.operator import Liouvillian
from spamm_tdscf.response.subspace import Subspace

log = logging.getLogger("spamm_tdscf")

PATIENCE = 6  # iterations without progress


class Refinement(ABC):
    """`weights` give the solution, and `step` would improve it. `excess` is its error over what it may be."""

    name: str
    weights: np.ndarray  # (channel, vector of the space)
    step: Dual

    def __init__(self, operator: Liouvillian) -> None:
        self.operator, self.capacity, self.excess = operator, ROOM, np.inf
        self.space, self._watch = Subspace(operator.channels, operator.tau, operator.dtype), Watch(PATIENCE)

    @abstractmethod
    def residuals(self) -> list[Residual]: ...

    @abstractmethod
    def _excess(self) -> float: ...

    def steps(self, corrections: Iterator[Correction]) -> list[PackedDual]:
        self.step = next(corrections).step
        self.excess = self._excess()
        if self.excess <= 1 or self._watch.has_stalled(np.array([self.excess])):
            return []
        return self.space.packed([self._sized(self.step)])

    def shrink(self) -> None:
        self.space.collapse([self.weights])

    def _solved(self, precondition: Preconditioner, starts: Sequence[Dual]) -> Dual:
        """The best so far, since a root amid others swings, with its next step, which needs no build."""
        self.capacity += len(starts)
        best: tuple[float, Dual, Dual] | None = None
        for n, _ in enumerate(iterate(self.operator, precondition, self, self.space.packed(starts)), 1):
            progress = {"phase": self.name, "iteration": n, "residual": (size := peak(self.step))}
            log.info("%s, iteration %d: step %.1e", self.name, n, size, extra=progress)
            if not best or self.excess < best[0]:
                best = self.excess, self.step, next(self.space.combinations(self.weights[None]))
        assert best
        self.excess, self.step, solution = best
        return tuple(x + dx for x, dx in zip(solution, self.operator.annihilate(self.step)))

    def _sized(self, step: Dual) -> Dual:
        """A step keeps its size, so its thresholds loosen as the solution converges."""
        return times(float(np.clip(peak(step), self.operator.smallest_step, 1.0)), at_unit_peak(step))
