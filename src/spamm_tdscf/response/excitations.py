"""`TDHF`, `TDDFT` and `TDA`: the lowest excitations of a closed-shell ground state."""

import logging
import warnings
from collections.abc import Callable, Collection
from functools import partial
from itertools import chain
from time import perf_counter
from typing import Any, ClassVar, cast

import numpy as np

from spamm_tdscf.accuracy import Accuracy
from spamm_tdscf.calculation import GUESSES
from spamm_tdscf.errors import ConvergenceWarning, InputError, SpectrumWarning
from spamm_tdscf.matrix.access.results import here, publish
from spamm_tdscf.response import snapshot as snapshots
from spamm_tdscf.response.analysis.properties import Properties
from spamm_tdscf.response.calculation import check_below_penalty
from spamm_tdscf.response.duals import Dual
from spamm_tdscf.response.orbitals import Orbitals, check_count
from spamm_tdscf.response.progress import Iterate, Record
from spamm_tdscf.response.region import Region
from spamm_tdscf.response.relaxation.results import Relaxations, RelaxedResults
from spamm_tdscf.response.results import Result
from spamm_tdscf.response.solution import Solution
from spamm_tdscf.response.solvers.method import MAX_CYCLE, Method
from spamm_tdscf.response.vectors import Vectors, carried_to
from spamm_tdscf.runtime import ledger, ranks
from spamm_tdscf.scf.attributes import (
    PYSCF_LOWEST_ROOT,
    RESPONSE_ADVICE,
    RESPONSE_CHANGES,
    is_set,
)
from spamm_tdscf.scf.identity import digests_of
from spamm_tdscf.scf.snapshot import Snapshot, packed_accuracy, stored_accuracy
from spamm_tdscf.scf.state import GroundState
from spamm_tdscf.scf.steps import Step, call_back

log = logging.getLogger("spamm_tdscf")

DEGENERATE = 5e-5  # hartree; symmetry's partners come out within this


class TDHF(RelaxedResults):
    """The `nstates` lowest excitation energies, by time-dependent Hartree-Fock (the RPA).

    `mf` is our ground state, run first if need be, or a converged PySCF one. States count from 0.
    `callback(step)` is called after each iteration. Setting `restart` to a `snapshot()` resumes from it.
    With `atoms`, the roots are those that grow out of the lowest states whose holes lie on them. With
    `frozen_core`, holes lie only outside the core. With an `edge`, they lie in that element's 1s orbitals.
    """

    tamm_dancoff: ClassVar[bool] = False
    _in_place_of = RESPONSE_ADVICE

    def __init__(
        self,
        mf: Any,
        nstates: int = 1,
        singlet: bool = True,
        accuracy: Accuracy | str | None = None,
        solver: str = "preconditioned",
        guess: "str | TDHF | Vectors" = "model",
        seed: int = 0,
        max_cycle: int | None = None,
        callback: Callable[[Step], object] | None = None,
        *,
        atoms: Collection[int] | None = None,
        frozen_core: bool = False,
        edge: str | None = None,
    ) -> None:
        self.mf, self.nstates, self.singlet, self.accuracy = mf, nstates, singlet, accuracy
        self.solver, self.guess, self.seed, self.max_cycle = solver, guess, seed, max_cycle
        self.callback, self.atoms, self.frozen_core = callback, atoms, frozen_core
        self.edge = edge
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
        self.e, self.residuals, self.errors, self.shares = np.empty((4, 0))
        self.complete_below = -np.inf
        self.converged = np.empty(0, bool)
        self.n_builds = self.n_iterations = self.n_holes = 0
        self.history: list[Record] = []
        self.timings: dict[str, float] = {}
        self.thresholds: Accuracy | None = None  # as they were used
        self._result, self._identity, self._relaxations = None, "", Relaxations()
        self._failure = ""  # why no rung brings the errors within the promise
        self._shift: float | None = None

    def kernel(self, nstates: int | None = None) -> np.ndarray:
        """Run, and return the excitation energies in hartree."""
        self.nstates = self.nstates if nstates is None else nstates
        method, region = self._method(), self._region()
        self._check_attributes(RESPONSE_CHANGES)
        if isinstance(self.guess, TDHF):
            theirs = self.guess._finished().properties.basis.mol
            if (theirs.nao, theirs.elements) != (self.mf.mol.nao, self.mf.mol.elements):
                raise InputError("the guess is the result for another molecule or basis")
        with self._on_ground_state(method, region, self.singlet, self.tamm_dancoff) as ground:
            with ledger.recording() as record, ledger.phase("total"), ledger.phase("response"):
                orbitals, roots = self._solve(ground, method, region)
            check_below_penalty(ground, roots.energies - orbitals.depth)
            self._result = Result(roots, Properties(orbitals, roots.vectors()[: method.wanted], self.singlet))
            if ranks.current().scripted:
                self._result.properties.precompute()
                publish([orbitals.holes, orbitals.columns, *chain(*roots.vectors())])
            self.e, self.residuals, self.errors, self.converged = roots[:4]
            self.shares = np.ones(len(self.e)) if roots.shares is None else roots.shares
            self.complete_below, self.timings = roots.complete_below, dict(record.seconds)
            self._warn(roots, orbitals)
        return self.e

    def snapshot(self) -> Snapshot:
        result = self._finished()
        return here(self._packed(result.properties.orbitals, result.roots))

    def _method(self) -> Method:
        """The options, checked."""
        if not isinstance(self.solver, str) or self.solver not in MAX_CYCLE:
            raise InputError(f"solver must be one of {', '.join(MAX_CYCLE)}, not {self.solver!r}")
        if not isinstance(self.guess, TDHF | Vectors) and not (
            isinstance(self.guess, str) and self.guess in GUESSES
        ):
            raise InputError(
                f"guess must be an earlier result or one of {', '.join(GUESSES)}, not {self.guess!r}"
            )
        if self.singlet not in (True, False):
            raise InputError(f"singlet must be True or False, not {self.singlet!r}")
        guess = self.guess if isinstance(self.guess, str) else "model"
        method = Method.checked(self.solver, guess, self.nstates, self.max_cycle, self.seed)
        mol = self._checked_molecule()
        check_count(mol, method.wanted, mol.nelectron // 2)
        return method

    def _region(self) -> Region:
        return Region.checked(self.mf.mol, self.atoms, self.frozen_core, self.edge)

    def _identity_on(self, ground: GroundState, region: Region) -> str:
        kind = ("singlet" if self.singlet else "triplet", "TDA" if self.tamm_dancoff else "RPA", self.solver)
        digests = digests_of(ground.basis, ground.grid_level or 0)
        settings = [str(self.nstates), *kind, f"{ground.accuracy.epsilon:g}"]
        return " ".join([ground.outline, *settings, *region.outline(ground.basis)]) + digests

    def _solve(self, ground: GroundState, method: Method, region: Region) -> tuple[Orbitals, Iterate]:
        """The roots, and the orbitals that their vectors are over."""
        guess, restart, identity = self.guess, cast(Any, self.restart), self._identity_on(ground, region)
        is_resumed = restart is not None and snapshots.check(restart, identity)
        if restart is not None:
            earlier = partial(snapshots.stored_vectors, restart)
        else:
            carried = guess._finished().properties if isinstance(guess, TDHF) else None
            earlier = partial(carried_to, guess if isinstance(guess, Vectors) else carried, self.tamm_dancoff)
        self._forget()
        self._identity, self._shift = identity, restart.get("shift") if is_resumed else None
        if is_resumed and (history := snapshots.stored_history(restart)):
            self.history, (self.n_iterations, self.n_builds) = history, history[-1][:2]
        if is_resumed and snapshots.is_finished(restart):
            orbitals = Orbitals(ground, region.freed)
            self.n_holes, self.thresholds = int(restart["n_holes"]), stored_accuracy(restart)
            return orbitals, snapshots.stored_roots(restart, orbitals)
        solution = Solution(ground, region, method, bool(self.singlet), self.tamm_dancoff, self._has_preset)
        solution.shift, builds = self._shift, self.n_builds
        start = perf_counter() - (self.history[-1].seconds if self.history else 0)

        def after_guess(starts: list[Dual]) -> None:
            if not self.history:
                snapshot = partial(
                    snapshots.pack_vectors, identity, region, solution.orbitals, starts, solution.shift
                )
                call_back(self._after_guess, Step("guess", 0, np.inf, snapshot))

        for _ in solution.iterates(earlier, is_resumed, after_guess):
            roots, self._shift, self.n_holes = solution.roots, solution.shift, solution.n_holes
            self.n_iterations, self.n_builds = self.n_iterations + 1, builds + solution.n_builds
            counts = self.n_iterations, self.n_builds, perf_counter() - start
            self.history.append(Record(*counts, roots.energies, roots.residuals))
            self._report(roots, partial(self._packed, solution.orbitals, roots))
            del roots  # it holds the subspace
        self.n_builds, self.thresholds = builds + solution.n_builds, solution.orbitals.ground.accuracy
        self.history[-1] = self.history[-1]._replace(n_builds=self.n_builds)
        self._failure = solution.failure
        return solution.orbitals, solution.roots._replace(vectors=solution.roots.vectors().copy)

    def _packed(self, orbitals: Orbitals, roots: Iterate) -> Snapshot:
        snapshot = snapshots.pack_vectors(
            self._identity, self._region(), orbitals, roots.vectors(), self._shift
        )
        if self.thresholds:
            snapshot["accuracy"] = packed_accuracy(self.thresholds)
        return snapshot | snapshots.pack_roots(roots, self.n_holes, self.history)

    def _report(self, roots: Iterate, snapshot: Callable[[], Snapshot]) -> None:
        step = Step("response", self.n_iterations, float(roots.residuals.max()), snapshot)
        log.info(
            "response iteration %d, lowest root %.6f, residual %.1e",
            *(step.iteration, roots.energies[0], step.residual),
            extra={
                "phase": step.phase,
                "iteration": step.iteration,
                "residual": step.residual,
                "distance": roots.distance,
            },
        )
        call_back(self.callback, step)

    def _warn(self, roots: Iterate, orbitals: Orbitals) -> None:
        def warn(message: str, category: type[Warning]) -> None:
            warnings.warn(message, category, stacklevel=4)

        if self._failure:
            errors = ", ".join(f"{error:.1e}" for error in roots.errors[~roots.converged])
            message = f"{np.count_nonzero(~roots.converged)} of {len(self.e)} roots have not converged"
            warn(f"{message}, and may be off by {errors} hartree: {self._failure}", ConvergenceWarning)
        elif not roots.converged.all():
            residuals = ", ".join(f"{residual:.1e}" for residual in roots.residuals)
            warn(
                f"{np.count_nonzero(~roots.converged)} of {len(self.e)} roots have not converged in "
                f"{self.n_iterations} iterations; the residuals are {residuals}. If they still fall, raise "
                "max_cycle; if not, the thresholds' noise floor is reached, and a tighter accuracy helps",
                ConvergenceWarning,
            )
        for state in np.flatnonzero(self.shares < 0.5).tolist():
            warn(
                f"only {self.shares[state]:.0%} of the root at {self.e[state]:.5f} hartree is the region's "
                f"state. It mixes with excitations from {self._holes_outside(state)}; take those in",
                SpectrumWarning,
            )
        if self.e[0] < 0:
            warn(
                "the lowest root is negative: this state lies below the closed-shell reference, which is "
                "therefore not the ground state",
                SpectrumWarning,
            )
        if roots.following - self.e[-1] < max(DEGENERATE, orbitals.promised(self.e)[-1]):
            warn(
                f"nstates = {len(self.e)} cuts a degenerate set: the next root, at {roots.following:.6f} "
                "hartree, is a partner of the last. Ask for more states to have them all",
                SpectrumWarning,
            )

    def _holes_outside(self, state: int) -> str:
        hole = self.populations(state)[0].copy()
        hole[list(self._region().atoms or ())] = 0
        return f"{self._leading_atoms(hole)}, counted from 1"


class TDDFT(TDHF):
    """The same on a Kohn-Sham ground state, with the adiabatic kernel of its functional."""


class TDA(TDHF):
    """The Tamm-Dancoff approximation, Y = 0, on either kind of ground state. Its roots are always real."""

    tamm_dancoff = True
