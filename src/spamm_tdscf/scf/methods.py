"""The restricted Hartree-Fock ground state, on which the Kohn-Sham one builds."""

import logging
import math
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from copy import copy
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike
from pyscf import gto

from spamm_tdscf.accuracy import Accuracy, resolve_accuracy
from spamm_tdscf.basis.checks import check_molecule
from spamm_tdscf.basis.sensitivity import diffuse, polarising
from spamm_tdscf.basis.shares import divided
from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.errors import ConvergenceWarning, InputError
from spamm_tdscf.fock.core import Core
from spamm_tdscf.fock.coulomb_exchange import CoulombExchange
from spamm_tdscf.fock.densities import Gradient
from spamm_tdscf.fock.dependence_penalty import DependencePenalty, dependence_of
from spamm_tdscf.fock.exact_exchange import ExactExchange
from spamm_tdscf.fock.head_start import head_start
from spamm_tdscf.fock.term import Setup, Term
from spamm_tdscf.matrix import NoGapError, SpammMatrix
from spamm_tdscf.matrix.access.results import here, publish
from spamm_tdscf.matrix.functions.dependence import Dependence, regularised_root
from spamm_tdscf.matrix.functions.inverse_root import InverseRoot
from spamm_tdscf.runtime import heap, ledger, ranks
from spamm_tdscf.runtime.threads import check_threads, using_threads
from spamm_tdscf.scf import snapshot as snapshots
from spamm_tdscf.scf.attributes import GROUND_STATE_ADVICE, GROUND_STATE_CHANGES, CheckedAttributes, is_set
from spamm_tdscf.scf.earlier import Earlier
from spamm_tdscf.scf.environment import Environment
from spamm_tdscf.scf.hamiltonian import Hamiltonian, working_threshold
from spamm_tdscf.scf.identity import fingerprint, outline_of
from spamm_tdscf.scf.iteration.diis import Diis
from spamm_tdscf.scf.iteration.loop import first_guess, refined, solved
from spamm_tdscf.scf.iteration.progress import Progress, Solution
from spamm_tdscf.scf.observables import Observables
from spamm_tdscf.scf.overlap import check_dependence, exact_overlap
from spamm_tdscf.scf.results import Result, Results
from spamm_tdscf.scf.rough import RoughStart, way_back
from spamm_tdscf.scf.snapshot import Snapshot
from spamm_tdscf.scf.state import GroundState, suffices
from spamm_tdscf.scf.steps import Step, call_back

if TYPE_CHECKING:
    from spamm_tdscf import response
    from spamm_tdscf.fock.xc import Functional

log = logging.getLogger("spamm_tdscf")
SMALL_GAP = 0.02  # hartree; below it a failure to converge is more likely the molecule's than max_cycle's
# A change to any public attribute but these outdates the result.
RESULTS = frozenset({"e_tot", "converged", "n_iterations", "residuals", "timings"})
CONTROLS = frozenset({"max_cycle", "callback", "comm", "threads", "restart", "guess"})


def _response() -> Any:
    """The layer above, for PySCF's habit of asking a ground state for its excitations."""
    from spamm_tdscf import response

    return response


class RHF(Results, CheckedAttributes):
    """The closed-shell Hartree-Fock ground state of `mol`, in linear time and memory.

    `callback(step)` is called after each cycle. Setting `restart` to a `snapshot()` resumes from it.
    With `comm`, an mpi4py communicator, its ranks share the work, and that of any response on this state.
    `threads` bounds the threads of both, and of nothing else.
    `point_charges` are (charges, positions in bohr); `solvent` is a name, or (eps, optical eps), for C-PCM.
    `guess` is an earlier ground state of the same atoms and basis, at any geometry, to start from.
    """

    _in_place_of = GROUND_STATE_ADVICE

    def __init__(
        self,
        mol: gto.Mole,
        accuracy: Accuracy | str = "normal",
        *,
        point_charges: tuple[ArrayLike, ArrayLike] | None = None,
        solvent: str | tuple[float, float] | None = None,
        guess: "RHF | None" = None,
        max_cycle: int = 100,
        callback: Callable[[Step], object] | None = None,
        comm: Any = None,
        threads: int | None = None,
    ) -> None:
        self.mol, self.accuracy, self.max_cycle, self.callback = mol, accuracy, max_cycle, callback
        self.xc, self.comm, self.threads = "hf", comm, threads
        self.point_charges, self.solvent = point_charges, solvent
        self.restart: Snapshot | None = None
        self.guess: RHF | Earlier | None = guess
        self.e_tot: float | None = None
        self.converged, self.n_iterations = False, 0
        self.residuals: list[float] = []
        self.timings: dict[str, float] = {}
        self._result: Result | None = None
        self._slopes: Gradient | None = None
        self._rough: RoughStart | None = None
        self._declare_attributes()
        self._check()

    def kernel(self) -> float:
        """Run, and return the total energy."""
        self._check()
        self._check_attributes(GROUND_STATE_CHANGES)
        self._result, self.e_tot, self.converged, self.residuals = None, None, False, []
        self._slopes = None
        vars(self).pop("_observables", None)  # which would keep the last run's terms alive
        xc, settings = self._label(), self._settings()
        with (
            using_threads(self.threads),
            heap.recycling(),
            ledger.recording() as record,
            ranks.sharing(self._team()),
            head_start(with_grid=self._functional() is not None),
        ):
            with ledger.phase("setup"):
                hamiltonian = self._set_up()
            with ledger.phase("scf"):
                try:
                    solution = self._solve(hamiltonian)
                except NoGapError as error:
                    raise NoGapError(f"{error}{self._gap_advice()}") from None
                self._observables = Observables(hamiltonian, solution)
            snapshot = snapshots.pack(hamiltonian, xc, solution, self._rough)
            publish(x for x in snapshot.values() if isinstance(x, SpammMatrix))
        self._result, seconds = Result(hamiltonian, solution, xc, settings), record.seconds
        self.timings = {"total": seconds["setup"] + seconds["scf"], **seconds}
        self.e_tot, self.converged, self.n_iterations = (
            solution.energy,
            solution.converged,
            solution.iterations,
        )
        if not solution.converged:
            gapless = (
                "; there is hardly a gap, so there may be no closed-shell ground state" + self._gap_advice()
            )
            warnings.warn(
                f"the ground state has not converged in {solution.iterations} cycles: the residual is "
                f"{solution.residual:.1e}, and {hamiltonian.accuracy.scf_tolerance:.1e} is needed"
                + (gapless if solution.spectrum.gap < SMALL_GAP else "; a larger max_cycle may help"),
                ConvergenceWarning,
                stacklevel=2,
            )
        return solution.energy

    @property
    def environment(self) -> Environment:
        return Environment.of(self.point_charges, self.solvent)

    @property
    def state(self) -> GroundState:
        return self._state_of(*self._finished()[:2])

    def _state_of(self, h: Hamiltonian, solution: Solution) -> GroundState:
        return GroundState(
            basis=h.basis,
            accuracy=h.accuracy,
            smallest_overlap=h.root.smallest,
            terms=h.terms,
            outline=outline_of(h.basis, self._finished().xc, h.terms),
            inverse_root=h.root.matrix,
            fock=solution.fock,
            density=solution.density,
            occupied=h.occupied,
            spectrum=self._observables.spectrum,
            energy=solution.energy,
            has_free_grid=getattr(self, "grid_level", None) is None
            and any(t.grid_level is not None for t in h.terms),
            rougher=self._rougher,
            finer=self._finer,
        )

    def _rougher(self, accuracy: Accuracy) -> GroundState | None:
        h, solution, _, _ = self._finished()
        terms = partial(self._all_terms, dependence_of(h.terms))
        found = self._rough and self._rough.solved(h, solution, accuracy, terms)
        return found and self._state_of(*found)

    def _finer(self, accuracy: Accuracy) -> GroundState | None:
        """None if it cannot be had: rounding errors may forbid it, or the iteration stall."""
        try:
            with warnings.catch_warnings(action="ignore"):
                again = self._resumed(accuracy)
        except InputError as error:
            log.info("%s", error, extra={"phase": "scf"})
            return None
        return again.state if again.converged else None

    def _resumed(self, accuracy: Accuracy | str) -> Self:
        again = copy(self)
        again.accuracy, again.restart, again.callback = accuracy, self.snapshot(), None
        again.run().restart = None
        return again

    @property
    def n_dependent(self) -> int:
        """How many nearly dependent combinations of the basis functions were left out."""
        return self.state.n_dependent

    def gradient(self) -> np.ndarray:
        """Of the energy, as (atom, 3) in hartree per bohr. Under MPI, all ranks call it together."""
        return self._gradient().atoms.copy()

    def gradient_on_charges(self) -> np.ndarray:
        """The same by the positions of the point charges, (charge, 3). They do not act on one another."""
        return self._gradient().on_charges()

    def _gradient(self) -> Gradient:
        from spamm_tdscf.scf.gradient import ground_gradient

        state, team = self.state, self._team()
        if not (self._is_current() and state.fock.team.is_like(team)):
            raise InputError("the molecule or the settings have changed since the run; call run() again")
        if not self.converged:
            raise InputError("the ground state has not converged, so its gradient would be wrong")
        if self._slopes is None:
            with using_threads(self.threads), heap.recycling(), ranks.sharing(team):
                self._slopes = ground_gradient(state)
        return self._slopes

    def TDHF(self, *arguments: Any, **options: Any) -> "response.TDHF":
        return _response().TDHF(self, *arguments, **options)

    def TDDFT(self, *arguments: Any, **options: Any) -> "response.TDDFT":
        return _response().TDDFT(self, *arguments, **options)

    def TDA(self, *arguments: Any, **options: Any) -> "response.TDA":
        return _response().TDA(self, *arguments, **options)

    def snapshot(self) -> Snapshot:
        hamiltonian, solution, xc, _ = self._finished()
        return here(snapshots.pack(hamiltonian, xc, solution, self._rough))

    def together(self) -> AbstractContextManager[object]:
        """A block in which all ranks of `comm` make the same calls, so that none fetches a whole matrix.

        Of a density, each rank then gets its own rows, and zero elsewhere.
        """
        return ranks.sharing(self._team())

    def _team(self) -> ranks.Team:
        """The ranks of `comm`, with this molecule's rows shared out."""
        team = ranks.team_of(self.comm)
        return divided(team, Basis(self.mol)) if team else team

    def _terms(self, setup: Setup) -> list[Term]:
        """The Hamiltonian."""
        functional = self._functional()
        electrons = CoulombExchange(setup, functional.exchange if functional else ExactExchange())
        terms = [Core(setup), electrons, *self.environment.terms(setup, electrons.coulomb)]
        if functional and functional.semilocal:
            from spamm_tdscf.fock.xc import Semilocal

            terms.append(Semilocal(setup, functional))
        return terms

    def _gap_advice(self) -> str:
        advice = "; with charged groups, a solvent often opens the gap (solvent='water', --solvent water)"
        return "" if self.environment.solvent else advice

    def _settings(self) -> object:
        names = sorted(name for name in self._own - RESULTS - CONTROLS if not name.startswith("_"))
        return fingerprint([getattr(self, name) for name in names])

    def _is_current(self) -> bool:
        """Whether there is a result, and it is for the molecule and the settings as they are now."""
        return self._result is not None and self._result.settings == self._settings()

    def _check(self) -> None:
        check_molecule(self.mol)
        resolve_accuracy(self.accuracy)
        ranks.team_of(self.comm)
        check_threads(self.threads)
        self.environment.check(self.mol)
        if self.mol.omega:
            raise InputError("the molecule's Coulomb operator is attenuated; unset its omega")
        if not isinstance(self.max_cycle, Integral) or self.max_cycle < 1:
            raise InputError(f"max_cycle must be a positive whole number, not {self.max_cycle!r}")
        if self.callback is not None and not callable(self.callback):
            raise InputError(f"callback must be a function, not {self.callback!r}")
        if isinstance(self.guess, RHF) and (result := self.guess._result):
            self.guess = Earlier(result.hamiltonian.basis, result.solution.density)
        if isinstance(self.guess, Earlier):
            self.guess.check(self.mol)
        elif self.guess is not None:
            raise InputError(f"guess must be a spamm_tdscf RHF or RKS that has run, not {self.guess!r}")

    def _is_harmless(self, name: str, value: Any) -> bool:
        if name == "omega":
            return (functional := self._functional()) is None or value == functional.exchange.omega
        return not is_set(value)

    def _functional(self) -> "Functional | None":
        if isinstance(self.xc, str) and self.xc.strip().lower() == "hf":
            return None
        from spamm_tdscf.fock.xc import Functional

        return Functional(self.xc)

    def _label(self) -> str:
        """The functional in a restart's identity."""
        return str(self.xc)

    def _thresholds(self, smallest_overlap: float) -> Accuracy:
        return self._resolved(self.accuracy, smallest_overlap)

    def _resolved(self, accuracy: Accuracy | str, smallest_overlap: float) -> Accuracy:
        meta = bool((functional := self._functional()) and functional.meta)
        has_shells = (bool(kind(self.mol).any()) for kind in (diffuse, polarising))
        return resolve_accuracy(accuracy, smallest_overlap, meta, *has_shells)

    def _set_up(self) -> Hamiltonian:
        basis, team = Basis(self.mol.copy()), ranks.current()  # the user may change theirs in place
        if team:
            atoms = self.mol.atom_coords().tobytes(), self.mol.elements
            options = self.accuracy, self._thresholds(1.0), snapshots.identity_of(basis, self._label())
            team.require_same("the molecule or the options", (atoms, options))
        root, dependence = self._root(basis)
        check_dependence(basis, root, dependence)
        terms = partial(self._all_terms, dependence)
        hamiltonian = Hamiltonian(basis, self._thresholds(root.smallest), root, terms)
        if team:
            team.require_same(
                "the terms of the Hamiltonian", outline_of(basis, self._label(), hamiltonian.terms)
            )
        if self.restart is not None:
            snapshots.check_terms(self.restart, hamiltonian, self._label())
        return hamiltonian

    def _all_terms(self, dependence: Dependence | None, setup: Setup) -> list[Term]:
        return [*self._terms(setup), *([DependencePenalty(setup, dependence)] if dependence else [])]

    def _root(self, basis: Basis) -> tuple[InverseRoot, Dependence | None]:
        log.info("%d atoms, %d basis functions", self.mol.natm, basis.size, extra={"phase": "setup"})
        restart = self.restart
        if (
            restart is not None
            and snapshots.check(restart, basis, self._label())
            and self._restart_suffices(on_any_grid=True)
        ):
            return snapshots.stored_root(restart), snapshots.stored_dependence(restart)
        return regularised_root(exact_overlap(basis), working_threshold(resolve_accuracy(self.accuracy)))

    def _restart_suffices(self, on_any_grid: bool = False) -> bool:
        """Whether its thresholds and its grid are those of this run, or finer."""
        assert self.restart is not None
        stored = snapshots.stored_accuracy(self.restart)
        wanted = self._thresholds(float(cast(float, self.restart["smallest_overlap"])))
        has_grid = on_any_grid or stored.grid_level == wanted.grid_level or not self._functional()
        return has_grid and suffices(stored, wanted)

    def _start(self, hamiltonian: Hamiltonian) -> Progress:
        return self.guess.start(hamiltonian) if isinstance(self.guess, Earlier) else first_guess(hamiltonian)

    def _solve(self, hamiltonian: Hamiltonian) -> Solution:
        self._rough = None
        if self.restart is None:
            now = self._start(hamiltonian)
        elif not (
            (exact := snapshots.check(self.restart, hamiltonian.basis, self._label()))
            and self._restart_suffices()
        ):
            now = refined(hamiltonian, snapshots.stored_progress(self.restart))
            if not exact:
                now.diis = Diis()  # its Fock matrices may be another Hamiltonian's
        else:
            self._rough = snapshots.stored_rough_start(self.restart)
            if self.restart["converged"]:
                return snapshots.stored_solution(self.restart)
            now = snapshots.stored_progress(self.restart)
        built = now.density

        def report(now: Progress) -> None:
            nonlocal built
            self._rough, built = way_back(self._rough, built, now, hamiltonian.accuracy), now.density
            self._report(hamiltonian, now)

        return solved(hamiltonian, now, self.max_cycle, report)

    def _report(self, hamiltonian: Hamiltonian, now: Progress) -> None:
        self.residuals.append(now.residual)
        extra = {"phase": "scf", "iteration": now.iteration, "residual": now.residual}
        extra["distance"] = math.log(max(now.residual / hamiltonian.accuracy.scf_tolerance, 1))
        log.info("SCF cycle %d, residual %.1e", now.iteration, now.residual, extra=extra)
        snapshot = partial(snapshots.pack, hamiltonian, self._label(), now, self._rough)
        call_back(self.callback, Step("scf", now.iteration, now.residual, snapshot))
