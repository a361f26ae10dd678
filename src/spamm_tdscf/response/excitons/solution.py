"""The way from the sites' own states to a Hamiltonian with measured errors."""

import logging
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
from scipy.linalg import block_diag, eigh

from spamm_tdscf.response.duals import Dual, PackedDual, at_unit_peak, peak, times, truncate
from spamm_tdscf.response.excitons.local_operator import Elements, LocalLiouvillian, orthonormal
from spamm_tdscf.response.excitons.site_space import FAR_SHARE, SiteSpace
from spamm_tdscf.response.excitons.site_states import SiteSolver, SiteStates
from spamm_tdscf.response.grid_shift import GridShift
from spamm_tdscf.response.iteration import iterate
from spamm_tdscf.response.ladder import Ladder, Reading, allowed_errors
from spamm_tdscf.response.model.coulomb_model import MODEL_ERROR, Model
from spamm_tdscf.response.operator import AO_SHARE
from spamm_tdscf.response.orbitals import Orbitals
from spamm_tdscf.response.progress import NEAR, SOLVER_SHARE, promised
from spamm_tdscf.response.region import Region
from spamm_tdscf.response.solvers.method import Method
from spamm_tdscf.scf.state import GroundState

log = logging.getLogger("spamm_tdscf")

COHERENCE = 4  # an exciton loses about this many times what one site does, until that has been measured
MOST_STARTS = 4  # on one rung; by then the steps have their full size
NEXT_MARGIN = 0.006  # hartree; about how far the first bound on a site's next state may lie above it


class Solution:
    """`problem` has the latest Hamiltonian. Only a preset `is_measured`, as for single roots.

    Errors are flat: those of the excitons, and then those of the Hamiltonian's elements.
    """

    problem: SiteSpace
    operator: LocalLiouvillian
    _entering: Elements  # of the first vectors on this rung
    _first: np.ndarray  # the Hamiltonian after the first iteration there

    def __init__(
        self,
        ground: GroundState,
        sites: Sequence[tuple[int, ...]],
        region: Region,
        method: Method,
        tda: bool,
        is_measured: bool,
    ) -> None:
        self.ground, self.sites, self.region, self.method, self.tda = ground, sites, region, method, tda
        basis = ground.basis
        self._in_sites = np.isin(basis.atom_order, np.concatenate(sites))[basis.function_atom]
        self._ladder = Ladder(ground) if is_measured else None
        self._builds, self.failure, self.residual = 0, "", np.inf
        self.states: dict[int, SiteStates] = {}  # by site
        self.next_states: dict[int, SiteStates] = {}  # with one more, where that may lie among the excitons
        self.starts: list[Dual] = []
        self.outside: tuple[np.ndarray, np.ndarray] | None = None  # as the first rung's space has seen them
        self._companions: list[PackedDual] = []
        self._boost, self._left = 1.0, np.zeros(1)  # the latter is what thresholds and grid leave
        rough = self._ladder.rung_below() if self._ladder else None
        self.operator = LocalLiouvillian(Orbitals(rough or ground, region), tda, self._in_sites, 0.0, NEAR)

    @property
    def n_builds(self) -> int:
        return self._builds + self.operator.n_builds

    @property
    def targets(self) -> list[Dual]:
        return [dual for site in range(len(self.sites)) for dual in self.states[site].vectors]

    def vectors(self) -> list[Dual]:
        """The basis so far; none before every site has its states."""
        return self.problem.vectors() if hasattr(self, "problem") else self.starts

    def iterates(self) -> Iterator[str]:
        """Pauses after each site and each iteration, and says what it has done."""
        yield from self._on_first_rung()
        if self.problem.is_settled or not self._is_cut_short:
            yield from self._measured(self._ladder) if self._ladder else self._converged(self.vectors())

    def errors(self) -> np.ndarray:
        matrix, vectors = self.problem.errors + self.problem.lost, np.linalg.eigh(self.problem.hamiltonian)[1]
        own = np.einsum("ak,ab,bk->k", vectors, matrix, vectors, optimize=True)
        return abs(np.concatenate([own, matrix.ravel()])) + self._left

    def promise(self) -> np.ndarray:
        hamiltonian = self.problem.hamiltonian
        sites = promised(self.ground.accuracy, hamiltonian.diagonal())
        excitons = promised(self.ground.accuracy, np.linalg.eigvalsh(hamiltonian))
        return np.concatenate([excitons, np.sqrt(np.outer(sites, sites)).ravel()])

    @property
    def is_settled(self) -> bool:
        return self.problem.is_settled and all(states.is_settled for states in self.states.values())

    def why_not_converged(self) -> str:
        if self.failure:
            return self.failure
        sites = ", ".join(str(number + 1) for number, own in self.states.items() if not own.is_settled)
        what = f"the own states of site {sites}, counted from 1," if sites else "the coupled sites"
        return (
            f"{what} have not settled. Raise max_cycle if it was reached; else take in the states that "
            "are in resonance, or try a tighter accuracy"
        )

    def unmixed(self) -> tuple[np.ndarray, np.ndarray]:
        """The energies of the sites' own states on the last rung, and the rotation to those from the targets.

        A site's states mix in first order with the error of the rung on which they were found.
        """
        count, targets = self.method.wanted, self.targets
        if count == 1:
            return np.array([self.states[n].energies for n in range(len(self.sites))]), np.eye(len(targets))
        blocks = []
        for first in range(0, len(targets), count):
            own = map(at_unit_peak, targets[first : first + count])
            elements = self.operator.elements(list(self.operator.projected(own)))
            blocks.append(eigh(orthonormal(elements.total, elements.pairing)))
        return np.array([energies for energies, _ in blocks]), block_diag(*(turn.T for _, turn in blocks))

    def next_level(self, number: int, energy: float) -> float:
        """Of a site's next state. The surroundings lower it by about as much as those that are in."""
        dressed = self.problem.hamiltonian.diagonal().reshape(len(self.sites), -1)[number]
        return float(energy - max((self.states[number].energies - dressed).max(), 0))

    def _on_first_rung(self) -> Iterator[str]:
        self._model, wanted = Model(self.operator), self.method.wanted
        solver = SiteSolver(self.operator, self._model)
        orbitals = [solver.orbitals(number, atoms, wanted) for number, atoms in enumerate(self.sites)]
        self.site_holes = [site.holes for site in orbitals]

        def solve(number: int, count: int, found: dict[int, SiteStates]) -> Iterator[str]:
            if number not in found:
                found[number], builds = solver.states(orbitals[number], self.method._replace(wanted=count))
                self._builds += builds
                energy = found[number].energies[-1]
                yield f"site {number + 1} of {len(orbitals)}, state {count} at {energy:.6f}"

        for number in range(len(orbitals)):
            yield from solve(number, wanted, self.states)
        is_medium = self.operator.is_medium
        medium = solver.shift_of(is_medium, self.method.seed) if is_medium.any() else np.inf
        self._shift = min(medium, *(states.shift for states in self.states.values()))
        lowest = min(states.energies[0] for states in self.states.values())
        self._far_budget = FAR_SHARE * SOLVER_SHARE * float(promised(self.ground.accuracy, lowest))
        self.operator.allowance = self._far_budget / COHERENCE
        # Starts from a finer rung would only lose by this one's steps.
        limit = 1 if self.outside else None
        yield from self._converged(self.starts or self.targets, is_provisional=True, limit=limit)
        self.starts = []
        self.outside = self.outside or self.problem.outside  # later spaces hold little more than the basis
        highest = np.linalg.eigvalsh(self.problem.hamiltonian)[-1]
        for number, states in self.states.items():
            if self.next_level(number, states.following) < highest + NEXT_MARGIN:
                yield from solve(number, wanted + 1, self.next_states)
        levels = (self.next_level(number, own.energies[-1]) for number, own in self.next_states.items())
        # A pigment that is no site is misplaced by the model as the sites are.
        misplaced = max(0, *(own.shift + MODEL_ERROR - own.energies[0] for own in self.states.values()))
        # Such a state moves an exciton by up to their whole coupling.
        if min([medium - misplaced, *levels]) < highest + NEAR:
            self.operator.clearance = float(promised(self.ground.accuracy, lowest))

    def _converged(
        self, starts: list[Dual], is_provisional: bool = False, limit: int | None = None
    ) -> Iterator[str]:
        """It begins again from fresh builds while the space is noisy, or its images have not reached far.

        The latter is left to the next call if this one `is_provisional`.
        """
        iterations = islice(self._iterations(starts, is_provisional), limit or self.method.max_cycle)
        for count, _ in enumerate(iterations, start=1):
            self.residual, self._is_cut_short = self.problem.residual, count == self.method.max_cycle
            lowest = np.linalg.eigvalsh(self.problem.hamiltonian)[0]
            yield f"coupled sites, lowest exciton {lowest:.6f}, residual {self.residual:.1e}"
        self._companions = self.problem.close()

    def _iterations(self, starts: list[Dual], is_provisional: bool) -> Iterator[None]:
        for attempt in range(MOST_STARTS):
            vars(self).pop("problem", None)  # its space goes before the next is built
            self.problem = SiteSpace(self.operator, self.targets, starts, self._shift)
            self.problem.boost, is_far_enough = self._boost, self._widen(self.problem.entering)
            self.problem.is_provisional = is_provisional
            precondition = self._model.preconditioner(self.problem.shift)
            self._companions = self.problem.space.packed(self._companions)  # in this rung's precision
            for count, _ in enumerate(iterate(self.operator, precondition, self.problem, self._companions)):
                if not (attempt or count):
                    self._entering, self._first = self.problem.entering, self.problem.hamiltonian
                yield
            if self.problem.is_clean and (is_far_enough or is_provisional):
                return
            self._boost *= 1 if self.problem.is_clean else 4
            if attempt < MOST_STARTS - 1:
                self._companions, starts = self.problem.close(), self.problem.vectors()

    def _measured(self, ladder: Ladder) -> Iterator[str]:
        """Every rung is read with the same vectors, those of the first."""
        entering = [truncate(dual, AO_SHARE * self.operator.tau * peak(dual)) for dual in self.vectors()]
        axes = np.linalg.eigh(self.problem.hamiltonian)[1]

        def allowed() -> np.ndarray:
            return allowed_errors(self.promise(), self.errors())

        def regrid(level: int) -> Reading:
            (total, gaps, _), hamiltonian = shifts(level), self.problem.hamiltonian
            moved = np.linalg.eigvalsh(hamiltonian + total) - np.linalg.eigvalsh(hamiltonian)
            return Reading(np.concatenate([moved, total.ravel()]), _flat(gaps, axes))

        reading = self._read(entering, ladder.step_size(self.operator.ground), axes)
        shifts = GridShift(self.operator.orbitals, lambda: entering, True)
        while self.operator.ground is not ladder.rung or ladder.climb(allowed(), regrid):
            orbitals = Orbitals(ladder.rung, self.region, self.operator.orbitals)
            shifts = GridShift(orbitals, lambda: entering, True)
            self._builds, limits = self.n_builds, (self.operator.allowance, self.operator.clearance)
            del self.problem, self.operator
            self.operator = LocalLiouvillian(orbitals, self.tda, self._in_sites, *limits)
            self.operator.sharpen()
            yield from self._converged(entering)
            below, reading = reading, _reading(self._entering, axes, self.problem.hamiltonian - self._first)
            ladder.measure(reading, below, allowed(), regrid)
        self.failure = "" if (ladder.errors <= allowed()).all() else ladder.failure(allowed())
        self._left = ladder.errors

    def _read(self, duals: list[Dual], size: float, axes: np.ndarray) -> Reading:
        sized = (times(size, at_unit_peak(dual)) for dual in duals)
        elements = self.operator.elements(list(self.operator.projected(sized)))
        self._widen(elements)
        return _reading(elements, axes)

    def _widen(self, elements: Elements) -> bool:
        """Make later images reach as far as these should have. True if these did."""
        lost = abs(orthonormal(elements.lost, elements.pairing)).sum(1).max()
        log.debug("the holes left out make %.2f of what is allowed", lost / self._far_budget)
        self.operator.allowance *= min(0.7 * self._far_budget / (lost or 1e-300), 1.0)
        return bool(lost <= self._far_budget)


def _reading(elements: Elements, axes: np.ndarray, moved: np.ndarray | float = 0.0) -> Reading:
    """Near a resonance the elements follow the vectors in first order, so their solver's moves count."""
    total, gaps = (orthonormal(matrix, elements.pairing) for matrix in (elements.total, elements.gaps))
    return Reading(np.concatenate([np.linalg.eigvalsh(total), (total + moved).ravel()]), _flat(gaps, axes))


def _flat(matrix: np.ndarray, axes: np.ndarray) -> np.ndarray:
    return np.concatenate([(axes.T @ matrix @ axes).diagonal(), matrix.ravel()])[:, None]
