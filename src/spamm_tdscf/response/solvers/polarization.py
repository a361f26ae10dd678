"""The paper's guess: the density's response to a static field."""

import logging
from itertools import islice

import numpy as np

from spamm_tdscf.basis.order import principal_axes
from spamm_tdscf.response.duals import Dual, at_unit_peak
from spamm_tdscf.response.iteration import PATIENCE
from spamm_tdscf.response.model.coulomb_model import Model
from spamm_tdscf.response.operator import Liouvillian
from spamm_tdscf.response.solvers.damped.curve import Curve
from spamm_tdscf.response.solvers.damped.fields import dipole_amplitudes
from spamm_tdscf.response.solvers.damped.solver import DampedResponse, Tolerance

log = logging.getLogger("spamm_tdscf")

GUESS_TOLERANCE = 1e-3  # of the polarizability; the exact response is no nearer to a root


def polarization_guess(operator: Liouvillian, model: Model) -> list[Dual]:
    """The response to a field along the long axis, or nothing if that couples to no excitation."""
    axis = principal_axes(model.basis.coordinates)[0]
    curve, fields = Curve(np.zeros(1, complex), 1), dipole_amplitudes(operator.orbitals, axis[None])
    solver = DampedResponse(operator, model, fields, curve, Tolerance(0.0, GUESS_TOLERANCE))
    for cycle, _ in enumerate(islice(solver.run(), PATIENCE), 1):  # the solver goes on from any guess
        if not len(solver.space):
            return []
        error = float(curve.errors[0, 0] / abs(curve.diagonal()[0, 0]))
        progress = {"phase": "polarization", "iteration": cycle, "residual": error}
        log.info("polarization cycle %d: error %.1e", cycle, error, extra=progress)
        if np.isinf(error):  # an instability is for the root solver to judge: TDA goes on regardless
            break
    p, _ = next(solver.space.combinations(solver.solutions(0).real))
    return [operator.annihilate(at_unit_peak((p,))) * operator.channels]
