"""Seeded noise that has some weight on every low state, at a cost linear in size."""

import numpy as np

from spamm_tdscf.kernels.arrays import LEAF
from spamm_tdscf.matrix import SpammMatrix, combine
from spamm_tdscf.response.duals import at_unit_height, height
from spamm_tdscf.response.model import Model

TRANSFER_SHARE = 0.5  # the amplitude of charge transfer against the local noise
TRANSFER_LEAVES = 8  # leaf rows, and columns, of one transfer
FILTERS = (3, 30)  # steps that leave several frontier orbitals, and little but the HOMO and the LUMO


def random_matrix(pattern: SpammMatrix, rng: np.random.Generator) -> SpammMatrix:
    """Noise that decays with distance as `pattern` does: it has every symmetry and reaches every atom."""
    near = pattern.filter(0.02 * height((pattern,)))
    leaves = rng.standard_normal(near.leaves.shape, np.float32) * near.norms[:, None, None].astype(np.float32)
    inside = np.ones(pattern.shape[0])
    return at_unit_height((near.with_leaves(leaves).scaled(inside, inside),))[0]


def smooth_noise(model: Model, rng: np.random.Generator, smoothing: int) -> SpammMatrix:
    """In the block P x Q and at unit height. Each division by the orbital gaps favours the low states."""
    one = SpammMatrix.identity(model.size, np.float32)
    x = local = random_matrix(combine([1.0, 0.2], [model.occupied, one]), rng)
    x = x if smoothing else model.project(x)
    for _ in range(smoothing):
        x = model.divide_by_gaps(x)
    x = at_unit_height((x,))[0]
    if len(local.norms) < len(model.sites) ** 2:
        far = combine([TRANSFER_SHARE * x.norm()] * 2, [_transfer(model, rng, n, local) for n in FILTERS])
        x = x + model.project(far)
    return at_unit_height((x,))[0]


def _transfer(model: Model, rng: np.random.Generator, steps: int, covered: SpammMatrix) -> SpammMatrix:
    """From high occupied to low empty orbitals, however far apart, on the leaves that `covered` lacks.

    No iteration crosses empty space, so local noise alone would miss charge transfer between distant groups.
    """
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
