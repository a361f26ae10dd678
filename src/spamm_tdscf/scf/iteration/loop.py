"""The self-consistent field iteration."""

import logging
import math
from collections.abc import Callable

import numpy as np

from spamm_tdscf.errors import ConvergenceError
from spamm_tdscf.matrix import NoGapError, SpammMatrix, Spectrum, combine, purify, spectral_bounds
from spamm_tdscf.scf.guess import atomic_densities
from spamm_tdscf.scf.hamiltonian import Build, Hamiltonian
from spamm_tdscf.scf.iteration.damping import Damping
from spamm_tdscf.scf.iteration.diis import Diis
from spamm_tdscf.scf.iteration.occupation import LEVEL_SHIFT, LOOSEST_LEAF, Occupation, disordered, precision
from spamm_tdscf.scf.iteration.progress import Progress, Solution

log = logging.getLogger("spamm_tdscf")

LOOSEST_EXCHANGE = 1e-5  # in the first stage; a looser one saves little, and its noise ends it sooner
NOISIEST = 1e-3  # of the first stage; more would spoil the history that DIIS takes into the next
STAGE = 100.0  # each stage tightens the thresholds by this factor, and starts with a fresh build
SHORTEST_STAGE = 3  # a stage that would end this near the final thresholds is not worth its fresh build
ROTATION_GAIN = 4  # a rotation lowers the residual about this many times
RETRY, LEAST_SLACK = 10, 0.01  # a stall at the final thresholds tightens them by this factor, down to that
FALLING = 0.8  # a residual above this share of the lowest so far is no progress
PATIENCE = 4  # cycles without progress, after which the iteration has stalled
NEARLY_THERE = 10  # a stall within this many tolerances is noise
DAMPED = 1e-3  # after a stall the energy must fall, until the residual is below this
SWING = 0.3  # a change of this norm in one leaf of the density is far from small
LARGEST_SHIFT, SMALLEST_SHIFT = 1.0, 0.1  # hartree; a larger one freezes the density, a smaller is dropped
SHIFT_RELIEF = 4  # more than the doubling after a swing, so that the same shifts are not tried in a circle
MOST_INVERSIONS = 2  # self-consistent states with the wrong orbitals occupied; more show that there is no gap


def _loosest(hamiltonian: Hamiltonian) -> float:
    exchange = LOOSEST_EXCHANGE * hamiltonian.conditioning / hamiltonian.accuracy.loosest_tau_2e
    return max(min(exchange, LOOSEST_LEAF / hamiltonian.tau, NOISIEST / hamiltonian.noise(1.0)), 1.0)


def first_guess(hamiltonian: Hamiltonian) -> Progress:
    slack = _loosest(hamiltonian)
    fock, tau = hamiltonian.guess(atomic_densities(hamiltonian.basis), slack), hamiltonian.tau * slack
    fock = fock.astype(precision(*spectral_bounds(fock), tau))
    try:
        return Progress(*purify(fock, hamiltonian.occupied, tau), slack, atomic_fock=fock)
    except NoGapError:
        log.info("the atomic guess has no gap, so its symmetry is broken", extra={"phase": "scf"})
        return Progress(*purify(disordered(fock), hamiltonian.occupied, tau), slack)


def refined(hamiltonian: Hamiltonian, earlier: Progress) -> Progress:
    """A start from a density that was found at other thresholds, and is no projector at these."""
    one = SpammMatrix.identity(hamiltonian.basis.size)
    holes = combine([1.0, -1.0], [one, earlier.density], dtype=np.float64)
    density = purify(holes, hamiltonian.occupied, hamiltonian.tau).density
    slack = min(
        max(earlier.residual / hamiltonian.accuracy.scf_tolerance / STAGE, 1.0), _loosest(hamiltonian)
    )
    return Progress(density, earlier.spectrum, slack, iteration=earlier.iteration, diis=earlier.diis)


class _Watch:
    """Counts the cycles since the residual last fell, and how far the density has jumped in them."""

    def __init__(self) -> None:
        self.lowest, self.stalled, self.jump = math.inf, 0, 0.0

    def note(self, residual: float, jump: float) -> None:
        if residual < FALLING * self.lowest:
            self.lowest, self.stalled, self.jump = residual, 0, 0.0
        else:
            self.stalled, self.jump = self.stalled + 1, max(self.jump, jump)


def iterate(
    hamiltonian: Hamiltonian, now: Progress, max_cycle: int, report: Callable[[Progress], None]
) -> Solution:
    """Up to `max_cycle` more cycles. The last is at the final thresholds, so that it has an energy."""
    build: Build | None = None
    tolerance, end = hamiltonian.accuracy.scf_tolerance, now.iteration + max_cycle
    watch, damping, has_stalled, inversions = _Watch(), Damping(), False, 0
    occupation = Occupation(hamiltonian)
    while True:
        now.iteration += 1
        if now.iteration == end and now.slack > 1:
            now.slack, build = 1.0, None
        if build:
            build = hamiltonian.update(build, now.density, now.slack)
        else:
            now.diis.interrupt()
            damping.forget()
            build = hamiltonian.build(now.density, now.slack)
        error, slack = occupation.commutator(build.fock, now), now.slack
        now.residual = error.max_abs()
        if not math.isfinite(now.residual):
            raise ConvergenceError("the Fock matrix has come to hold NaN or infinity")
        fock = now.diis.extrapolate(build.fock, error)
        watch.note(now.residual, build.jump)

        if now.residual < tolerance and slack <= 1:
            if solution := _finish(occupation, build, fock, now):
                report(now)
                return solution
            if (inversions := inversions + 1) > MOST_INVERSIONS:
                raise NoGapError(
                    "there is no gap: in each self-consistent state found, an empty orbital lies below an "
                    "occupied one"
                )
            now.diis, watch = Diis(), _Watch()
        elif now.iteration < end:
            gain = ROTATION_GAIN if occupation.will_rotate(now) else 1
            if slack > 1 and now.residual < gain * hamiltonian.noise(slack):
                now.slack, watch = _tighter(slack), _Watch()
            elif watch.stalled > PATIENCE:
                _remedy(now, watch, tolerance)
                occupation.may_rotate = False  # orbitals that creep far leave its preconditioner behind
                fock, watch, has_stalled = fock if now.diis.focks else build.fock, _Watch(), True
            if has_stalled and now.residual > DAMPED:
                fock = damping.retreat(build.density, build.fock) or fock
            else:
                damping.forget()
            build = build if now.slack == slack else None
            occupation.advance(fock, now)
        del fock
        now.atomic_fock = None
        report(now)
        if now.iteration == end:
            assert build
            spectrum = now.spectrum or Spectrum(*[math.nan] * 4)
            return Solution(build.fock, build.density, spectrum, build.energy, False, end, now.residual)


def _tighter(slack: float) -> float:
    if slack > 1:
        return slack / STAGE if slack > SHORTEST_STAGE * STAGE else 1.0
    return max(slack / RETRY, LEAST_SLACK)


def _remedy(now: Progress, watch: _Watch, tolerance: float) -> None:
    """A level shift damps a density that swings, but slows one that creeps; that may also be noise."""
    if watch.jump > SWING:
        now.shift, now.diis = min(2 * now.shift or LEVEL_SHIFT, LARGEST_SHIFT), Diis()
    elif now.slack > 1 or (
        watch.lowest < NEARLY_THERE * tolerance and now.slack > LEAST_SLACK and not now.shift
    ):
        now.slack, now.diis = _tighter(now.slack), Diis()  # its latest differences are mostly noise
    else:
        now.shift, now.diis = now.shift / SHIFT_RELIEF if now.shift > SMALLEST_SHIFT else 0.0, Diis()
    message = "stalled; going on with a level shift of %g hartree, at %g times the thresholds"
    log.info(message, now.shift, now.slack, extra={"phase": "scf"})


def _finish(occupation: Occupation, build: Build, fock: SpammMatrix, now: Progress) -> Solution | None:
    """Occupy once more, unshifted. None if other orbitals are then the lowest: [F, P] cannot see that."""
    if not occupation.confirm(fock, now):
        return None
    assert now.spectrum
    energy = build.energy + 2 * (now.density - build.density).dot(build.fock)
    return Solution(fock, now.density, now.spectrum, energy, True, now.iteration, now.residual)
