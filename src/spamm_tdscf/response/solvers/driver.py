"""From the user's choice of solver and guess to a stream of iterates."""

import warnings
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from spamm_tdscf.basis.order import principal_axes
from spamm_tdscf.errors import SpectrumWarning
from spamm_tdscf.matrix import combine
from spamm_tdscf.response.duals import Dual, at_unit_height
from spamm_tdscf.response.model.coulomb_model import Model
from spamm_tdscf.response.model.guess import LOUD, Guesses, Starts
from spamm_tdscf.response.model.noise import random_matrix
from spamm_tdscf.response.model.polarization import field_along, polarization_density
from spamm_tdscf.response.operator import Liouvillian
from spamm_tdscf.response.progress import Iterate
from spamm_tdscf.response.solvers.davidson import Search
from spamm_tdscf.response.solvers.quirqi import RayleighDescent

MAX_CYCLE = {"preconditioned": 100, "quirqi": 500, "rqi": 2000}  # by solver; the paper's count for each root
GUESSES = ("model", "polarization", "random")


class Method(NamedTuple):
    solver: str
    guess: str
    wanted: int
    max_cycle: int
    seed: int


class Solver:
    def __init__(self, exact: Liouvillian, method: Method) -> None:
        self.exact, self.method, self.rng = exact, method, np.random.default_rng(method.seed)

    @cached_property
    def guesses(self) -> Guesses:
        return Guesses(self.exact, Model(self.exact), self.rng)

    def iterates(
        self, earlier: list[Dual], resumed: bool, after_guess: Callable[[Starts], None]
    ) -> Iterator[Iterate]:
        """`earlier` vectors come from another calculation, or from this one if it is `resumed`."""
        given = earlier
        if self.method.guess == "polarization" and not earlier:
            field = field_along(self.exact.ground, principal_axes(self.exact.ground.basis.coordinates)[0])
            response = self.exact.annihilate(at_unit_height((polarization_density(self.exact, field),)))
            given = [response * self.exact.channels] if len(response[0].norms) else []
        if self.method.solver != "preconditioned":
            if earlier and not resumed:  # it may have the wrong symmetry for this spin or geometry
                given = [tuple(self.guesses.with_noise(x, LOUD) for x in dual) for dual in given]
            return self._one_by_one(given)
        if resumed:
            starts = self.guesses.resumed(given)
        elif self.method.guess == "random" and not given:
            starts = self.guesses.at_random(self.method.wanted)
        else:
            starts = self.guesses.from_model(self.method.wanted, given)
        self.guesses.release()
        if not resumed:
            after_guess(starts)
        return self.search(starts)

    def search(self, starts: Starts) -> Iterator[Iterate]:
        search = Search(self.exact, self.guesses, self.method.wanted, starts)
        return islice(search.run(), self.method.max_cycle)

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
            roots = self.guesses.lowest(method.wanted)
            starts += [self.guesses.as_dual(self.guesses.with_noise(x, LOUD)) for x in roots[len(starts) :]]
        done: list[Iterate] = []
        lower: list[Dual] = []
        for root in range(method.wanted):
            descent = RayleighDescent(
                self.exact, lambda: self.guesses.model, method.solver == "quirqi", lower
            )
            for now in islice(
                descent.run(starts[root] if root < len(starts) else self._random()), method.max_cycle
            ):
                yield _joined([*done, now], lower)
            done.append(now)
            lower = lower + now.vectors()

    def _random(self) -> Dual:
        pattern = combine([1.0, 0.5], [self.exact.occupied, self.exact.virtual])
        return (random_matrix(pattern, self.rng),) * self.exact.channels


def _joined(roots: list[Iterate], lower: list[Dual]) -> Iterate:
    order = np.argsort([root.energies[0] for root in roots], kind="stable")
    energies, residuals, errors, converged = (np.concatenate([r[k] for r in roots]) for k in range(4))
    converged = np.logical_and.accumulate(converged)  # a root is no better than those it is orthogonal to

    def vectors() -> list[Dual]:
        found = lower + roots[-1].vectors()
        return [found[k] for k in order]

    return Iterate(energies[order], residuals[order], errors[order], converged[order], vectors)
