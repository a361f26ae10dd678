"""From the user's choice of solver and guess to a stream of iterates."""

import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from spamm_tdscf.basis.order import principal_axes
from spamm_tdscf.errors import SpectrumWarning
from spamm_tdscf.matrix import combine
from spamm_tdscf.matrix.noise import noise_like
from spamm_tdscf.response.duals import Dual
from spamm_tdscf.response.model.coulomb_model import Model
from spamm_tdscf.response.model.guess import Guesses, Starts
from spamm_tdscf.response.model.noise import GUARD_NOISE, near_part
from spamm_tdscf.response.operator import Liouvillian
from spamm_tdscf.response.orbitals import Orbitals
from spamm_tdscf.response.progress import Iterate
from spamm_tdscf.response.solvers.davidson import Davidson
from spamm_tdscf.response.solvers.polarization import polarization_guess
from spamm_tdscf.response.solvers.quirqi import RayleighDescent
from spamm_tdscf.response.solvers.square import SquareLiouvillian

log = logging.getLogger("spamm_tdscf")

MAX_CYCLE = {"preconditioned": 100, "quirqi": 500, "rqi": 2000}  # by solver; the paper's count for each root


class Method(NamedTuple):
    solver: str
    guess: str
    wanted: int
    max_cycle: int
    seed: int


class Solver:
    def __init__(self, operator: Liouvillian, method: Method) -> None:
        self.operator, self.method, self.rng = operator, method, np.random.default_rng(method.seed)

    @cached_property
    def guesses(self) -> Guesses:
        return Guesses(Model(self.operator), self.rng, self.method.wanted)

    @cached_property
    def square(self) -> SquareLiouvillian:
        return SquareLiouvillian(self.operator)

    def iterates(
        self, earlier: list[Dual], resumed: bool, after_guess: Callable[[Starts], None]
    ) -> Iterator[Iterate]:
        """`earlier` vectors come from another calculation, or from this one if it is `resumed`."""
        given = earlier
        if self.method.guess == "polarization" and not earlier:
            axis = principal_axes(self.operator.ground.basis.coordinates)[0]
            given = polarization_guess(self.operator, self.guesses.model, axis)
        if self.method.solver != "preconditioned":
            if earlier and not resumed:  # it may have the wrong symmetry for this spin or geometry
                given = [tuple(self.guesses.noise.added(x, GUARD_NOISE) for x in dual) for dual in given]
            return self._confirmed(self._one_by_one(given))
        if resumed:  # the model is asked again, so that the solver knows which roots it never foresaw
            return self.davidson(self.guesses.from_model([]), given)
        is_random = self.method.guess == "random" and not given
        after_guess(starts := self.guesses.at_random() if is_random else self.guesses.from_model(given))
        return self.davidson(starts)

    def davidson(self, starts: Starts, resumed: Sequence[Dual] = ()) -> Iterator[Iterate]:
        return islice(Davidson(self.operator, self.guesses, starts, resumed).run(), self.method.max_cycle)

    def _confirmed(self, descent: Iterator[Iterate]) -> Iterator[Iterate]:
        """One vector cannot sort out close roots. Where the model sees any, the block solver does."""
        wanted = self.method.wanted
        for roots in descent:
            finished = len(roots.converged) == wanted and roots.converged.all()
            if not (finished and self.method.guess != "polarization" and self.guesses.is_crowded()):
                yield roots
                continue
            yield roots._replace(converged=np.zeros(wanted, bool))
            log.info("other roots lie close, so the block solver checks that these are the lowest")
            yield from self.davidson(self.guesses.from_model(roots.vectors()))

    def _one_by_one(self, given: list[Dual]) -> Iterator[Iterate]:
        """The paper's solvers find one root at a time, each orthogonal to those before."""
        method, starts = self.method, given[: self.method.wanted]
        if method.guess == "polarization":
            warnings.warn(
                "the polarization guess is orthogonal to dark states, so this solver finds the lowest root "
                "that is polarized along the long axis, which need not be the lowest of all",
                SpectrumWarning,
                stacklevel=2,
            )
        if method.guess == "model" and len(starts) < method.wanted:
            roots = self.guesses.lowest().vectors[: method.wanted]
            starts += [
                self.guesses.model.as_dual(self.guesses.noise.added(x, GUARD_NOISE))
                for x in roots[len(starts) :]
            ]
        orbitals = self.operator.orbitals
        starts = [tuple(map(orbitals.over_functions, dual)) for dual in starts]
        done: list[Iterate] = []
        lower: list[Dual] = []
        for root in range(method.wanted):
            descent = RayleighDescent(
                self.square, lambda: self.guesses.model, method.solver == "quirqi", lower
            )
            for now in islice(
                descent.run(starts[root] if root < len(starts) else self._random()), method.max_cycle
            ):
                yield _joined([*done, now], lower, orbitals)
            done.append(now)
            lower = lower + now.vectors()

    def _random(self) -> Dual:
        """Noise on the leaves of P and Q. With equal weights they would cancel off the diagonal."""
        pattern = combine([1.0, 0.5], [self.square.occupied, self.square.virtual])
        return (noise_like(near_part(pattern), self.rng),) * self.operator.channels


def _joined(roots: list[Iterate], lower: list[Dual], orbitals: Orbitals) -> Iterate:
    order = np.argsort([root.energies[0] for root in roots], kind="stable")
    energies, residuals, errors, converged = (np.concatenate([r[k] for r in roots]) for k in range(4))
    converged = np.logical_and.accumulate(converged)  # a root is no better than those it is orthogonal to

    def vectors() -> list[Dual]:
        found = lower + roots[-1].vectors()
        return orbitals.adopted((found[k] for k in order), None)

    return Iterate(energies[order], residuals[order], errors[order], converged[order], vectors)
