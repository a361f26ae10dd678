"""The way from a guess to tested roots with measured errors."""

import logging
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from itertools import islice

import numpy as np

from spamm_tdscf.molecule.chirality import is_chiral
from spamm_tdscf.response.duals import Dual, at_unit_peak, rank, times
from spamm_tdscf.response.grid_shift import GridShift
from spamm_tdscf.response.ladder import Ladder, Reading, allowed_errors
from spamm_tdscf.response.model.coulomb_model import Model
from spamm_tdscf.response.model.guess import Guess
from spamm_tdscf.response.model.roots import ModelRoots
from spamm_tdscf.response.operator import Liouvillian
from spamm_tdscf.response.orbitals import Orbitals
from spamm_tdscf.response.progress import NEAR, SOLVER_SHARE, Iterate
from spamm_tdscf.response.region import Region
from spamm_tdscf.response.solvers.absorbers import absorbers_starts
from spamm_tdscf.response.solvers.method import MAX_CYCLE, Method
from spamm_tdscf.response.solvers.one_by_one import one_by_one
from spamm_tdscf.response.solvers.polarization import polarization_guess
from spamm_tdscf.response.solvers.search import Iterates, Search
from spamm_tdscf.response.subspace import Subspace
from spamm_tdscf.scf.state import GroundState

log = logging.getLogger("spamm_tdscf")

Earlier = Callable[[Orbitals], list[Dual]]  # gives the vectors to start from, if there are any
Solver = Callable[[Liouvillian, list[Dual]], Iterates]


class Solution:
    """`roots` are the latest, over `orbitals`. None is converged before `iterates` has come to its end.

    Only a preset `is_measured`; thresholds of the user's own are used as they are.
    """

    orbitals: Orbitals
    roots: Iterate

    def __init__(
        self, ground: GroundState, region: Region, method: Method, singlet: bool, tda: bool, is_measured: bool
    ) -> None:
        self.ground, self.region, self.method, self.is_measured = ground, region, method, is_measured
        self._kind, self._has_dichroism = (singlet, tda), singlet and is_chiral(ground.basis.mol)
        self.shift: float | None = None  # the preconditioner's, which a resumed run need not find again
        self.failure, self._builds, self.orbitals = "", 0, Orbitals(ground, region)
        self.orbitals.check_count(method.wanted)
        self.n_holes = self.orbitals.holes.shape[0]

    @property
    def n_builds(self) -> int:
        return self._builds + (self._operator.n_builds if "_operator" in vars(self) else 0)

    @cached_property
    def _operator(self) -> Liouvillian:
        return Liouvillian(self.orbitals, *self._kind)

    def iterates(
        self, earlier: Earlier, resumed: bool, after_guess: Callable[[list[Dual]], None]
    ) -> Iterator[None]:
        """Pauses after each iteration."""
        method, limit, given = self.method, self.method.max_cycle, earlier(self.orbitals)
        guess = self._guess(method.seed)
        if method.is_the_papers:
            for roots in one_by_one(self._operator, guess, method, given, resumed):
                self.roots = roots.unfinished()
                yield
            if not roots.converged.all():
                return
            log.info("the default solver tests these roots, and measures their errors")
            given, limit = roots.vectors(), MAX_CYCLE["preconditioned"]
        starts = self._starts(guess, [dual for dual in given if dual[0].n_leaves])
        self.shift = guess.shift
        after_guess(starts)
        solving = self._solved(guess, starts)
        del given, guess
        for self.roots in islice(solving, limit):
            yield

    def _guess(self, seed: int = 0) -> Guess:
        self._model = Model(self._operator)
        return Guess(self._model, self.method.wanted, seed, self.shift)

    def _starts(self, guess: Guess, given: list[Dual]) -> list[Dual]:
        if rank(given) >= guess.wanted:
            return given
        if not given and self.method.guess == "polarization":
            given = polarization_guess(self._operator, guess.model)
        if self.method.guess == "random":
            return given + guess.random_starts()
        if self.region.edge and self.n_holes > ModelRoots.count_for(guess.model, guess.wanted):
            return given + absorbers_starts(self._operator, guess)
        return given + guess.starts()

    def _solved(self, guess: Guess, starts: list[Dual]) -> Iterator[Iterate]:
        is_local = self.orbitals.lacks_surroundings
        search = Search(guess) if is_local else Search(guess, self._has_dichroism, self.is_measured)
        solve: Solver = search.lowest
        if self.method.is_the_papers and self.method.guess == "polarization":  # it aims at a bright state
            solve = partial(search.following, targets=list(starts))
        del guess, search
        found = yield from solve(self._operator, starts)
        if is_local:
            del solve
            restricted, holes = found, self.orbitals.holes
            self._let_go()
            self.roots = found.unfinished()
            self.orbitals = Orbitals(self.ground, self.region.freed, self.orbitals)
            guess = self._guess()
            guess.allow_for_surroundings()
            targets = self.orbitals.adopted(found.vectors()[: self.method.wanted], holes)
            solve = partial(Search(guess, is_provisional=self.is_measured).following, targets=targets)
            found = yield from solve(self._operator, list(targets))
        if self.is_measured:
            found = yield from self._measured(solve, found)
        if is_local:
            found = found._replace(
                converged=found.converged & np.isfinite(restricted.complete_below),
                complete_below=restricted.complete_below + found.energies[-1] - restricted.energies[-1],
            )
        self.roots = found if is_local else found._replace(shares=None)

    def _measured(self, solve: Solver, found: Iterate) -> Iterates:
        ladder, wanted = Ladder(self.ground), self.method.wanted

        def vectors() -> list[Dual]:
            return found.vectors()[:wanted]

        def read_below() -> Reading | None:
            """The finest vectors on a rougher rung, so that they have not adapted to its noise."""
            if (rung := ladder.rung_below()) is None:
                return None
            operator = Liouvillian(Orbitals(rung, self.orbitals.region, self.orbitals), *self._kind)
            space, duals = Subspace(operator.channels, tau, operator.dtype), vectors()
            steps = space.packed(times(ladder.step_size(rung), at_unit_peak(dual)) for dual in duals)
            space.extend(steps, operator.images(steps))
            self._builds += operator.n_builds
            return Reading(space.ritz().omega, operator.mean_gaps(duals))

        def regrid(level: int) -> Reading:
            total, _, gaps = shifts(level)
            return Reading(np.linalg.eigvalsh(np.diag(found.energies) + total) - found.energies, gaps)

        while True:
            log.info("measuring the errors", extra={"phase": "errors"})
            self.roots = found.unfinished()
            promise = self.orbitals.promised(found.energies)
            allowed = allowed_errors(promise, found.errors)
            gaps, tau = self._operator.mean_gaps(vectors()), self._operator.stored_tau
            self._let_go()
            shifts = GridShift(self.orbitals, vectors, self._kind[0])
            if below := read_below():
                ladder.measure(Reading(found.energies, gaps, found.noise), below, allowed, regrid)
            # If their noise has stalled the solver, one more rung may help.
            ladder.blame_thresholds(np.minimum(found.errors, 2 * allowed) * ~found.converged)
            if not ladder.climb(allowed, regrid):
                break
            self.orbitals = Orbitals(ladder.rung, self.orbitals.region, self.orbitals)
            self._operator.sharpen()
            found = yield from solve(self._operator, found.vectors())
        # Close roots mix and swap ranks, so each is as uncertain as the worst of them.
        is_close = abs(found.energies[:, None] - found.energies) < NEAR
        # One root's change may be small by chance, and the others' are further samples.
        errors = found.errors + np.maximum(
            ladder.errors, np.median(np.minimum(ladder.errors / promise, 1 - SOLVER_SHARE)) * promise
        )
        errors, is_kept = (is_close * errors / promise).max(1) * promise, ladder.errors <= allowed
        self.failure = "" if is_kept.all() else ladder.failure(allowed)
        return found._replace(errors=errors, converged=found.converged & is_kept & (errors <= promise))

    def _let_go(self) -> None:
        """One operator and its model go before the next are made."""
        self._builds = self.n_builds
        del self._operator
        self._model.drop_factors()
