"""The paper's guess: the density's response to a static field, by perturbed projection."""

import logging

import numpy as np

from spamm_tdscf.basis.one_electron import dipole
from spamm_tdscf.matrix import SpammMatrix, combine, density_response, gram
from spamm_tdscf.matrix.triples import sandwich
from spamm_tdscf.response.solvers.square import SquareLiouvillian
from spamm_tdscf.scf.state import GroundState

log = logging.getLogger("spamm_tdscf")

GUESS_TOLERANCE = 0.02  # the exact response is no nearer to a root, so a finer one only costs builds
MOST_CYCLES = 40  # only a bound: the solver goes on from any guess
MEMORY = 6  # cycles that Pulay's extrapolation keeps, at two matrices each
ROUNDING = 1e-14  # of the largest eigenvalue of the changes' overlaps


def field_along(ground: GroundState, axis: np.ndarray) -> SpammMatrix:
    """The position operator along an axis, in the Loewdin basis."""
    z, accuracy = ground.inverse_root, ground.accuracy
    return sandwich(z, combine(axis, dipole(ground.basis, accuracy.tau_pair)), z, accuracy.tau_mtx)


def polarization_density(
    square: SquareLiouvillian, field: SpammMatrix, tolerance: float = GUESS_TOLERANCE
) -> SpammMatrix:
    """The self-consistent first-order change P' of one spin's density; the polarizability is -2 P' . field.

    Pulay's extrapolation drives the change from one cycle to the next below `tolerance`, relative to P'.
    """
    ground = square.operator.ground

    def respond(perturbation: SpammMatrix) -> SpammMatrix:
        return density_response(ground.fock, perturbation, ground.occupied, square.tau, ground.spectrum)

    density = respond(field)
    outputs: list[SpammMatrix] = []
    changes: list[SpammMatrix] = []
    for cycle in range(1, MOST_CYCLES + 1):
        output = respond(field + square.build(density.astype(square.operator.dtype), symmetric=True))
        outputs, changes = [*outputs[1 - MEMORY :], output], [*changes[1 - MEMORY :], output - density]
        weights = np.linalg.pinv(gram(changes, changes), ROUNDING).sum(0)
        if not weights.any():
            return output
        density = combine(weights / weights.sum(), outputs, square.tau)
        residual = changes[-1].norm() / density.norm()
        progress = {"phase": "polarization", "iteration": cycle, "residual": residual}
        log.info("polarization cycle %d: change %.1e", cycle, residual, extra=progress)
        if residual < tolerance:
            break
    return density
