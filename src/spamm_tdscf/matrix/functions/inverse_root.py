"""S^-1/2 by scaled Newton-Schulz iteration."""

import logging
import math
from itertools import count
from typing import NamedTuple

from spamm_tdscf.errors import InputError
from spamm_tdscf.matrix.functions.spectrum import extreme_eigenvalues, inner, probe, spectral_bounds
from spamm_tdscf.matrix.spamm import CULLING, SpammMatrix, combine, products
from spamm_tdscf.runtime import ledger

log = logging.getLogger("spamm_tdscf")

DEPENDENT = 1e-8  # Z magnifies the rounding of two-electron integrals by this eigenvalue to the power -2
STRONGEST_SCALING = 2.7  # at 3 the top of the spectrum would fold onto zero
TYPICAL_GROWTH = 0.1  # of Z's norm: few errors lie along the overlap's weakest direction
WEAK_END_STEPS = 100  # of Lanczos, which is slow among the overlap's many small eigenvalues
UNDERESTIMATE = 2  # Lanczos comes from above, so the smallest eigenvalue is assumed this many times lower
TOLERATED = 8  # the thresholds still hold for an eigenvalue this many times below the assumed one
RETREAT = 30  # the assumed eigenvalue falls this many times after an iteration that failed
NEAR_ONE = 0.01  # with X this near to 1, unscaled steps converge quadratically
SPARE_STEPS = 10  # unscaled, for eigenvalues below the assumed one
COUPLED_SHARE = 10  # few of a leaf's errors couple a weak mode to a strong one
POWER_STEPS = 20  # enough for the two digits of an error message


class DependentBasisError(InputError):
    """The overlap has an eigenvalue below `DEPENDENT`."""


class InverseRoot(NamedTuple):
    matrix: SpammMatrix
    smallest: float  # the smallest eigenvalue of S


@ledger.activity("algebra")
def inverse_root(overlap: SpammMatrix, tau: float, lowest: float | None = None) -> InverseRoot:
    """The symmetric Z for which the leaves of Z S Z - 1 are of the order of tau.

    The thresholds depend on the smallest eigenvalue, which Lanczos finds well only from Z. So the iteration
    starts from an estimate, `lowest` if there is one, and is repeated if that was far too large.
    """
    highest = spectral_bounds(overlap)[1]
    lowest = lowest or extreme_eigenvalues(overlap, steps=WEAK_END_STEPS)[0] / UNDERESTIMATE
    assumed = max(lowest, DEPENDENT)
    while True:
        root, converged = _newton_schulz(overlap, assumed, highest, tau)
        smallest = extreme_eigenvalues(root)[1] ** -2
        if converged and smallest > max(assumed / TOLERATED, DEPENDENT):
            return InverseRoot(root, smallest)
        weakest = _weakest(overlap, root)
        if min(assumed, weakest) <= DEPENDENT:
            raise DependentBasisError(
                "the basis is linearly dependent: the overlap matrix has an eigenvalue of "
                f"{weakest:.1e} or less, and sparse algebra needs more than {DEPENDENT:.0e}; "
                "remove repeated functions or the most diffuse ones, or take a smaller basis"
            )
        assumed = max(min(smallest, assumed) / (UNDERESTIMATE if converged else RETREAT), DEPENDENT)


def _newton_schulz(
    overlap: SpammMatrix, lowest: float, highest: float, tau: float
) -> tuple[SpammMatrix, bool]:
    """X = Z S Z goes to 1 under X <- T X T and Z <- T Z, and its lowest eigenvalue is at least `low`."""
    one, low = SpammMatrix.identity(overlap.shape[0]), lowest / highest
    spread = math.sqrt(low)  # an error that couples a weak mode to a strong one grows by 1 / spread
    x, z = combine([1 / highest], [overlap], tau * low * CULLING), one / math.sqrt(highest)
    spare, steps = SPARE_STEPS, count(1)
    while spare:
        step = next(steps)
        extra = {"phase": "overlap", "iteration": step, "distance": _steps_left(low)}
        log.info("orthogonalising the basis, step %d", step, extra=extra)
        error = (x - one).norm()
        if not error < 2 * math.sqrt(overlap.shape[0]):
            break
        scale = _scaling(low) if error > NEAR_ONE else 1.0
        t = combine([1.5 * scale**0.5, -0.5 * scale**1.5], [one, x])
        drop = tau * math.sqrt(low) * CULLING
        z = products([(1.0, t, z)], drop * CULLING, drop, symmetric=True)
        if scale == 1 and error**2 < tau * CULLING**2:
            del x, t
            return z.known_to(CULLING * tau).filter(tau), True
        spare -= low > 1 - NEAR_ONE and error > NEAR_ONE
        low = _raised(low, scale)
        drop = tau * min(low, COUPLED_SHARE * spread, CULLING)
        square = products([(1.0, t, t)], drop * CULLING, drop, symmetric=True)
        del t  # these matrices are finer, and so larger, than any others of a run
        x = products([(1.0, x, square)], drop * CULLING, drop, symmetric=True)
        del square
    return z, False


def _scaling(low: float) -> float:
    return min(3 / (1 + math.sqrt(low) + low), STRONGEST_SCALING)


def _raised(low: float, scale: float) -> float:
    return min(y * (3 - y) ** 2 / 4 for y in (scale * low, scale))


def _steps_left(low: float) -> int:
    """With two unscaled ones at the end."""
    return 2 if low > 1 - NEAR_ONE else 1 + _steps_left(_raised(low, _scaling(low)))


def _weakest(overlap: SpammMatrix, root: SpammMatrix) -> float:
    """No less than the smallest eigenvalue of S: the direction that an unfinished Z magnifies most."""
    vector = probe(overlap.shape[0])
    for _ in range(POWER_STEPS):
        vector = root.apply(vector)
        vector /= math.sqrt(inner(vector, vector))
    return inner(vector, overlap.apply(vector))
