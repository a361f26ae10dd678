"""The default solver: converge the lowest roots, test for a missed one, and take in what the test finds."""

import logging
from collections.abc import Generator, Iterator, Sequence
from itertools import islice

import numpy as np

from spamm_tdscf.accuracy import RUNG
from spamm_tdscf.response.duals import Dual
from spamm_tdscf.response.iteration import iterate
from spamm_tdscf.response.model.band import LOWERING, Band
from spamm_tdscf.response.model.coulomb_model import MODEL_ERROR
from spamm_tdscf.response.model.guess import Guess
from spamm_tdscf.response.operator import Liouvillian
from spamm_tdscf.response.progress import NEAR, SAFETY, SOLVER_SHARE, Iterate
from spamm_tdscf.response.solvers.completeness import Completeness, risk_for
from spamm_tdscf.response.solvers.following import TargetedRoots
from spamm_tdscf.response.solvers.neighbours import with_neighbours
from spamm_tdscf.response.solvers.roots import Roots

log = logging.getLogger("spamm_tdscf")

Iterates = Generator[Iterate, None, Iterate]  # after each iteration, and then the result

POLISH = 4e-3  # hartree, times epsilon; a rotatory strength errs as the root of its energy's absolute error
TIE = NEAR / 4  # the test's noise may put a root this near its level on either side


class Search:
    """One model serves for one operator after another, each on a finer rung, and so does one test.

    While it `is_provisional`, the roots have yet to be built afresh, and more finely, for the result.
    """

    def __init__(self, guess: Guess, is_polished: bool = False, is_provisional: bool = False) -> None:
        self.guess, self.is_polished, self.is_provisional = guess, is_polished, is_provisional
        self._band, self._precondition = Band(guess.model), guess.preconditioner()
        self.risk: float | None = None  # in place of the accuracy's
        # The roots at the last test, and their number with any ties.
        self._asked: tuple[np.ndarray, int] | None = None
        self._is_passed, self._test_size = False, 1.0
        self._lowering, self._clearance = LOWERING, np.inf

    def lowest(self, operator: Liouvillian, starts: list[Dual]) -> Iterates:
        """None is converged unless the test has passed."""
        self.guess.model.make_factors(operator)
        roots, is_new = Roots(operator, self.guess), False
        while True:
            roots.reach, roots.clearance = LOWERING - self._lowering, self._clearance
            yield from self._converged(roots, starts, is_new)
            if (is_tested := self._needs_no_test(roots)) or not roots.is_settled:
                break
            starts = yield from self._test(roots)
            is_new = not self._is_passed
        found = yield from self._finished(roots)
        return found._replace(
            converged=found.converged & is_tested,
            complete_below=float(found.energies[-1] - self._lowering) if is_tested else -np.inf,
        )

    def following(self, operator: Liouvillian, starts: list[Dual], targets: Sequence[Dual]) -> Iterates:
        """The roots that overlap the targets most. Their error is of first order, so they need no polish."""
        self.guess.model.make_factors(operator)
        roots = TargetedRoots(operator, self.guess, targets)
        yield from self._converged(roots, starts)
        return roots.result(self._precondition)

    def _converged(self, roots: Roots, starts: list[Dual], is_new: bool = False) -> Iterator[Iterate]:
        """A root that `is_new` has grown out of noise, with an envelope that steps would hardly mend."""
        operator, builds, steps = roots.operator, roots.operator.n_builds, roots.admit(starts)
        roots.is_provisional = self.is_provisional
        while True:
            for count, later in enumerate(iterate(operator, self._precondition, roots, steps)):
                if later and is_new:
                    lowest = next(roots.space.combinations(roots.weights[:1]))
                    later += roots.space.packed(self._band.envelopes(lowest, roots.wanted, count))
                if operator.n_builds > builds:
                    yield roots.iterate()
            # A sum of steps errs as a rougher rung does, so the ladder could not tell the two apart.
            if sharpens := self.is_provisional and roots.is_near and self._needs_no_test(roots):
                self.is_provisional = roots.is_provisional = is_new = False
                operator.sharpen()
            elif not roots.needs_renewal:
                return
            roots.renew(self._precondition, sharpens)

    def _needs_no_test(self, roots: Roots) -> bool:
        return not roots.are_ranked or (self._is_passed and self._is_as_asked(roots))

    def _test(self, roots: Roots) -> Generator[Iterate, None, list[Dual]]:
        """Returns the other roots that it has seen within reach. They have yet to be ranked."""
        operator, top = roots.operator, float(roots.omega[roots.wanted - 1])
        last = next(roots.space.combinations(roots.weights[[roots.wanted - 1]], rough=True))
        extent = self._band.extent(last[0])
        # Then only a test at the root itself, with finer steps, can tell it from others of its band.
        is_stray = extent.is_in_band and not self.guess.has_foreseen(last)
        roots.reach = LOWERING - (lowering := 0.0 if is_stray else self._band.lowering(extent, 0))
        test = Completeness(operator, self.guess.noise, *roots.split(), top - lowering)
        self._test_size *= 2 if self._is_as_asked(roots) else 1  # then its noise has misled the last test
        self._asked = roots.omega[: roots.wanted], roots.count_within(TIE)
        test.size, test.tie = self._test_size * (RUNG if is_stray else 1), TIE
        test.risk = self.risk or risk_for(operator.ground.accuracy.epsilon)
        now, builds = roots.iterate(), operator.n_builds
        log.info("testing that no state was missed below %.6f", test.level, extra={"phase": "test"})
        precondition = self.guess.band_preconditioner(lowering) if lowering else self.guess.preconditioner()
        for count, steps in enumerate(test.run(precondition)):
            self._lowering = 0.0 if is_stray else self._band.lowering(extent, count)
            test.level = top - self._lowering
            if operator.n_builds > builds or not (steps or test.is_passed):
                yield now._replace(distance=float(np.log(max(min(test.chance, 1e6) / test.risk, 1))))
        floors = test.floors()
        self._is_passed = test.is_passed and not (floors < test.level).any()
        near = (test.found.omega < test.level + LOWERING) | (floors < test.level + roots.reach)
        self._clearance = max(floors[~near].min(initial=np.inf) - top, LOWERING)
        pulls = ~near & (test.found.omega < top + SAFETY * MODEL_ERROR) & self._is_passed
        neighbours = test.space.combinations(test.found.weights[pulls], rough=True) if pulls.any() else []
        self._precondition = with_neighbours(
            self.guess.preconditioner(), test.found.omega[pulls], test.space.packed(neighbours)
        )
        return list(test.space.combinations(test.found.weights[near])) if near.any() else []

    def _is_as_asked(self, roots: Roots) -> bool:
        """Roots that have moved may have been passed by another, and a new one may have an unseen partner."""
        if not self._asked:
            return False
        energies, count = self._asked
        moves = abs(roots.omega[: roots.wanted] - energies)
        is_still = (moves <= np.maximum(TIE, roots.operator.orbitals.promised(energies))).all()
        return bool(is_still and (self._lowering or roots.count_within(TIE) <= count))

    def _finished(self, roots: Roots) -> Iterates:
        if self.is_polished and roots.is_settled:
            roots.share = min(POLISH / abs(roots.omega[roots.wanted - 1]), SOLVER_SHARE)
            yield from islice(self._converged(roots, []), 3)  # more would only chase the thresholds' noise
            roots.share = SOLVER_SHARE
            yield from self._converged(roots, [])
        return roots.result(self._precondition)


def last_of(iterates: Iterates, most: int) -> Iterate:
    """The result, or where the roots stand after so many iterations."""
    try:
        for _ in range(most):
            now = next(iterates)
    except StopIteration as end:
        return end.value
    return now
