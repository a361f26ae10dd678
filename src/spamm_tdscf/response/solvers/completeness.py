"""The test that no root was missed.

H = [[K, -s], [-s, T]], or A - s in the TDA, has a negative eigenvalue for each root below s. With the known
roots lifted out of the way, it is positive unless one was missed. So solve H z = b for a random b, in the
roots' own subspace. While no Ritz value falls below s, the residual keeps a hidden root's whole share of b:
either that root appears, or the residual falls so far that its share must have been improbably small.
"""

import math
from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np
from scipy.linalg import block_diag

from spamm_tdscf.matrix import combine
from spamm_tdscf.response.duals import Dual, PackedDual, at_unit_peak, peak, times
from spamm_tdscf.response.iteration import Correction, Preconditioner, Residual, Watch, iterate
from spamm_tdscf.response.operator import Liouvillian
from spamm_tdscf.response.solvers.stability import check_stability
from spamm_tdscf.response.subspace import Subspace

NEAR = 1e-3  # hartree; roots this near the level are converged with the wanted ones, and ranked on each rung
FORESEEN = 0.8  # a root with less of its weight among the earlier ones has grown out of the noise
LIFT = 0.03  # hartree above the level; about the width that the preconditioner does not resolve


class Source(Protocol):
    def sample(self, level: float) -> Dual:
        """Noise on which every root below `level` has a normal share, with a variance of at least 1."""

    def largest_share(self, residual: Dual, level: float) -> float:
        """The most that any root below `level` can have of a residual."""


def risk_for(epsilon: float) -> float:
    """The chance that a hidden root stays hidden: 1% at `loose` and `normal`, and 0.1% at `tight`."""
    return min(math.sqrt(epsilon), 0.01)


def foreseen_lifts(heights: np.ndarray, overlaps: np.ndarray, tie: float) -> np.ndarray | None:
    """Combinations of the roots at these `heights` above the level, whose outer products are the lift.

    To lift what has grown out of the noise would take its close partners' shares with it. So near the level,
    only the directions that `overlap` the roots from before the noise are lifted. None if that leaves any
    direction below the level, or within a `tie` of it.
    """
    deep = int(np.searchsorted(heights, -NEAR))
    if (np.square(overlaps[:deep]).sum(1) < FORESEEN).any():
        return None
    axes, sizes, _ = np.linalg.svd(overlaps[deep:], full_matrices=False)
    lifts = block_diag(np.eye(deep), axes.T[sizes**2 > 0.5]) * np.sqrt(LIFT - heights)
    return lifts if np.linalg.eigvalsh(np.diag(heights) + lifts.T @ lifts)[0] > tie else None


class Completeness:
    """`chance` bounds the probability that a root below the last level has come this far unseen."""

    def __init__(self, source: Source, project: Callable[[Dual], Dual], risk: float) -> None:
        self.source, self.project, self.risk = source, project, risk
        self.restart()

    def restart(self) -> None:
        """With new noise, since a root that grew out of the old has used up its partners' shares."""
        self._rest: Dual | None = None  # the residual at unit peak
        self._size, self.chance, self.age = 1.0, np.inf, 0
        self.watch, self.has_stalled = Watch(), False
        self.direction: np.ndarray | None = None  # the last change of z, to which the next is conjugate

    @property
    def is_passed(self) -> bool:
        return self.chance < self.risk

    def residual(self, space: Subspace, level: float, known: np.ndarray) -> Dual | None:
        """b - H z at unit peak, for the best z so far; None once the test has ended.

        `known` are the weights of the combinations whose outer products lift the known roots.
        """
        if self.is_passed or self.has_stalled:
            return None
        rest = self._rest or self.project(self._unit(self.source.sample(level)))
        # By recurrence, or the images' noise would set a floor; what leaks among the holes would set another.
        self.direction, along = _solve(space, space.dots(rest), level, known)
        (minus_hz,) = space.gradients(np.array([level]), self.direction[None])
        (lifted,) = space.combinations(along[None])
        rest = tuple(combine([1.0, 1.0, -1.0], parts) for parts in zip(rest, minus_hz, lifted[::-1]))
        self._rest, self.age = self.project(self._unit(rest)), self.age + 1
        self.chance = math.sqrt(2 / math.pi) * self._size * self.source.largest_share(self._rest, level)
        self.has_stalled = self.watch.has_stalled(np.array(self.chance / self.risk))
        return None if self.is_passed or self.has_stalled else self._rest

    def _unit(self, dual: Dual) -> Dual:
        self._size *= peak(dual)
        return at_unit_peak(dual)


class _Stability:
    """The test alone, at zero and with no root known: K and T must be positive."""

    capacity = 40

    def __init__(self, operator: Liouvillian, test: Completeness) -> None:
        self.operator, self.test = operator, test
        self.space = Subspace(operator.channels, operator.tau, operator.dtype)

    def residuals(self) -> list[Residual]:
        check_stability(self.operator, self.space, self.space.ritz())
        rest = self.test.residual(self.space, 0.0, np.empty((0, 2, len(self.space))))
        return [Residual(rest, 0.0)] if rest else []

    def steps(self, corrections: Iterator[Correction]) -> list[PackedDual]:
        return self.space.packed(times(self.operator.smallest_step, at_unit_peak(x)) for x, _ in corrections)

    def shrink(self) -> None:
        found = self.space.ritz()
        self.space.collapse([x for x in (found.softest, self.test.direction) if x is not None])


def require_stability(operator: Liouvillian, source: Source, precondition: Preconditioner) -> None:
    """Raises if the ground state is unstable."""
    problem = _Stability(
        operator, Completeness(source, operator.annihilate, risk_for(operator.ground.accuracy.epsilon))
    )
    start = problem.steps(precondition([Residual(at_unit_peak(source.sample(0.0)), 0.0)]))
    for _ in iterate(operator, precondition, problem, start):
        pass


def _solve(
    space: Subspace, sources: np.ndarray, level: float, known: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The weights of z, and of the combination of known roots that the lift adds to H z."""
    channels, size = sources.shape
    if channels == 1:
        energy, pairing = space.energy[0], space.metric[0]
    else:
        none = np.zeros((size, size))
        energy = np.block([[space.energy[0], none], [none, space.energy[1]]])
        pairing = np.block([[none, space.cross], [space.cross.T, none]])
    roots = known.reshape(len(known), channels * size) / math.sqrt(channels)
    paired = roots @ pairing
    scale = space.inverse_lengths().ravel()
    matrix = (energy - level * pairing + paired.T @ paired) * np.outer(scale, scale)
    z = scale * np.linalg.lstsq(matrix, scale * sources.ravel(), rcond=1e-12)[0]
    return z.reshape(channels, size), (paired @ z @ roots).reshape(channels, size)
