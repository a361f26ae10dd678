"""Which roots a preset's thresholds are too loose for. That shows only once they are found."""

import logging
from dataclasses import replace

import numpy as np

from spamm_tdscf.accuracy import Accuracy
from spamm_tdscf.basis.sensitivity import sensitivity
from spamm_tdscf.matrix import SpammMatrix, products
from spamm_tdscf.matrix.functions.gaps import ROUGH_TAU
from spamm_tdscf.matrix.sites import column_squares
from spamm_tdscf.response.duals import norm
from spamm_tdscf.response.progress import Iterate
from spamm_tdscf.response.solvers.davidson import TINY
from spamm_tdscf.scf.state import GroundState

log = logging.getLogger("spamm_tdscf")

SENSITIVE = 0.04  # hartree; the presets' thresholds keep their promise for roots down to this
TIGHTENING_MARGIN = 4  # a second solution is dear, so it is made with room to spare
MOST_TIGHTENING = 100  # a root at an instability would otherwise ask for thresholds of zero
# Of `magnifications`. A pi* orbital has about 1, liquid water 3, and an alkane, which errs by 2 promises, 7.
MOST_MAGNIFIED = 3.3
NEON, BEYOND_NEON = 10, 1.5  # larger atoms' functions count this many times: they skip more integrals
FINER_EXCHANGE = 10


def tighter_accuracy(ground: GroundState, roots: Iterate) -> Accuracy | None:
    """That of a second solution, or None if these roots keep the preset's promise."""
    accuracy, duals = ground.accuracy, roots.vectors()[: len(roots.energies)]
    # A preset promises a relative error, but thresholds leave an absolute one, times X^2 + Y^2.
    softest, factor = min(abs(e) / norm(dual) ** 2 for e, dual in zip(roots.energies, duals)), 1.0
    if softest <= SENSITIVE:
        factor = min(TIGHTENING_MARGIN * SENSITIVE / max(softest, TINY), MOST_TIGHTENING)
        log.info("a root is small or close to an instability, so the thresholds tighten %.0f times", factor)
        accuracy = accuracy.tightened(factor)
    if factor < FINER_EXCHANGE and max(magnifications(ground, [x for x, *_ in duals])) >= MOST_MAGNIFIED:
        log.info("a root magnifies the errors of exchange, so that tightens %d times", FINER_EXCHANGE)
        accuracy = _with_finer_exchange(accuracy, FINER_EXCHANGE / factor)
    return None if accuracy is ground.accuracy else accuracy


def _with_finer_exchange(accuracy: Accuracy, factor: float) -> Accuracy:
    return replace(
        accuracy,
        tau_2e=accuracy.tau_2e / factor,
        tau_pair=accuracy.tau_pair / factor,
        xc_slack=accuracy.xc_slack * factor,
    )


def magnifications(ground: GroundState, amplitudes: list[SpammMatrix]) -> list[float]:
    """The squared coefficients of each one's electron over the AOs, weighted by how loosely each is screened.

    A sigma* orbital is a small difference of large functions. Their skipped integrals do not cancel so.
    """
    basis, accuracy, root = ground.basis, ground.accuracy, ground.inverse_root
    by_shell = sensitivity(basis, root, accuracy)
    weights = np.where(np.array(basis.protons)[basis.function_atom] > NEON, BEYOND_NEON, 1.0)
    if by_shell is not None:
        weights /= accuracy.conditioning_slack * by_shell.repeat(np.diff(basis.shells.start)) ** 2
    root = root.astype(amplitudes[0].dtype)
    return [
        float(weights @ column_squares(products([(1.0, x, root)], ROUGH_TAU * x.peak))) / x.norm() ** 2
        for x in amplitudes
    ]
