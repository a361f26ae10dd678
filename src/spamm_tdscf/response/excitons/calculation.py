"""`Excitons`: site energies and couplings whose eigenvalues are true roots of the whole system."""

import logging
import warnings
from collections.abc import Callable, Collection
from functools import partial
from typing import Any, cast

import numpy as np

from spamm_tdscf.accuracy import Accuracy
from spamm_tdscf.errors import ConvergenceWarning, InputError, SpectrumWarning
from spamm_tdscf.matrix import SpammMatrix
from spamm_tdscf.matrix.access.results import here, publish
from spamm_tdscf.response.analysis.fragments import fragment_of_atoms
from spamm_tdscf.response.calculation import ResponseCalculation, check_below_penalty
from spamm_tdscf.response.excitons import snapshot as snapshots
from spamm_tdscf.response.excitons.phases import leading_rotation
from spamm_tdscf.response.excitons.resonances import resonances
from spamm_tdscf.response.excitons.results import Outcome, outcome_of
from spamm_tdscf.response.excitons.solution import Solution
from spamm_tdscf.response.orbitals import check_count
from spamm_tdscf.response.region import Region, atom_indices
from spamm_tdscf.response.results import GAUGES
from spamm_tdscf.response.solvers.method import Method
from spamm_tdscf.runtime import ledger
from spamm_tdscf.scf.attributes import RESPONSE_CHANGES
from spamm_tdscf.scf.identity import digests_of
from spamm_tdscf.scf.snapshot import Snapshot, packed_accuracy, stored_accuracy
from spamm_tdscf.scf.state import GroundState
from spamm_tdscf.scf.steps import Step, call_back

log = logging.getLogger("spamm_tdscf")

TOTALS = ("n_builds", "n_iterations", "n_holes")


def checked_sites(mol: Any, sites: object, first: int = 0) -> list[tuple[int, ...]]:
    """Each site's atoms, rising. Messages count from `first`."""
    if isinstance(sites, str | bytes) or not isinstance(sites, Collection) or not len(sites):
        raise InputError(f"sites must be lists of atoms, such as [[0, 1], [2, 3]], not {sites!r}")
    checked = [atom_indices(mol, atoms, "each site") for atoms in sites]
    try:
        fragment_of_atoms(mol, checked, first)
    except InputError as error:
        raise InputError(str(error).replace("fragments", "sites")) from None
    return checked


class Excitons(ResponseCalculation):
    """The exciton Hamiltonian of the `nstates` lowest singlets on each of the `sites`, lists of atoms.

    `mf` is our ground state of the whole system, run first if need be, or a converged PySCF one. Whatever is
    in no site polarises and screens. Results are in atomic units. `hamiltonian` and all that is named `site_`
    go by site and then by state, and the rest by exciton, lowest first. `callback(step)` is called after each
    site and each iteration. Setting `restart` to a `snapshot()` resumes from it.
    """

    hamiltonian: np.ndarray
    hamiltonian_errors: np.ndarray
    errors: np.ndarray
    converged: np.ndarray
    site_shares: np.ndarray
    site_centres: np.ndarray
    site_dipoles: np.ndarray
    transition_charges: np.ndarray
    timings: dict[str, float]
    atoms = None  # as for `TDHF`: the holes lie everywhere

    def __init__(
        self,
        mf: Any,
        sites: Collection[Collection[int]],
        nstates: int = 1,
        tda: bool = False,
        *,
        accuracy: Accuracy | str | None = None,
        frozen_core: bool = False,
        seed: int = 0,
        max_cycle: int | None = None,
        callback: Callable[[Step], object] | None = None,
    ) -> None:
        self.mf, self.sites, self.nstates, self.tda, self.accuracy = mf, sites, nstates, tda, accuracy
        self.frozen_core, self.seed, self.max_cycle, self.callback = frozen_core, seed, max_cycle, callback
        self.restart: Snapshot | None = None
        self._forget()
        self._declare_attributes()
        self._options()

    def kernel(self) -> np.ndarray:
        """Run, and return the excitons' energies in hartree."""
        options = self._options()
        self._check_attributes(RESPONSE_CHANGES)
        with self._on_ground_state(options, self.tda) as ground:
            with ledger.recording() as record, ledger.phase("total"), ledger.phase("response"):
                outcome = self._solve(ground, *options)
            energies, coefficients = np.linalg.eigh(outcome.hamiltonian)
            check_below_penalty(ground, energies)
            self._keep(outcome, energies, coefficients.T)
            self.timings = dict(record.seconds)
            self._warn()
        return self.e

    def transition_dipole(self) -> np.ndarray:
        """(exciton, 3)"""
        dipoles = self._finished().site_dipoles
        return self.coefficients @ dipoles

    def oscillator_strength(self) -> np.ndarray:
        """In the length gauge."""
        return 2 / 3 * np.square(self.transition_dipole()).sum(1) * self.e

    def rotatory_strength(self, gauge: str = "velocity") -> np.ndarray:
        """As `TDHF` gives it, with the sites' own magnetic moments."""
        if not isinstance(gauge, str) or gauge not in GAUGES:
            raise InputError(f"gauge must be one of {', '.join(GAUGES)}, not {gauge!r}")
        gradient, angular = (self.coefficients @ moments for moments in self._finished().site_momenta)
        electric = gradient / self.e[:, None] if gauge == "velocity" else self.transition_dipole()
        return (electric * angular).sum(1) / 2

    def snapshot(self) -> Snapshot:
        """That of a converged calculation holds only its results."""
        results = self._finished()._asdict()
        assert self.thresholds
        notes = {"accuracy": packed_accuracy(self.thresholds), "resonances": "\n".join(self.resonances)}
        return here(self._heading() | self._progress | results | notes)

    def _forget(self) -> None:
        self.e, self.errors, self.site_shares = np.empty((3, 0))
        self.hamiltonian, self.hamiltonian_errors, self.coefficients = np.empty((3, 0, 0))
        self.site_centres, self.site_dipoles = np.empty((2, 0, 3))
        self.transition_charges, self.converged = np.empty((0, 0)), np.empty(0, bool)
        self.resonances: list[str] = []
        self.n_builds = self.n_iterations = self.n_holes = 0
        self.timings = {}
        self.thresholds: Accuracy | None = None  # as they were used
        self._outcome: Outcome | None = None
        self._progress: Snapshot = {}
        self._identity = self._failure = ""

    def _options(self) -> tuple[list[tuple[int, ...]], Region, Method]:
        """Checked."""
        if not isinstance(self.tda, bool | np.bool_):
            raise InputError(f"tda must be True or False, not {self.tda!r}")
        method = Method.checked("preconditioned", "model", self.nstates, self.max_cycle, self.seed)
        mol = self._checked_molecule()
        check_count(mol, method.wanted, mol.nelectron // 2)
        return checked_sites(mol, self.sites), Region.checked(mol, None, self.frozen_core), method

    def _solve(
        self, ground: GroundState, sites: list[tuple[int, ...]], region: Region, method: Method
    ) -> Outcome:
        restart, basis = cast(Any, self.restart), ground.basis
        words = [
            ground.outline,
            str(method.wanted),
            "TDA" if self.tda else "RPA",
            f"{ground.accuracy.epsilon:g}",
        ]
        words += [word for part in (region, *map(Region, sites)) for word in part.outline(basis)]
        identity = " ".join(words) + digests_of(basis, ground.grid_level or 0, *basis.atom_order)
        is_same = restart is not None and snapshots.check(restart, identity)
        self._forget()
        self._identity = identity
        if is_same:
            vars(self).update({name: int(restart[name]) for name in TOTALS})
            if outcome := snapshots.stored_outcome(restart):
                self.thresholds, self.resonances = (
                    stored_accuracy(restart),
                    restart["resonances"].splitlines(),
                )
                return outcome
        solution = Solution(ground, sites, region, method, bool(self.tda), self._has_preset)
        builds = self.n_builds
        if restart is not None:
            snapshots.restore_progress(solution, restart, is_same)
        del restart  # so that a callback can free it
        for done in solution.iterates():
            self.n_iterations, self.n_builds = self.n_iterations + 1, builds + solution.n_builds
            self._report(done, solution)
        vectors = solution.vectors()
        outcome, self.resonances = outcome_of(solution, vectors), resonances(solution, vectors)
        self.n_builds, self.n_holes = builds + solution.n_builds, solution.operator.orbitals.holes.shape[0]
        self.thresholds = solution.operator.ground.accuracy
        if not outcome.converged.all():
            self._failure, self._progress = solution.why_not_converged(), snapshots.pack_progress(solution)
            publish(x for x in self._progress.values() if isinstance(x, SpammMatrix))
        return outcome

    def _heading(self) -> Snapshot:
        return {"kind": snapshots.KIND, "identity": self._identity} | {x: getattr(self, x) for x in TOTALS}

    def _report(self, done: str, solution: Solution) -> None:
        def snapshot(solution: Solution) -> Snapshot:
            return self._heading() | snapshots.pack_progress(solution)

        step = Step("response", self.n_iterations, solution.residual, partial(snapshot, solution))
        log.info(
            "%s", done, extra={"phase": step.phase, "iteration": step.iteration, "residual": step.residual}
        )
        call_back(self.callback, step)

    def _keep(self, outcome: Outcome, energies: np.ndarray, coefficients: np.ndarray) -> None:
        """An exciton's first large coefficient is positive."""
        self._outcome, self.e = outcome, energies
        self.coefficients = np.array([leading_rotation(row[None])[0] * row for row in coefficients])
        vars(self).update({name: x.copy() for name, x in outcome._asdict().items() if name in self._own})

    def _warn(self) -> None:
        for message in self.resonances:
            warnings.warn(f"{message} (all counted from 1)", SpectrumWarning, stacklevel=3)
        if self.e[0] < 0:
            message = (
                f"the lowest exciton is negative ({self.e[0]:.5f} hartree), so the closed-shell reference"
            )
            warnings.warn(f"{message} is not the ground state", SpectrumWarning, stacklevel=3)
        if not self.converged.all():
            message = f"{np.count_nonzero(~self.converged)} of {len(self.e)} excitons have not converged"
            warnings.warn(f"{message}: {self._failure}", ConvergenceWarning, stacklevel=3)

    def _finished(self) -> Outcome:
        if self._outcome is None:
            raise InputError("the excitons have not been computed; call run() first")
        return self._outcome
