"""`TDHF`, `TDDFT` and `TDA`: the lowest excitations of a closed-shell ground state."""

import logging
import warnings
from collections.abc import Callable, Collection
from functools import partial
from itertools import chain
from numbers import Integral
from time import perf_counter
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse

from spamm_tdscf.accuracy import Accuracy, resolve_accuracy
from spamm_tdscf.calculation import GUESSES
from spamm_tdscf.errors import ConvergenceWarning, InputError, SpectrumWarning
from spamm_tdscf.fock.dependence_penalty import PENALTY, dependence_of
from spamm_tdscf.matrix import SpammMatrix
from spamm_tdscf.matrix.access.results import here, publish
from spamm_tdscf.matrix.triples import sandwich
from spamm_tdscf.response import snapshot as snapshots
from spamm_tdscf.response.analysis.properties import Properties
from spamm_tdscf.response.duals import Dual, excitation_parts
from spamm_tdscf.response.model.guess import Starts
from spamm_tdscf.response.operator import Liouvillian
from spamm_tdscf.response.orbitals import Orbitals
from spamm_tdscf.response.progress import Iterate, Record
from spamm_tdscf.response.refinement import tighter_accuracy
from spamm_tdscf.response.region import Region
from spamm_tdscf.response.results import Result, Results
from spamm_tdscf.response.solvers.driver import MAX_CYCLE, Method, Solver
from spamm_tdscf.runtime import heap, ledger, ranks
from spamm_tdscf.scf import ground_state
from spamm_tdscf.scf.adopt import team_of
from spamm_tdscf.scf.attributes import RESPONSE_CHANGES, CheckedAttributes, is_set
from spamm_tdscf.scf.identity import digests_of, is_exact, outline
from spamm_tdscf.scf.snapshot import Snapshot
from spamm_tdscf.scf.state import GroundState
from spamm_tdscf.scf.steps import Step, call_back

log = logging.getLogger("spamm_tdscf")

DEGENERATE = 5e-5  # hartree; a guard root is converged to about this
TRUSTED_SHARE = 0.9  # of the penalty; the rest is room for an anion's HOMO above zero
PYSCF_LOWEST_ROOT = 1e-3  # hartree; the default of its positive_eig_threshold


def _resumed(
    restart: Snapshot, identity: str, orbitals: Orbitals, earlier: list[Dual]
) -> tuple[Starts | tuple[Iterate, list[Record]] | None, list[Dual]]:
    """The stored state, or only its vectors where it is not certain to be of this very calculation."""
    theirs = str(restart.get("identity")) if isinstance(restart, dict) else ""
    stored = snapshots.unpack(restart, theirs if outline(theirs) == outline(identity) else identity, orbitals)
    if is_exact(theirs, identity):
        return stored, earlier
    return None, earlier if isinstance(stored, Starts) else stored[0].vectors()


def _check_below_penalty(ground: GroundState, energies: np.ndarray) -> None:
    """Excitations into the dependent combinations are no states. They begin near the penalty."""
    if dependence_of(ground.terms) and energies[-1] > (limit := TRUSTED_SHARE * PENALTY):
        raise InputError(
            f"in a nearly dependent basis only roots below {limit:g} hartree can be found, and there are "
            f"{np.count_nonzero(energies <= limit)} of those; ask for no more states"
        )


class TDHF(Results, CheckedAttributes):
    """The `nstates` lowest excitation energies, by time-dependent Hartree-Fock (the RPA).

    `mf` is our ground state, run first if need be, or a converged PySCF one. States count from 0.
    `callback(step)` is called after each iteration. Setting `restart` to a `snapshot()` resumes from it.
    With `atoms`, holes lie only in the occupied space that has more than half of its weight on them, and
    with `frozen_core` only outside the core.
    """

    tamm_dancoff: ClassVar[bool] = False

    def __init__(
        self,
        mf: Any,
        nstates: int = 1,
        singlet: bool = True,
        accuracy: Accuracy | str | None = None,
        solver: str = "preconditioned",
        guess: "str | TDHF" = "model",
        seed: int = 0,
        max_cycle: int | None = None,
        callback: Callable[[Step], object] | None = None,
        *,
        atoms: Collection[int] | None = None,
        frozen_core: bool = False,
    ) -> None:
        self.mf, self.nstates, self.singlet, self.accuracy = mf, nstates, singlet, accuracy
        self.solver, self.guess, self.seed, self.max_cycle = solver, guess, seed, max_cycle
        self.callback, self.atoms, self.frozen_core = callback, atoms, frozen_core
        self.restart: Snapshot | None = None
        self._after_guess: Callable[[Step], object] | None = None  # for checkpoints; it is no iteration
        self._forget()
        self._declare_attributes()
        self._method()
        self._region()

    @property
    def nroots(self) -> int:
        """PySCF's other name for `nstates`."""
        return self.nstates

    @nroots.setter
    def nroots(self, count: int) -> None:
        self.nstates = count

    def _is_harmless(self, name: str, value: Any) -> bool:
        if name == "wfnsym":  # 0 is an irreducible representation
            return not self.mf.mol.symmetry or self.mf.mol.groupname == "C1"
        if name == "positive_eig_threshold":
            return value <= PYSCF_LOWEST_ROOT
        return value is self.mf or not is_set(value)

    def _forget(self) -> None:
        self.e, self.residuals, self.errors = np.empty((3, 0))
        self.converged = np.empty(0, bool)
        self.n_builds = self.n_iterations = self.n_holes = 0
        self.history: list[Record] = []
        self.timings: dict[str, float] = {}
        self.thresholds: Accuracy | None = None  # as they were used
        self._result = None

    def run(self) -> Self:
        self.kernel()
        return self

    def kernel(self) -> np.ndarray:
        """Run, and return the excitation energies in hartree."""
        method, region = self._method(), self._region()
        self._check_attributes(RESPONSE_CHANGES)
        if isinstance(self.guess, TDHF):
            theirs = self.guess._finished().properties.basis.mol
            if (theirs.nao, theirs.elements) != (self.mf.mol.nao, self.mf.mol.elements):
                raise InputError("the guess is the result for another molecule or basis")
        with self._threads(), heap.recycling(), ranks.sharing(team_of(self.mf)) as team:
            team.require_same("the options", (method, region, self.singlet, self.tamm_dancoff, self.accuracy))
            ground, guess = ground_state(self.mf, self.accuracy), self.guess
            with ledger.recording() as record, ledger.phase("total"), ledger.phase("response"):
                orbitals = Orbitals(ground, region)
                self._check_count(orbitals.holes.shape[0], ground.n_dependent)
                earlier = guess._carried_to(orbitals, self.tamm_dancoff) if isinstance(guess, TDHF) else []
                self._forget()
                roots = self._solve(orbitals, method, earlier, self.restart)
                if self.n_iterations < method.max_cycle or roots.converged.all():
                    orbitals, roots = self._refined(orbitals, method, roots)
            ground = orbitals.ground
            _check_below_penalty(ground, roots.energies)
            self._result = Result(roots, Properties(orbitals, roots.vectors()[: method.wanted], self.singlet))
            if team.scripted:
                self._result.properties.precompute()
                publish([orbitals.holes, orbitals.columns, *chain(*roots.vectors())])
        self.e, self.residuals, self.errors, self.converged = roots[:4]
        self.timings, self.thresholds = dict(record.seconds), ground.accuracy
        self.n_holes = orbitals.holes.shape[0]
        self._warn(roots, ground.accuracy)
        return self.e

    def snapshot(self) -> Snapshot:
        result = self._finished()
        orbitals = result.properties.orbitals
        return here(snapshots.pack(self._identity(orbitals), orbitals, result.roots, self.history))

    def _method(self) -> Method:
        """The options, checked."""
        if not isinstance(self.solver, str) or self.solver not in MAX_CYCLE:
            raise InputError(f"solver must be one of {', '.join(MAX_CYCLE)}, not {self.solver!r}")
        if not isinstance(self.guess, TDHF) and not (isinstance(self.guess, str) and self.guess in GUESSES):
            raise InputError(
                f"guess must be an earlier result or one of {', '.join(GUESSES)}, not {self.guess!r}"
            )
        max_cycle = MAX_CYCLE[self.solver] if self.max_cycle is None else self.max_cycle
        for name, value, least in (
            ("nstates", self.nstates, 1),
            ("max_cycle", max_cycle, 1),
            ("seed", self.seed, 0),
        ):
            if not isinstance(value, Integral) or value < least:
                raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
        if self.singlet not in (True, False):
            raise InputError(f"singlet must be True or False, not {self.singlet!r}")
        if self.callback is not None and not callable(self.callback):
            raise InputError(f"callback must be a function, not {self.callback!r}")
        if self.accuracy is not None:
            resolve_accuracy(self.accuracy)
        if (mol := getattr(self.mf, "mol", None)) is None:
            raise InputError(f"mf must be a ground state such as RHF(mol), not {type(self.mf).__name__}")
        self._check_count(mol.nelectron // 2)
        guess = self.guess if isinstance(self.guess, str) else "model"
        return Method(self.solver, guess, int(self.nstates), int(max_cycle), int(self.seed))

    def _region(self) -> Region:
        return Region.checked(self.mf.mol, self.atoms, self.frozen_core)

    def _check_count(self, holes: int, dependent: int = 0) -> None:
        occupied = self.mf.mol.nelectron // 2
        virtual, where = self.mf.mol.nao - dependent - occupied, "" if holes == occupied else " in the region"
        if self.nstates > holes * virtual:
            raise InputError(
                f"nstates = {self.nstates} asks for more roots than exist: {holes} occupied{where} and "
                f"{virtual} virtual orbitals make {holes * virtual} states"
                + (f", without the {dependent} nearly dependent combinations" if dependent else "")
            )

    def _refined(self, orbitals: Orbitals, method: Method, roots: Iterate) -> tuple[Orbitals, Iterate]:
        is_preset = isinstance(self.accuracy or getattr(self.mf, "accuracy", "normal"), str)
        if not (is_preset and (accuracy := tighter_accuracy(orbitals.ground, roots))):
            return orbitals, roots
        try:
            ground = ground_state(self.mf, accuracy)
        except InputError as error:
            message = f"a root needs tighter thresholds, but at those {error}"
            warnings.warn(message, ConvergenceWarning, stacklevel=4)
            return orbitals, roots._replace(converged=np.zeros_like(roots.converged))
        tighter = Orbitals(ground, orbitals.region)
        found = tighter.adopted(roots.vectors(), orbitals.holes)
        return tighter, self._solve(tighter, method, found, None, refining=True)

    def _identity(self, orbitals: Orbitals) -> str:
        ground = orbitals.ground
        kind = ("singlet" if self.singlet else "triplet", "TDA" if self.tamm_dancoff else "RPA", self.solver)
        digests = digests_of(ground.basis, ground.grid_level or 0)
        settings = [str(self.nstates), *kind, f"{ground.accuracy.epsilon:g}"]
        return " ".join([ground.outline, *settings, *orbitals.region.outline(ground.basis)]) + digests

    def _solve(
        self,
        orbitals: Orbitals,
        method: Method,
        earlier: list[Dual],
        restart: Snapshot | None,
        refining: bool = False,
    ) -> Iterate:
        identity = self._identity(orbitals)
        stored, earlier = (
            (None, earlier) if restart is None else _resumed(restart, identity, orbitals, earlier)
        )
        if stored is not None and not isinstance(stored, Starts):
            roots, self.history = stored
            self.n_iterations, self.n_builds = self.history[-1][:2]
            if len(roots.converged) == method.wanted and roots.converged.all():
                return roots
            earlier = roots.vectors()
        start = perf_counter() - (self.history[-1].seconds if self.history else 0)
        operator = Liouvillian(orbitals, bool(self.singlet), self.tamm_dancoff)
        operator.n_builds = self.n_builds
        solver = Solver(operator, method)
        if isinstance(stored, Starts):
            iterates = solver.davidson(stored)
        else:
            iterates = solver.iterates(
                earlier, refining or stored is not None, partial(self._report_guess, identity, orbitals)
            )
        for roots in iterates:
            self.n_iterations, self.n_builds = self.n_iterations + 1, operator.n_builds
            self.history.append(
                Record(
                    self.n_iterations, self.n_builds, perf_counter() - start, roots.energies, roots.residuals
                )
            )
            self._report(roots, partial(snapshots.pack, identity, orbitals, roots, self.history))
        duals = roots.vectors()
        return roots._replace(vectors=lambda: duals)

    def _report_guess(self, identity: str, orbitals: Orbitals, starts: Starts) -> None:
        snapshot = partial(snapshots.pack_starts, identity, orbitals, starts)
        call_back(self._after_guess, Step("guess", 0, np.inf, snapshot))

    def _report(self, roots: Iterate, snapshot: Callable[[], Snapshot]) -> None:
        step = Step("response", self.n_iterations, float(roots.residuals.max()), snapshot)
        log.info(
            "response iteration %d, lowest root %.6f, residual %.1e, %d builds",
            *(step.iteration, roots.energies[0], step.residual, self.n_builds),
            extra={"phase": step.phase, "iteration": step.iteration, "residual": step.residual},
        )
        call_back(self.callback, step)

    def _carried_to(self, orbitals: Orbitals, tamm_dancoff: bool) -> list[Dual]:
        """This result's vectors for another calculation, whose atoms may have moved and changed order."""
        properties = self._finished().properties
        old, new = properties.basis.order, orbitals.ground.basis.order
        squares = (properties.over_functions(state) for state in range(len(properties.duals)))
        if not np.array_equal(old, new):
            places = np.arange(len(new)), np.argsort(old)[new]
            turn = SpammMatrix.from_sparse(sparse.csr_array((np.ones(len(new), np.float32), places)))
            squares = (tuple(sandwich(turn, x, turn.T, 0) for x in dual) for dual in squares)
        duals = orbitals.adopted(squares, None)
        return [excitation_parts(dual)[:1] if tamm_dancoff else (dual[0], dual[-1]) for dual in duals]

    def _warn(self, roots: Iterate, accuracy: Accuracy) -> None:
        def warn(message: str, category: type[Warning]) -> None:
            warnings.warn(message, category, stacklevel=4)

        if not roots.converged.all():
            residuals = ", ".join(f"{residual:.1e}" for residual in roots.residuals)
            warn(
                f"{np.count_nonzero(~roots.converged)} of {len(self.e)} roots have not converged in "
                f"{self.n_iterations} iterations; the residuals are {residuals}. If they still fall, raise "
                "max_cycle; if not, the thresholds' noise floor is reached, and a tighter accuracy helps",
                ConvergenceWarning,
            )
        if self.e[0] < 0:
            warn(
                f"the lowest root is negative ({self.e[0]:.5f} hartree): this state lies below the "
                "closed-shell reference, which is therefore not the ground state",
                SpectrumWarning,
            )
        if roots.following - self.e[-1] < max(DEGENERATE, accuracy.epsilon * abs(self.e[-1])):
            warn(
                f"nstates = {len(self.e)} cuts a degenerate set: the next root, at {roots.following:.6f} "
                "hartree, is a partner of the last. Ask for more states to have them all",
                SpectrumWarning,
            )


class TDDFT(TDHF):
    """The same on a Kohn-Sham ground state, with the adiabatic kernel of its functional."""


class TDA(TDHF):
    """The Tamm-Dancoff approximation, Y = 0, on either kind of ground state. Its roots are always real."""

    tamm_dancoff = True
