"""The test that no root was missed.

H = [[K, -s], [-s, T]], or A - s in the TDA, has a negative eigenvalue for each root below s. So outside the
known roots it is positive unless one was missed. Solve H z = b there, for a random b. While no Ritz value
falls below s, the residual keeps a hidden root's whole share of b: either that root appears, or the residual
falls so far that its share must have been improbably small.
"""

import logging
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from spamm_tdscf.accuracy import RUNG
from spamm_tdscf.matrix.spamm import CULLING
from spamm_tdscf.response.duals import Dual, PackedDual, at_unit_peak, mix, peak, times
from spamm_tdscf.response.iteration import ROOM, Correction, Preconditioner, Residual, Watch, iterate
from spamm_tdscf.response.model.coulomb_model import MODEL_ERROR
from spamm_tdscf.response.model.noise import Noise
from spamm_tdscf.response.operator import Liouvillian
from spamm_tdscf.response.progress import SAFETY
from spamm_tdscf.response.solvers.stability import check_stability
from spamm_tdscf.response.subspace import Subspace, deflated

log = logging.getLogger("spamm_tdscf")


def risk_for(epsilon: float) -> float:
    """The chance that a hidden root stays hidden: 1% at `loose` and `normal`, and 0.1% at `tight`."""
    return min(math.sqrt(epsilon), 0.01)


class Completeness:
    """Problem and operator in one, in a `space` that lies outside the `known` roots.

    `chance` bounds the probability that another root below `level` has come this far unseen. A Ritz value
    within `tie` of that fails the test, and one further below ends it. Its steps are small, and so cheap.
    """

    def __init__(
        self, operator: Liouvillian, noise: Noise, known: Sequence[PackedDual], space: Subspace, level: float
    ) -> None:
        self.operator, self.noise, self.known, self.space, self.level = operator, noise, known, space, level
        self.risk, self.size, self.tie = risk_for(operator.ground.accuracy.epsilon), 1.0, 0.0
        self.chance, self.capacity = np.inf if len(known) < operator.orbitals.size else 0.0, ROOM
        self._rest, self._scale, self._watch = noise.sample(level), 1.0, Watch()

    @property
    def is_passed(self) -> bool:
        return self.chance < self.risk and not (self.found.omega < self.level + self.tie).any()

    def run(self, precondition: Preconditioner) -> Iterator[list[PackedDual]]:
        return iterate(self, precondition, self, [])

    def projected(self, duals: Iterable[Dual]) -> Iterator[Dual]:
        return (self._outside(dual) for dual in self.operator.projected(duals))

    def images(self, duals: Sequence[PackedDual]) -> Iterator[Dual]:
        return self.operator.images(duals)

    def lacks_memory(self, space: Subspace, steps: Sequence[PackedDual]) -> bool:
        return self.operator.lacks_memory(space, steps)

    def residuals(self) -> list[Residual]:
        """By recurrence, or the images' noise would set a floor; what leaks would set another."""
        space, rest = self.space, self._rest
        self.found = space.ritz()
        check_stability(self.operator, space, self.found)
        if self.chance < self.risk or (self.found.omega < self.level - self.tie).any():
            return []
        if len(space):
            self._direction = space.solution(rest, self.level)
            (change,) = space.gradients(np.array([self.level]), self._direction[None])
            rest = mix(np.ones((len(rest), 2)), [rest, change])
        self._scale *= peak(rest)
        self._rest = self._outside(self.operator.annihilate(at_unit_peak(rest)), is_force=True)
        # The bound is sharp, but it and the noise divide by the gaps only roughly.
        share = SAFETY * self._scale * self.noise.largest_share(self._rest, self.level)
        self.chance = math.sqrt(2 / math.pi) * share
        log.debug("chance of a miss %.2g, next roots %s", self.chance, self.found.omega[:3])
        is_over = self.chance < self.risk or self._watch.has_stalled(np.array(self.chance / self.risk))
        return [] if is_over else [Residual(self._rest, self.level)]

    def steps(self, corrections: Iterator[Correction]) -> list[PackedDual]:
        size = min(self.size * self.operator.smallest_step, 1.0)
        outside = (self._outside(at_unit_peak(step)) for step, _ in corrections)
        return self.space.packed(times(size, at_unit_peak(step)) for step in outside)

    def shrink(self) -> None:
        """Keep the lowest roots, and the last change of z, to which the next is conjugate."""
        if len(self.space):
            kept = [*self.found.weights[: ROOM // 2], self.found.softest, self._direction]
            self.space.collapse([weights for weights in kept if weights is not None])

    def floors(self) -> np.ndarray:
        """How low each root that it has seen may truly lie, since small steps lose some attraction.

        One finer build gives the sum of the low roots' errors, each over its distance from the level.
        """
        omega, distances = self.found.omega, self.found.omega - self.level
        if not (self.is_passed and (is_low := distances < MODEL_ERROR).any()):
            return omega
        shares = is_low / distances
        (total,) = self.space.combinations(np.tensordot(np.sqrt(shares), self.found.weights, 1)[None])
        size = min(RUNG * self.size * self.operator.smallest_step, 1.0) / peak(total)
        (image,) = self.operator([times(size, total)])
        excess = shares @ omega - np.mean([x.dot(y) for x, y in zip(total, image)]) / size
        log.debug("the test's roots lie too high by %.2f of their distance", excess)
        return omega - SAFETY * max(excess, 0) * distances * is_low

    def _outside(self, dual: Dual, is_force: bool = False) -> Dual:
        if not self.known:
            return dual
        return next(deflated([dual], self.known, is_force, CULLING * self.space.tau * peak(dual)))


def require_stability(operator: Liouvillian, noise: Noise, precondition: Preconditioner) -> None:
    """The test at zero, with no root known. Raises unless K and T are positive."""
    for _ in Completeness(operator, noise, [], operator.subspace(), 0.0).run(precondition):
        pass
