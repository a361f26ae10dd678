"""The self-consistent field iteration."""

import logging
import math
from collections.abc import Callable

import numpy as np

from spamm_tdscf.errors import ConvergenceError
from spamm_tdscf.matrix import NoGapError, SpammMatrix, Spectrum, combine, purify, spectral_bounds
from spamm_tdscf.scf.guess import atomic_densities
from spamm_tdscf.scf.hamiltonian import Build, Hamiltonian
from spamm_tdscf.scf.iteration.diis import Diis
from spamm_tdscf.scf.iteration.mixture import FAR
from spamm_tdscf.scf.iteration.occupation import LOOSEST_LEAF, Occupation, disordered, precision
from spamm_tdscf.scf.iteration.progress import Progress, Solution
from spamm_tdscf.scf.iteration.stepper import Stepper

log = logging.getLogger("spamm_tdscf")

LOOSEST_EXCHANGE = 1e-5  # in the first stage; a looser one saves little, and its noise ends it sooner
NOISIEST = 1e-3  # of the first stage; more would spoil the history that DIIS takes into the next
STAGE = 100.0  # each stage tightens the thresholds by this factor, and starts with a fresh build
SHORTEST_STAGE = 3  # a stage that would end this near the final thresholds is not worth its fresh build
ROTATION_GAIN = 4  # a rotation lowers the residual about this many times
RETRY, LEAST_SLACK = 10, 0.01  # a stall at the final thresholds tightens them by this factor, down to that
FALLING = 0.8  # a residual above this share of the lowest so far is no progress
PATIENCE = 4  # cycles without progress, after which the iteration has stalled; twice that while far off
NEARLY_THERE = 10  # a stall within this many tolerances is noise
MOST_INVERSIONS = 2  # self-consistent states with the wrong orbitals occupied; more show that there is no gap


def _loosest(hamiltonian: Hamiltonian) -> float:
    exchange = LOOSEST_EXCHANGE * hamiltonian.conditioning / hamiltonian.accuracy.loosest_tau_2e
    return max(min(exchange, LOOSEST_LEAF / hamiltonian.tau, NOISIEST / hamiltonian.noise(1.0)), 1.0)


def first_guess(hamiltonian: Hamiltonian) -> Progress:
    log.info("making the first density from those of the atoms", extra={"phase": "setup"})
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
    """Counts the cycles since the residual last fell."""

    def __init__(self) -> None:
        self.lowest, self._idle, self._before_rebuild = math.inf, 0, math.inf

    def allow_for_rebuild(self) -> None:
        """A fresh build may raise the residual. A density that only swings would earn one again and again."""
        if self.lowest < FALLING * self._before_rebuild:
            self.lowest, self._idle, self._before_rebuild = math.inf, 0, self.lowest

    def has_stalled(self, residual: float) -> bool:
        if residual < FALLING * self.lowest:
            self.lowest, self._idle = residual, 0
        else:
            self._idle += 1
        return self._idle > (2 * PATIENCE if self.lowest > FAR else PATIENCE)


def solved(
    hamiltonian: Hamiltonian,
    start: Progress,
    max_cycle: int,
    report: Callable[[Progress], None] = lambda now: None,
) -> Solution:
    """Its matrices are as they are kept, and the Hamiltonian has let go of its workspace."""
    solution = iterate(hamiltonian, start, max_cycle, report)
    hamiltonian.release()
    tau = hamiltonian.accuracy.tau_mtx
    fock, density = (m.filter(tau).astype(float) for m in (solution.fock, solution.density))
    return solution._replace(fock=fock, density=density)


def iterate(
    hamiltonian: Hamiltonian, now: Progress, max_cycle: int, report: Callable[[Progress], None]
) -> Solution:
    """Up to `max_cycle` more cycles. The last is at the final thresholds, so that it has an energy."""
    build: Build | None = None
    tolerance, end = hamiltonian.accuracy.scf_tolerance, now.iteration + max_cycle
    watch, stepper, inversions = _Watch(), Stepper(hamiltonian), 0
    while True:
        now.iteration += 1
        if now.iteration == end and now.slack > 1:
            now.slack, build = 1.0, None
        if build:
            build = hamiltonian.update(build, now.density, now.slack)
        if build is None or (now.iteration == end and hamiltonian.has_drifted(build)):
            stepper.interrupt(now)
            build = hamiltonian.build(now.density, now.slack)
        error, slack = stepper.occupation.commutator(build.fock, now), now.slack
        now.residual = error.max_abs()
        if not math.isfinite(now.residual):
            raise ConvergenceError("the Fock matrix has come to hold NaN or infinity")
        fock, stalled = stepper.best_fock(build, error, now), watch.has_stalled(now.residual)
        # A fresh build pays once the density has nearly come to rest.
        stale = slack <= 1 and now.residual < STAGE * tolerance and hamiltonian.has_drifted(build)

        if now.residual < tolerance and slack <= 1 and not stale:
            if solution := _finish(stepper.occupation, build, fock, now):
                report(now)
                return solution
            if (inversions := inversions + 1) > MOST_INVERSIONS:
                raise NoGapError(
                    "there is no gap: in each self-consistent state found, an empty orbital lies below an "
                    "occupied one"
                )
            now.diis, now.shift, watch, stepper = Diis(), 0.0, _Watch(), Stepper(hamiltonian)
        elif now.iteration < end:
            gain = ROTATION_GAIN if stepper.occupation.will_rotate(now) else 1
            if slack > 1 and now.residual < gain * hamiltonian.noise(slack):
                now.slack = _tighter(slack)
            elif stalled:
                _remedy(stepper, now, watch.lowest / tolerance)
                fock, watch = fock if now.diis.focks else build.fock, _Watch()
            stepper.advance(build, fock, error, now)
            if now.slack != slack:
                build, watch = None, _Watch()
            elif stale:
                build = None
                watch.allow_for_rebuild()
        del fock, error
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


def _remedy(stepper: Stepper, now: Progress, distance: float) -> None:
    """For a stall at `distance` times the tolerance. The cheaper remedies come first."""
    has_rotated = stepper.occupation.stop_rotating()
    noisy = distance < NEARLY_THERE * max(now.slack, 1) and now.slack > LEAST_SLACK
    if now.descending and now.slack <= 1:
        if distance < STAGE:  # a descent would follow a nearly level valley to its end
            stepper.extrapolate(now)
    elif noisy or now.descending:
        now.slack, now.diis = _tighter(now.slack), Diis()  # its latest differences are mostly noise
        log.info("stalled; going on at %g times the thresholds", now.slack, extra={"phase": "scf"})
    elif has_rotated:
        log.info("stalled; going on by purification", extra={"phase": "scf"})
    else:
        stepper.descend(now)


def _finish(occupation: Occupation, build: Build, fock: SpammMatrix, now: Progress) -> Solution | None:
    """Occupy once more, unshifted. None if other orbitals are then the lowest: [F, P] cannot see that."""
    if not occupation.confirm(fock, now):
        return None
    assert now.spectrum
    energy = build.energy + 2 * (now.density - build.density).dot(build.fock)
    return Solution(fock, now.density, now.spectrum, energy, True, now.iteration, now.residual)
