"""`Polarizability`: the response to a uniform field, static or oscillating, and so the absorption."""

import hashlib
import logging
import math
import warnings
from collections.abc import Callable, Collection
from functools import partial
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pyscf.data.nist import HARTREE2EV

from spamm_tdscf.accuracy import Accuracy
from spamm_tdscf.basis.order import principal_axes
from spamm_tdscf.errors import ConvergenceWarning, InputError
from spamm_tdscf.fock.dependence_penalty import highest_trusted
from spamm_tdscf.matrix.access.results import published_copy
from spamm_tdscf.response.calculation import ResponseCalculation, whole_number
from spamm_tdscf.response.model.coulomb_model import MODEL_ERROR, Model
from spamm_tdscf.response.model.guess import Guess
from spamm_tdscf.response.operator import Liouvillian
from spamm_tdscf.response.orbitals import Orbitals
from spamm_tdscf.response.progress import SOLVER_SHARE
from spamm_tdscf.response.region import Region
from spamm_tdscf.response.solvers.completeness import require_stability
from spamm_tdscf.response.solvers.damped import snapshot as snapshots
from spamm_tdscf.response.solvers.damped.curve import Curve
from spamm_tdscf.response.solvers.damped.fields import dipole_amplitudes
from spamm_tdscf.response.solvers.damped.grid import nearest, watched_frequencies
from spamm_tdscf.response.solvers.damped.peaks import Peak, record_excitons, strongest_peaks
from spamm_tdscf.response.solvers.damped.solver import FEWEST_VECTORS, MOST_VECTORS, DampedResponse, Tolerance
from spamm_tdscf.response.solvers.damped.surroundings import local_fields
from spamm_tdscf.runtime import ledger
from spamm_tdscf.scf.attributes import RESPONSE_CHANGES, is_set
from spamm_tdscf.scf.identity import digests_of, is_exact, outline
from spamm_tdscf.scf.snapshot import Snapshot
from spamm_tdscf.scf.steps import Step, call_back

log = logging.getLogger("spamm_tdscf")

MAX_CYCLE = 500
STATIC_ERROR = 3  # times epsilon; the absorption's is the square root of epsilon
LOCATED = 100  # times the allowed error; a pole that leaves more may be there only in a poor subspace
MOST_WATCHED = 20_000  # frequencies, each with a solution and a residual over the subspace


class Polarizability(ResponseCalculation):
    """`alpha`, complex, (frequency, 3, 3), at each of the `frequencies` + i `damping`, all in hartree.

    Its imaginary part is positive where light is absorbed. `errors` estimates how far each mean of the
    diagonal is off, and `converged` says whether that keeps the accuracy's promise. With `n_peaks`, `peaks`
    holds that many of the strongest. The subspace never has more than `max_vectors`, which bounds the memory.
    `mf` and the other arguments are as for `TDHF`.
    """

    def __init__(
        self,
        mf: Any,
        frequencies: ArrayLike = (0.0,),
        damping: float = 0.0,
        *,
        accuracy: Accuracy | str | None = None,
        atoms: Collection[int] | None = None,
        frozen_core: bool = False,
        edge: str | None = None,
        n_peaks: int = 0,
        max_cycle: int = MAX_CYCLE,
        max_vectors: int = MOST_VECTORS,
        callback: Callable[[Step], object] | None = None,
    ) -> None:
        self.mf, self.frequencies, self.damping, self.accuracy = mf, frequencies, damping, accuracy
        self.atoms, self.frozen_core, self.n_peaks = atoms, frozen_core, n_peaks
        self.edge = edge
        self.max_cycle, self.max_vectors, self.callback = max_cycle, max_vectors, callback
        self.restart: Snapshot | None = None
        self._forget()
        self._declare_attributes()
        self._checked()

    def _forget(self) -> None:
        self.alpha, self.errors, self.converged = np.empty((0, 3, 3), complex), np.empty(0), np.empty(0, bool)
        self.n_builds = self.n_iterations = self.n_holes = 0
        self.peaks: list[Peak] = []
        self.timings: dict[str, float] = {}
        self.thresholds: Accuracy | None = None  # as they were used
        self._snapshot: Callable[[], Snapshot] | None = None

    def kernel(self) -> np.ndarray:
        """Run, and return `alpha`."""
        asked, curve, region = self._checked()
        self._check_attributes(RESPONSE_CHANGES)
        self._forget()
        limits = self.n_peaks, self.max_cycle, self.max_vectors
        with self._on_ground_state(curve.z.tolist(), region, limits) as ground:
            axes, epsilon = principal_axes(ground.basis.coordinates), ground.accuracy.epsilon
            tolerance = Tolerance(math.sqrt(epsilon), STATIC_ERROR * epsilon)
            with ledger.recording() as record, ledger.phase("total"), ledger.phase("response"):
                orbitals = Orbitals(ground, region)
                if abs(asked).max() > (limit := highest_trusted(ground.terms) + orbitals.depth):
                    raise InputError(
                        f"in a nearly dependent basis, frequencies must lie below {limit:g} hartree"
                    )
                self._solve(orbitals, axes, curve, tolerance)
        self.timings, self.thresholds = dict(record.seconds), ground.accuracy
        self.n_holes = orbitals.holes.shape[0]
        self.alpha = axes.T @ curve.at(asked + 1j * self.damping) @ axes
        self.peaks = strongest_peaks(curve, ground.basis, self.n_peaks)
        self._judge(curve, nearest(curve.z.real, asked), tolerance)
        return self.alpha

    def snapshot(self) -> Snapshot:
        if self._snapshot is None:
            raise InputError("the polarizability has not been computed; call run() first")
        return self._snapshot()

    def _is_harmless(self, name: str, value: Any) -> bool:
        return value is self.mf or not is_set(value)

    def _checked(self) -> tuple[np.ndarray, Curve, Region]:
        """The frequencies, an empty curve that covers them, and the region."""
        mol = self._checked_molecule()
        if mol.nao <= mol.nelectron // 2:
            raise InputError("the basis has no virtual orbital, so nothing can respond to a field")
        asked = _real_numbers(self.frequencies)
        if not (isinstance(self.damping, Real) and 0 <= float(self.damping) < math.inf):
            raise InputError(f"damping must be zero or a positive number of hartree, not {self.damping!r}")
        for name, least in (("n_peaks", 0), ("max_cycle", 1), ("max_vectors", FEWEST_VECTORS)):
            whole_number(name, getattr(self, name), least)
        if self.n_peaks and not self.damping:
            raise InputError("n_peaks needs a damping: without one there is no absorption")
        if len(watched := watched_frequencies(asked, float(self.damping))) > MOST_WATCHED:
            raise InputError(
                f"that needs {len(watched):,} separate frequencies, and the limit is {MOST_WATCHED:,}; "
                "take a larger damping or a narrower window"
            )
        region = Region.checked(mol, self.atoms, self.frozen_core, self.edge)
        return asked, Curve(watched + 1j * self.damping, 3), region

    def _solve(self, own: Orbitals, axes: np.ndarray, curve: Curve, tolerance: Tolerance) -> None:
        identity = self._identity(own, curve)
        if stored := self._resumable(identity):
            snapshots.restore_curve(curve, stored)
            self.n_builds, self.n_iterations = int(stored["n_builds"]), int(stored["n_iterations"])
            if "vectors" not in stored:
                self._snapshot = published_copy(self._packed(identity, curve))
                return
        orbitals = Orbitals(own.ground, own.region.freed, own) if own.lacks_surroundings else own
        operator = Liouvillian(orbitals, singlet=True, tamm_dancoff=False)
        operator.n_builds, model = self.n_builds, Model(operator)
        guess = Guess(model, shift=float(stored["level"]) - MODEL_ERROR if stored else None)
        shift, fields = guess.shift, dipole_amplitudes(orbitals, axes)
        # The fields alone would miss an instability of any symmetry but their own. Core holes have none.
        if not (stored or own.region.edge):
            require_stability(operator, guess.noise, model.preconditioner(shift))
        if own.lacks_surroundings:
            fields = local_fields(operator, model, own.holes, fields, tolerance)
        solver = DampedResponse(operator, model, fields, curve, tolerance, shift, int(self.max_vectors))
        solver.before_closing = partial(record_excitons, solver, count=self.n_peaks)
        if stored:
            snapshots.restore_space(solver, stored)
        del stored

        def unfinished() -> Snapshot:
            return (
                self._packed(identity, curve) | {"level": shift + MODEL_ERROR} | snapshots.pack_space(solver)
            )

        for _ in islice(solver.run(), self.max_cycle):
            self.n_iterations, self.n_builds = self.n_iterations + 1, operator.n_builds
            self._report(curve, unfinished)
        if len(solver.space):
            solver.before_closing(curve.open)
        del solver.before_closing  # a cycle, which would keep the subspace alive
        self._snapshot = published_copy(
            self._packed(identity, curve) if curve.excess.max() <= 1 else unfinished()
        )

    def _identity(self, orbitals: Orbitals, curve: Curve) -> str:
        ground, grid = orbitals.ground, hashlib.sha256(np.round(curve.z, 10).tobytes()).hexdigest()[:32]
        words = [ground.outline, "spectrum", grid, str(self.n_peaks), f"{ground.accuracy.epsilon:g}"]
        words += orbitals.region.outline(ground.basis)
        return " ".join(words) + digests_of(ground.basis, ground.grid_level or 0)

    def _resumable(self, identity: str) -> dict[str, Any]:
        if self.restart is None:
            return {}
        if not isinstance(self.restart, dict) or "pieces" not in self.restart:
            raise InputError("restart must be the snapshot() of a Polarizability")
        theirs = str(self.restart["identity"])
        if outline(theirs) != outline(identity) or not is_exact(theirs, identity):
            raise InputError("the restart data are of another molecule, model, region, window or damping")
        return self.restart

    def _packed(self, identity: str, curve: Curve) -> Snapshot:
        counts: Snapshot = {"n_builds": self.n_builds, "n_iterations": self.n_iterations}
        return {"identity": identity, **counts, **snapshots.pack_curve(curve)}

    def _report(self, curve: Curve, snapshot: Callable[[], Snapshot]) -> None:
        step = Step("spectrum", self.n_iterations, float(curve.excess.max()), snapshot)
        log.info(
            "spectrum iteration %d, %.0f%% converged, largest error %.2g of what is allowed",
            *(step.iteration, math.floor(100 * np.mean(curve.excess <= 1)), step.residual),
            extra={"phase": step.phase, "iteration": step.iteration, "residual": step.residual},
        )
        call_back(self.callback, step)

    def _judge(self, curve: Curve, points: np.ndarray, tolerance: Tolerance) -> None:
        """Set `errors` and `converged`, and warn. Next to a pole, only the absorption's tolerance holds."""
        dynamic = Tolerance(tolerance.absorption, tolerance.absorption).of(curve)
        bearable = (1 - SOLVER_SHARE) * np.where(curve.z.real[:, None] > 0, dynamic, tolerance.of(curve))
        genuine = curve.excess < LOCATED
        noisy = (((curve.noise / bearable).max(1) > 1) & genuine)[points]
        unsettled = ~(curve.excess <= 1)[points] & ~noisy
        self.errors, self.converged = (curve.errors + curve.noise).mean(1)[points], ~(unsettled | noisy)
        if unsettled.any():
            message = (
                f"the polarizability has not converged in {self.n_iterations} iterations "
                f"{_span(curve.z.real[points[unsettled]])}; its error may be "
                f"{curve.excess.max():.2g} times what is allowed. More iterations or memory, a larger "
                "damping, a narrower window or a tighter accuracy help"
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        if noisy.any():
            where = curve.z.real[points[noisy]]
            pole = min((w for piece in curve.pieces for w in piece.omega), key=lambda w: abs(w - where[0]))
            message = (
                f"the polarizability {_span(where)} is on or too close to a pole, the excitation at "
                f"{pole:.6f} hartree ({pole * HARTREE2EV:.3f} eV), where it diverges without damping, "
                f"so it is flagged as not converged. Take {'a larger' if self.damping else 'a'} damping, "
                "another frequency or a tighter accuracy"
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=3)


def _real_numbers(frequencies: ArrayLike) -> np.ndarray:
    problem = InputError(f"frequencies must be one or more real numbers of hartree, not {frequencies!r}")
    try:
        values = np.atleast_1d(frequencies)
    except ValueError:  # ragged
        raise problem from None
    if values.ndim != 1 or not values.size or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise problem
    return values.astype(float)


def _span(omega: np.ndarray) -> str:
    low, high = (f"{value * HARTREE2EV:.3f}" for value in (omega.min(), omega.max()))
    return f"at {low} eV" if low == high else f"between {low} and {high} eV"
