"""The way from a guess to tested roots with measured errors."""

import logging
from collections.abc import Callable, Generator, Iterator
from itertools import islice

import numpy as np

from spamm_tdscf.molecule.chirality import is_chiral
from spamm_tdscf.response.duals import Dual, at_unit_peak, times
from spamm_tdscf.response.ladder import RUNG, Ladder, Reading
from spamm_tdscf.response.operator import Liouvillian
from spamm_tdscf.response.orbitals import Orbitals
from spamm_tdscf.response.progress import SOLVER_SHARE, Iterate
from spamm_tdscf.response.region import Region
from spamm_tdscf.response.solvers.completeness import NEAR
from spamm_tdscf.response.solvers.roots import Roots
from spamm_tdscf.response.solvers.search import MAX_CYCLE, Method, Search
from spamm_tdscf.response.subspace import Subspace
from spamm_tdscf.scf.state import GroundState

log = logging.getLogger("spamm_tdscf")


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
        self.n_holes, self.failure = 0, ""
        self._operator: Liouvillian | None = None
        self._neighbours: list[Dual] = []
        self._builds = 0
        self._lowering: float | None = None  # of the level at which the test was passed

    @property
    def n_builds(self) -> int:
        return self._builds + (self._operator.n_builds if self._operator else 0)

    def iterates(
        self,
        earlier: Callable[[Orbitals], list[Dual]],
        resumed: bool,
        after_guess: Callable[[list[Dual]], None],
    ) -> Iterator[None]:
        """Pauses after each iteration. `earlier` gives the vectors to start from, if there are any."""
        method, limit = self.method, self.method.max_cycle
        if method.is_the_papers:
            operator = self._stand_on(Orbitals(self.ground, self.region))
            for roots in Search(operator, method).one_by_one(operator, earlier(self.orbitals), resumed):
                self.roots = roots._replace(converged=np.zeros_like(roots.converged))
                yield
            if not roots.converged.all():
                return
            log.info("the block solver tests these roots, and measures their errors")
            vectors, holes, limit = roots.vectors(), self.orbitals.holes, MAX_CYCLE["preconditioned"]
            earlier = lambda orbitals: orbitals.adopted(vectors, holes)  # noqa: E731
            del operator, roots
        yield from islice(self._by_subspace(earlier, after_guess), limit)

    def _by_subspace(
        self, earlier: Callable[[Orbitals], list[Dual]], after_guess: Callable[[list[Dual]], None]
    ) -> Iterator[None]:
        ladder = Ladder(self.ground) if self.is_measured else None
        search = Search(
            self._stand_on(Orbitals(ladder.rung if ladder else self.ground, self.region)),
            self.method,
            self.shift,
        )
        starts = search.starts(self.operator, earlier(self.orbitals))
        self.shift = search.shift
        after_guess(starts)
        is_aimed = self.method.is_the_papers and self.method.guess == "polarization"  # at a bright state
        targets = list(starts) if is_aimed else []
        found = yield from self._converged(search, search.roots(self.operator, targets), starts, not is_aimed)
        if self._lowering is None and not is_aimed and self.orbitals.ground is not self.ground:
            self._stand_on(Orbitals(self.ground, self.region, self.orbitals))  # the rough test has stalled
            found = yield from self._converged(search, search.roots(self.operator), found.vectors(), True)
        if is_local := self.orbitals.lacks_surroundings:
            restricted, holes = found.vectors(), self.orbitals.holes
            del search, found
            search = Search(
                self._stand_on(Orbitals(self.ground, self.region.freed, self.orbitals)), self.method
            )
            search.lower_shift(self.shift)
            targets = self.orbitals.adopted(restricted, holes)
            del restricted, holes
            found = yield from self._converged(
                search, search.roots(self.operator, targets), list(targets), False
            )
        if ladder:
            found = yield from self._measured(ladder, search, targets, found)
        is_complete = self._lowering is not None
        self.roots = found._replace(
            converged=found.converged & (is_complete or is_aimed),
            complete_below=-np.inf if self._lowering is None else float(found.energies[-1] - self._lowering),
            shares=found.shares if is_local else None,
        )

    def _measured(
        self, ladder: Ladder, search: Search, targets: list[Dual], found: Iterate
    ) -> Generator[None, None, Iterate]:
        def allowed() -> np.ndarray:
            promise = self.orbitals.promised(found.energies)
            return np.maximum(promise - found.errors, (1 - SOLVER_SHARE) * promise)

        def read(rung: GroundState) -> Reading:
            """The finest vectors on a rougher rung, so that they have not adapted to its noise."""
            operator = Liouvillian(Orbitals(rung, self.orbitals.region, self.orbitals), *self._kind)
            space = Subspace(operator.channels, self.operator.stored_tau, operator.dtype)
            # Screening the response loses a vector's tail, which falls as the square of other errors.
            size = (rung.accuracy.tau_mtx / self.orbitals.ground.accuracy.tau_mtx) ** 0.5
            vectors = space.packed(times(size, at_unit_peak(dual)) for dual in found.vectors())
            space.extend(vectors, operator.images(vectors))
            self._builds += operator.n_builds
            return _reading(operator, space.ritz().omega[: self.method.wanted], found.vectors())

        while ladder.climb(None, allowed()):
            if self.orbitals.ground is not ladder.rung:
                self._stand_on(Orbitals(ladder.rung, self.orbitals.region, self.orbitals))
                found = yield from self._converged(
                    search, search.roots(self.operator, targets), found.vectors(), False
                )
            # Roots that have moved so far may have been passed by one that was not followed.
            change = abs(found.energies - ladder.read_below(read).energies)
            moved = change > np.maximum(NEAR / 4, self.orbitals.promised(found.energies))
            if not targets and (self._lowering is None or moved.any()):
                found = yield from self._converged(search, search.roots(self.operator), found.vectors(), True)
                ladder.read_below(read)
            ladder.measure(_reading(self.operator, found.energies, found.vectors()), allowed(), read)
            # If their noise has stalled the solver, one more rung may help.
            ladder.blame_thresholds(np.minimum(found.errors, 2 * allowed()) * ~found.converged)
        is_kept = ladder.errors <= allowed()
        self.failure = "" if is_kept.all() else ladder.failure()
        return found._replace(errors=found.errors + ladder.errors, converged=found.converged & is_kept)

    def _converged(
        self, search: Search, roots: Roots, starts: list[Dual], tested: bool
    ) -> Generator[None, None, Iterate]:
        """Returns the last iterate, whose vectors no longer need the subspace."""
        roots.test = search.test(self.operator) if tested else None
        roots.polishing = 3 * self._has_dichroism
        if self.operator.ground.accuracy.tau_mtx > self.ground.accuracy.tau_mtx:
            roots.is_rough, roots.leeway = True, RUNG
        roots.neighbours, self._neighbours = [] if roots.targets else self._neighbours, []
        for found in search.iterates(roots, starts):
            self.roots = found._replace(converged=np.zeros_like(found.converged))
            yield
        if roots.test:
            self._lowering = roots.lowering if roots.test.is_passed else None
        if self.is_measured and not roots.targets:
            self._neighbours = roots.next_roots()
        vectors = found.vectors().copy
        self.roots = self.roots._replace(vectors=vectors)
        return found._replace(vectors=vectors)

    @property
    def operator(self) -> Liouvillian:
        assert self._operator
        return self._operator

    def _stand_on(self, orbitals: Orbitals) -> Liouvillian:
        self._builds, self._operator, self.orbitals = self.n_builds, None, orbitals
        if not self.n_holes:
            self.n_holes = orbitals.holes.shape[0]
            orbitals.check_count(self.method.wanted)
        self._operator = Liouvillian(orbitals, *self._kind)
        return self._operator


def _reading(operator: Liouvillian, energies: np.ndarray, vectors: list[Dual]) -> Reading:
    return Reading(energies, np.array([operator.mean_gaps(dual) for dual in vectors[: len(energies)]]))
