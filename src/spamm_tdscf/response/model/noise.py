"""Seeded noise that has some weight on every low state, at a cost linear in size."""

import numpy as np

from spamm_tdscf.kernels.arrays import LEAF
from spamm_tdscf.matrix import SpammMatrix, combine
from spamm_tdscf.response.duals import at_unit_height, height
from spamm_tdscf.response.model.coulomb_model import Model

NEAR = 0.02  # local noise covers the leaves of its pattern above this share of the largest
TRANSFER_LEAVES = 8  # leaf rows, and columns, of one transfer


def random_matrix(pattern: SpammMatrix, rng: np.random.Generator) -> SpammMatrix:
    """Noise that decays with distance as `pattern` does: it has every symmetry and reaches every atom."""
    near = pattern.filter(NEAR * height((pattern,)))
    leaves = rng.standard_normal(near.leaves.shape, np.float32) * near.norms[:, None, None].astype(np.float32)
    inside = np.ones(pattern.shape[0])
    return at_unit_height((near.with_leaves(leaves).scaled(inside, inside),))[0]


def _pattern(model: Model) -> SpammMatrix:
    return combine([1.0, 0.2], [model.occupied, SpammMatrix.identity(model.size, np.float32)])


def local_noise(model: Model, rng: np.random.Generator, smoothing: int) -> SpammMatrix:
    """In the block P x Q and at unit height. Each division by the orbital gaps favours the low states."""
    x = random_matrix(_pattern(model), rng)
    x = x if smoothing else model.project(x)
    for _ in range(smoothing):
        x = model.divide_by_gaps(x)
    return at_unit_height((x,))[0]


def transfer(model: Model, rng: np.random.Generator, steps: int) -> SpammMatrix:
    """From high occupied to low empty orbitals, however far apart, on the leaves that local noise lacks.

    No iteration crosses empty space, so local noise alone would miss charge transfer between distant groups.
    A few `steps` leave several frontier orbitals, and thirty little but the HOMO and the LUMO.
    """
    pattern = _pattern(model)
    covered = pattern.filter(NEAR * height((pattern,)))
    places, parts = [], []
    for decay in model.laplace[-1][1:]:
        orbital = rng.standard_normal(model.size)
        for _ in range(steps):
            orbital = decay.apply(orbital)
            orbital /= np.sqrt(np.square(orbital).sum())
        parts.append(np.pad(orbital, (0, -model.size % LEAF)).reshape(-1, LEAF).astype(np.float32))
        places.append(np.argsort(np.square(parts[-1]).sum(1))[-TRANSFER_LEAVES:])
    rows, cols = (grid.ravel() for grid in np.meshgrid(*places))
    far = ~np.isin(rows << 32 | cols, covered.rows << 32 | covered.cols)
    leaves = parts[0][rows[far], :, None] * parts[1][cols[far], None]
    return SpammMatrix.from_leaves(rows[far], cols[far], leaves, covered.shape)
