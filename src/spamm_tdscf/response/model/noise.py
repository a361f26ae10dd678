"""Seeded noise that has some weight on every low state, at a cost linear in size."""

import numpy as np

from spamm_tdscf.matrix import SpammMatrix
from spamm_tdscf.matrix.noise import noise_like, outer_product_beyond
from spamm_tdscf.response.duals import at_unit_peak
from spamm_tdscf.response.model.coulomb_model import Model

NEAR = 0.02  # local noise covers the part of its pattern above this share of the peak
TRANSFER_WIDTH = 256  # the orbitals, and functions, between which one transfer moves charge


def near_part(pattern: SpammMatrix) -> SpammMatrix:
    return pattern.filter(NEAR * pattern.peak)


def local_noise(model: Model, rng: np.random.Generator, smoothing: int) -> SpammMatrix:
    """Around every orbital, of every symmetry. Each division by the orbital gaps favours the low states."""
    x = noise_like(near_part(model.holes), rng)
    x = x if smoothing else model.project(x)
    for _ in range(smoothing):
        x = model.divide_by_gaps(x)
    return at_unit_peak((x,))[0]


def transfer(model: Model, rng: np.random.Generator, steps: int) -> SpammMatrix:
    """From high occupied to low empty orbitals, however far apart, where local noise does not reach.

    No iteration crosses empty space, so local noise alone would miss charge transfer between distant groups.
    A few `steps` leave several frontier orbitals, and thirty little but the HOMO and the LUMO.
    """
    frontier = []
    for decay in model.inverse_gaps.terms[-1][1:]:
        orbital = rng.standard_normal(decay.shape[0])
        for _ in range(steps):
            orbital = decay.apply(orbital)
            orbital /= np.sqrt(np.square(orbital).sum())
        frontier.append(orbital)
    return outer_product_beyond(frontier[0], frontier[1], near_part(model.holes), TRANSFER_WIDTH)
