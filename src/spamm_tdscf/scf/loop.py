"""The self-consistent field iteration."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spamm_tdscf.errors import ConvergenceError
from spamm_tdscf.kernels.arrays import LEAF
from spamm_tdscf.matrix import NoGapError, SpammMatrix, Spectrum, combine, products, purify, spectral_bounds
from spamm_tdscf.matrix.purify import Projection
from spamm_tdscf.matrix.spamm import CULLING
from spamm_tdscf.scf.damping import Damping
from spamm_tdscf.scf.diis import Diis
from spamm_tdscf.scf.guess import atomic_densities
from spamm_tdscf.scf.hamiltonian import Build, Hamiltonian

log = logging.getLogger("spamm_tdscf")

LOOSEST_EXCHANGE, LOOSEST_LEAF = 1e-5, 3e-4  # the thresholds of the first stage
STAGE = 100.0  # each stage tightens them by this factor, and starts with a fresh build
LEAST_SLACK = 0.01
NOISE_SHARE = 0.02  # of the residual, for the threshold of the next density
PATIENCE = 4  # cycles without a new lowest residual
DAMPED = 1e-3  # after a stall the energy must fall, until the residual is below this
SWING = 0.3  # a change of this norm in one leaf of the density is far from small
LEVEL_SHIFT, LARGEST_SHIFT = 0.25, 1.0


@dataclass
class Progress:
    """All that the iteration needs to go on: `density` is the next to be built, at `slack`."""

    density: SpammMatrix
    spectrum: Spectrum | None
    slack: float
    shift: float = 0.0
    iteration: int = 0
    residual: float = math.inf
    diis: Diis = field(default_factory=Diis)


class Solution(NamedTuple):
    fock: SpammMatrix
    density: SpammMatrix
    spectrum: Spectrum
    energy: float
    converged: bool
    iterations: int
    residual: float


def _loosest(hamiltonian: Hamiltonian) -> float:
    exchange = LOOSEST_EXCHANGE * hamiltonian.conditioning / hamiltonian.accuracy.tau_2e
    return max(min(exchange, LOOSEST_LEAF / hamiltonian.tau), 1.0)


def first_guess(hamiltonian: Hamiltonian) -> Progress:
    slack = _loosest(hamiltonian)
    fock, tau = hamiltonian.guess(atomic_densities(hamiltonian.basis), slack), hamiltonian.tau * slack
    fock = fock.astype(_precision(*spectral_bounds(fock), tau))
    try:
        density, spectrum, _ = purify(fock, hamiltonian.occupied, tau)
    except NoGapError:
        log.info("the atomic guess has no gap, so its symmetry is broken", extra={"phase": "scf"})
        density, spectrum, _ = purify(fock + _disorder(fock.shape[0]), hamiltonian.occupied, tau)
    return Progress(density, spectrum, slack)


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
        if residual < 0.8 * self.lowest:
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
        fock, slack = _extrapolate(build, now, hamiltonian.tau * now.slack), now.slack
        watch.note(now.residual, build.jump)

        if now.residual < tolerance and slack <= 1:
            if solution := _finish(hamiltonian, build, fock, now):
                report(now)
                return solution
            if (inversions := inversions + 1) > 2:
                raise NoGapError(
                    "there is no gap: in each self-consistent state found, an empty orbital lies below an "
                    "occupied one"
                )
            now.diis, watch = Diis(), _Watch()
        elif now.iteration < end:
            if slack > 1 and now.residual < 5 * hamiltonian.tau * slack:
                now.slack, watch = _tighter(slack), _Watch()
            elif watch.stalled > PATIENCE:
                _remedy(now, watch, tolerance)
                fock, watch, has_stalled = fock if now.diis.focks else build.fock, _Watch(), True
            if has_stalled and now.residual > DAMPED:
                fock = damping.retreat(build.density, build.fock) or fock
            else:
                damping.forget()
            _occupy(hamiltonian, fock, now)
        del fock
        report(now)
        if now.iteration == end:
            spectrum = now.spectrum or Spectrum(*[math.nan] * 4)
            return Solution(build.fock, build.density, spectrum, build.energy, False, end, now.residual)
        build = build if now.slack == slack else None


def _tighter(slack: float) -> float:
    if slack > 1:
        return slack / STAGE if slack > 3 * STAGE else 1.0
    return max(slack / 10, LEAST_SLACK)


def _remedy(now: Progress, watch: _Watch, tolerance: float) -> None:
    """A level shift damps a density that swings, but slows one that creeps; that may also be noise."""
    if watch.jump > SWING:
        now.shift, now.diis = min(2 * now.shift or LEVEL_SHIFT, LARGEST_SHIFT), Diis()
    elif now.slack > 1 or (watch.lowest < 10 * tolerance and now.slack > LEAST_SLACK and not now.shift):
        now.slack, now.diis = _tighter(now.slack), Diis()  # its latest differences are mostly noise
    else:
        now.shift, now.diis = now.shift / 4 if now.shift > 0.1 else 0.0, Diis()
    message = "stalled; going on with a level shift of %g hartree, at %g times the thresholds"
    log.info(message, now.shift, now.slack, extra={"phase": "scf"})


def _finish(hamiltonian: Hamiltonian, build: Build, fock: SpammMatrix, now: Progress) -> Solution | None:
    """Occupy once more, unshifted. None if other orbitals are then the lowest: [F, P] cannot see that."""
    tau = hamiltonian.tau * now.slack
    now.density, now.spectrum, _ = purify(fock, hamiltonian.occupied, tau, now.spectrum)
    step = now.density - build.density
    if step.norm() > 1:  # exchanging two orbitals gives the root of 2
        return None
    energy = build.energy + 2 * step.dot(build.fock)
    return Solution(fock, now.density, now.spectrum, energy, True, now.iteration, now.residual)


def _extrapolate(build: Build, now: Progress, tau: float) -> SpammMatrix:
    """Notes the residual, the largest element of [F, P], and returns the DIIS Fock matrix."""
    product = products([(1.0, build.fock, build.density)], CULLING * tau, CULLING * tau)
    error = combine([1.0, -1.0], [product, product.T], CULLING * tau, np.float32)
    now.residual = error.max_abs()
    if not math.isfinite(now.residual):
        raise ConvergenceError("the Fock matrix has come to hold NaN or infinity")
    return now.diis.extrapolate(build.fock, error)


def _occupy(hamiltonian: Hamiltonian, fock: SpammMatrix, now: Progress) -> None:
    """The next density. A level shift lowers the orbitals that are now occupied."""
    try:
        density, spectrum, _ = _shifted_projection(hamiltonian, fock, now)
    except NoGapError:
        now.shift += LEVEL_SHIFT
        log.info("no gap, so the level shift is now %g hartree", now.shift, extra={"phase": "scf"})
        density, spectrum, _ = _shifted_projection(hamiltonian, fock + _disorder(fock.shape[0]), now)
    now.density, now.spectrum = density, spectrum._replace(homo=spectrum.homo + now.shift)


def _shifted_projection(hamiltonian: Hamiltonian, fock: SpammMatrix, now: Progress) -> Projection:
    """The next density need only be exact to a small share of its distance from self-consistency."""
    tau = max(hamiltonian.tau * now.slack, min(NOISE_SHARE * now.residual, LOOSEST_LEAF))
    near, drift = now.spectrum, 5 * now.residual
    if near:
        near = near._replace(homo=near.homo - now.shift - drift, lumo=near.lumo + drift)
    dtype = _precision(near.lowest, near.highest, tau) if near else np.float64
    shifted = (
        combine([1.0, -now.shift], [fock, now.density], dtype=dtype) if now.shift else fock.astype(dtype)
    )
    return purify(shifted, hamiltonian.occupied, tau, near)


def _precision(lowest: float, highest: float, tau: float) -> type:
    """Rounding in float32 leaves about 4e-7 of the spectrum's width in the commutator."""
    return np.float32 if 4e-7 * (highest - lowest) < 2 * tau else np.float64


def _disorder(size: int) -> SpammMatrix:
    """A small seeded symmetric matrix, which splits any degenerate level."""
    values = np.random.default_rng(0).normal(scale=2e-3, size=(LEAF, size))
    offsets = range(min(LEAF, size))
    upper = sparse.diags_array([values[n, n:] for n in offsets], offsets=offsets, shape=(size, size))
    return SpammMatrix.from_sparse(upper + upper.T)
