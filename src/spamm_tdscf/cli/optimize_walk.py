"""An optimisation's way from the given geometry to a minimum, with each step on the disk."""

import hashlib
import logging
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
from pyscf.data.nist import BOHR, HARTREE2EV

from spamm_tdscf.checkpoint.moving import MovingCheckpoint
from spamm_tdscf.cli import roots, stages
from spamm_tdscf.cli.optimize_request import OptimizeRequest
from spamm_tdscf.errors import ConvergenceError, InputWarning, InstabilityError
from spamm_tdscf.optimization.following import check_gap, follow
from spamm_tdscf.optimization.optimiser import LARGEST_FORCE, Optimiser
from spamm_tdscf.optimization.steps import DECIMALS, FORCE, Step, StepFile, write_geometry
from spamm_tdscf.optimization.surface import moved, start_again
from spamm_tdscf.response import TDHF
from spamm_tdscf.runtime import ranks
from spamm_tdscf.runtime.ranks import Team

_log = logging.getLogger("spamm_tdscf")

SAME_PLACE = 1e-6  # angstrom
UNRELAXED = 5 * LARGEST_FORCE  # such a force on the ground state may shift the absorption by 0.01 eV
NOISE_PER_ATOM = 0.1  # of tau_mtx, in the ground state's energy


class Walk:
    """`td` and its ground state go along. Only rank 0 of the `team` has the files and the optimiser."""

    def __init__(self, request: OptimizeRequest, td: TDHF, moving: np.ndarray, team: Team) -> None:
        self.request, self.td, self.mf, self.moving, self.team = request, td, td.mf, moving, team
        mol = self._start = td.mf.mol
        self._file = StepFile(request.steps_file, mol.elements, mol.charge, self._identity())
        self._is_free = len(moving) == mol.natm and not self.mf.environment.point_charges
        self._solvent = self.mf.environment.solvent
        self._saved = self._checkpoint()  # another calculation's is refused before anything is written
        self.steps: list[Step] = team.on_first(self._file.read)
        self.root, self.converged = request.state - 1, False

    def run(self) -> None:
        """Ends with the ground state and the roots of the last step."""
        known, positions = len(self.steps), self._start.atom_coords()
        if known:
            _log.info("%s: resuming after step %d", self._file.path, known - 1, extra={"phase": "optimize"})
            positions = self.team.on_first(self._replay)
            self._return_to_last(with_roots=positions is None or known > self.request.max_steps)
        else:
            self.team.on_first(partial(self._begin, positions))
        while positions is not None and len(self.steps) <= self.request.max_steps:
            self.steps.append(self._evaluated(positions))
            positions = self.team.on_first(self._stepped)
        self.converged = positions is None
        self.team.on_first(partial(self._write, self.converged))
        if not self.request.state:
            self._solve_roots(self._saved)

    def _evaluated(self, positions: np.ndarray) -> Step:
        number, mf, td = len(self.steps), self.mf, self.td
        positions = (positions * BOHR).round(DECIMALS) / BOHR  # as on the disk, for the checkpoint's sake
        self._solve_ground(positions)
        if not self.request.state:
            return Step(positions * BOHR, FORCE * mf.gradient(), mf.e_tot * HARTREE2EV, 0.0, 0, 1.0, 0.0)
        overlap = self._follow()
        absorption = self.steps[0].absorption if number else float(td.e[self.root]) * HARTREE2EV
        if not number:
            self._warn_if_unrelaxed()
            if self._catch_up():
                self._solve_ground(positions)
                overlap = self._follow()
        check_gap(td, self.root, number)
        total, omega = (float(x[self.root]) * HARTREE2EV for x in (td.e_tot, td.e))
        return Step(
            positions * BOHR, FORCE * td.gradient(self.root), total, omega, self.root + 1, overlap, absorption
        )

    def _return_to_last(self, with_roots: bool) -> None:
        """The state is followed from the last step's vector, which the file does not have."""
        last = self.steps[-1]
        if self.request.state:
            self._catch_up()
            self.root, self.td.nstates = last.state - 1, max(self.td.nstates, *(s.state for s in self.steps))
            self._solve_ground(last.positions / BOHR, is_revisited=True)
            self._follow()
        elif with_roots:
            self._solve_ground(last.positions / BOHR, is_revisited=True)

    def _catch_up(self) -> bool:
        """A relaxing state lives long enough for all of the solvent to follow it."""
        if self._solvent:
            self.mf.solvent = self._solvent._replace(eps_optical=self._solvent.eps)
        return bool(self._solvent)

    def _solve_ground(self, positions: np.ndarray, is_revisited: bool = False) -> None:
        start_again(self.mf, self.td, moved(self._start, positions))
        with ranks.using(self.mf._team()):
            self._saved = self._checkpoint()
            if self._saved and is_revisited and not self._saved.is_current:
                self._saved = None  # it may hold a part of the next step
            stages.ground_state(self.mf, self._saved)
        self.mf.callback = None

    def _solve_roots(self, checkpoint: MovingCheckpoint | None) -> None:
        with ranks.using(self.mf._team()):
            roots.solve(self.td, checkpoint)

    def _follow(self) -> float:
        number, unused = len(self.steps), [self._saved]
        try:  # the checkpoint is for the number of roots that the step begins with
            self.root, overlap = follow(
                self.td, self.root, number, lambda: self._solve_roots(unused.pop() if unused else None)
            )
        except InstabilityError as error:
            raise InstabilityError(
                f"the gap has closed in step {number}: {error}" if number else error
            ) from None
        if not self.td.converged[self.root]:
            cause = self.td._failure or "try a larger --max-cycle"
            raise ConvergenceError(f"state {self.root + 1} has not converged in step {number}; {cause}")
        return overlap

    def _warn_if_unrelaxed(self) -> None:
        if (force := np.linalg.norm(self.mf.gradient()[self.moving], axis=1).max()) > UNRELAXED:
            warnings.warn(
                f"the given geometry is no minimum of the ground state, which has forces up to {force:.1e} "
                "hartree/bohr there. For the true Stokes shift, optimize without --state first",
                InputWarning,
                stacklevel=2,
            )

    def _begin(self, positions: np.ndarray) -> None:
        self._optimiser = Optimiser(self._start.elements, positions, self.moving, self._is_free)

    def _stepped(self) -> np.ndarray | None:
        step, number = self.steps[-1], len(self.steps) - 1
        self._write(converged=False)
        force, state = np.linalg.norm(step.gradient[self.moving], axis=1).max(), ""
        if step.state:
            state = f"; state {step.state} at {step.excitation:.4f} eV, overlap {step.overlap:.2f}"
        message = "step %d: %.6f hartree, largest force %.1e%s"
        _log.info(message, number, step.energy / HARTREE2EV, force, state, extra={"phase": "optimize"})
        return self._after(step)

    def _after(self, step: Step) -> np.ndarray | None:
        accuracy = self.mf._thresholds(1.0)
        noise = NOISE_PER_ATOM * accuracy.tau_mtx * len(step.positions)
        noise += accuracy.epsilon * abs(step.excitation) / HARTREE2EV
        return self._optimiser.step(step.energy / HARTREE2EV, step.gradient, noise)

    def _replay(self) -> np.ndarray | None:
        """The optimiser learns the stored steps again. Where it would have gone elsewhere, it restarts."""
        positions: np.ndarray | None = self._start.atom_coords()
        self._begin(self._start.atom_coords())
        for step in self.steps:
            if positions is None or abs(positions * BOHR - step.positions).max() > SAME_PLACE:
                self._begin(step.positions / BOHR)
            positions = self._after(step)
        return positions

    def _write(self, converged: bool) -> None:
        mol, number = self._start, len(self.steps) - 1
        self._file.write(self.steps, converged)
        note = f"relaxed in {number} steps" if converged else f"not yet relaxed after step {number}"
        write_geometry(self.request.output, mol.elements, mol.charge, self.steps[-1].positions, note)

    def _checkpoint(self) -> MovingCheckpoint | None:
        request, mf = replace(self.request, nstates=self.td.nstates), self.mf
        return (
            MovingCheckpoint(request.checkpoint, mf.mol, request, mf.environment)
            if request.checkpoint
            else None
        )

    def _identity(self) -> str:
        """All that the energies depend on."""
        request, mol = self.request, self._start
        excited = (request.state, request.triplet, request.tda, self.td.atoms) if request.state else ()
        geometry = mol.elements, (mol.atom_coords().round(7) + 0.0).tolist(), mol.charge, self.moving.tolist()
        basis = mol._basis, mol._ecp, mol.cart, [label for label, _ in mol._atom]
        method = self.mf._label().lower(), request.thresholds(), self.mf.environment.record()
        return "x" + hashlib.sha256(repr((excited, geometry, basis, method)).encode()).hexdigest()[:24]
