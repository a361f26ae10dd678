"""The self-consistent field iteration."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spamm_tdscf.accuracy import WELL_CONDITIONED
from spamm_tdscf.errors import ConvergenceError
from spamm_tdscf.kernels.arrays import LEAF
from spamm_tdscf.matrix import NoGapError, SpammMatrix, Spectrum, combine, products, purify, spectral_bounds
from spamm_tdscf.matrix.purify import Projection
from spamm_tdscf.matrix.spamm import CULLING
from spamm_tdscf.scf.diis import Diis
from spamm_tdscf.scf.guess import atomic_densities
from spamm_tdscf.scf.hamiltonian import Build, Hamiltonian

log = logging.getLogger("spamm_tdscf")

LOOSEST_EXCHANGE, LOOSEST_LEAF = 1e-5, 3e-4  # the thresholds of the first stage
STAGE = 100.0  # each stage tightens them by this factor, and starts with a fresh build
LEAST_SLACK = 0.01
NOISE_SHARE = 0.02
PATIENCE = 4  # cycles without a new lowest residual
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
    conditioning = min(1.0, hamiltonian.root.smallest / WELL_CONDITIONED)
    loosest = LOOSEST_EXCHANGE * conditioning / hamiltonian.accuracy.tau_2e, LOOSEST_LEAF / hamiltonian.tau
    return max(min(loosest), 1.0)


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


def iterate(
    hamiltonian: Hamiltonian, now: Progress, max_cycle: int, report: Callable[[Progress], None]
) -> Solution:
    """Up to `max_cycle` more cycles. The last is at the final thresholds, so that it has an energy."""
    build: Build | None = None
    tolerance, end = hamiltonian.accuracy.scf_tolerance, now.iteration + max_cycle
    lowest, stalled, inversions = math.inf, 0, 0
    while True:
        now.iteration += 1
        if now.iteration == end and now.slack > 1:
            now.slack, build = 1.0, None
        if build:
            build = hamiltonian.update(build, now.density, now.slack)
        else:
            now.diis.interrupt()
            build, lowest = hamiltonian.build(now.density, now.slack), math.inf
        fock = _extrapolate(build, now, hamiltonian.tau * now.slack)
        lowest, stalled = (now.residual, 0) if now.residual < 0.8 * lowest else (lowest, stalled + 1)
        target = tolerance * max(now.slack, 1.0)

        if now.residual < tolerance and now.slack <= 1:
            density, spectrum, _ = purify(
                fock, hamiltonian.occupied, hamiltonian.tau * now.slack, now.spectrum
            )
            step = density - build.density
            if step.norm() < 1:  # exchanging two orbitals gives the root of 2
                report(now)
                energy = build.energy + 2 * step.dot(build.fock)
                return Solution(fock, density, spectrum, energy, True, now.iteration, now.residual)
            if (inversions := inversions + 1) > 2:
                raise NoGapError(
                    "there is no gap: in each self-consistent state found, an empty orbital lies below an "
                    "occupied one"
                )
            now.density, now.spectrum, now.diis = density, spectrum, Diis()
            lowest = math.inf
        elif now.iteration < end:
            slack = now.slack
            if now.residual < target or (stalled >= PATIENCE and lowest < 10 * target):
                now.slack = max(slack / STAGE, 1.0) if slack > 1 else max(slack / 10, LEAST_SLACK)
                now.slack = 1.0 if 1 < now.slack < 3 else now.slack
            elif stalled > PATIENCE and now.shift < LARGEST_SHIFT:
                now.shift, now.diis, fock, lowest = 2 * now.shift or LEVEL_SHIFT, Diis(), build.fock, math.inf
                log.info("stalled, so the level shift is now %g hartree", now.shift, extra={"phase": "scf"})
            _occupy(hamiltonian, fock, now)
            build = build if now.slack == slack else None
        del fock
        report(now)
        if build and now.iteration == end:
            spectrum = now.spectrum or Spectrum(*[math.nan] * 4)
            return Solution(build.fock, build.density, spectrum, build.energy, False, end, now.residual)


def _extrapolate(build: Build, now: Progress, tau: float) -> SpammMatrix:
    """Notes the residual, the largest element of [F, P], and returns the DIIS Fock matrix."""
    product = products([(1.0, build.fock, build.density)], CULLING * tau, CULLING * tau)
    error = combine([1.0, -1.0], [product, product.T], CULLING * tau, np.float32)
    now.residual = error.max_abs()
    if not math.isfinite(now.residual):
        raise ConvergenceError("the Fock matrix has come to hold NaN or infinity")
    return now.diis.extrapolate(build.fock, error, tau)


def _occupy(hamiltonian: Hamiltonian, fock: SpammMatrix, now: Progress) -> None:
    """The next density. A level shift lowers the orbitals that are now occupied, which also opens a gap."""
    try:
        density, spectrum, _ = _shifted_projection(hamiltonian, fock, now)
    except NoGapError:
        now.shift += LEVEL_SHIFT
        log.info("no gap, so the level shift is now %g hartree", now.shift, extra={"phase": "scf"})
        density, spectrum, _ = _shifted_projection(hamiltonian, fock, now)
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
