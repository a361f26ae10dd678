"""Optimal damping, on an energy that is quadratic in the density as that of Hartree-Fock is."""

import numpy as np
from scipy.optimize import minimize_scalar

from spamm_tdscf.matrix import SpammMatrix
from spamm_tdscf.scf.iteration.damping import Damping


def test_a_rise_of_the_energy_retreats_to_the_best_mixture():
    core, repulsion = np.diag([-3.0, -2.0, -1.0]), np.array([[3, 1, 1], [1, 4, 1], [1, 1, 2.0]])
    high, low, overshoot = (np.diag(row) for row in np.eye(3)[[2, 0, 1]])
    damping = Damping()

    def fock(density):
        return core + repulsion * density

    def energy(density):
        return np.vdot(density, core + fock(density))

    def retreat(density):
        return damping.retreat(SpammMatrix.from_dense(density), SpammMatrix.from_dense(fock(density)))

    assert retreat(high) is None and retreat(low) is None
    share = minimize_scalar(lambda s: energy(low + s * (overshoot - low))).x
    assert 0.1 < share < 0.5
    np.testing.assert_allclose(
        retreat(overshoot).to_dense(), fock(low + share * (overshoot - low)), atol=1e-6
    )
