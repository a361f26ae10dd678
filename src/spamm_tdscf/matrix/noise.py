"""Sparse matrices of seeded noise."""

import numpy as np
from scipy import sparse

from spamm_tdscf.kernels.arrays import LEAF
from spamm_tdscf.matrix.spamm import SpammMatrix


def noise_like(pattern: SpammMatrix, rng: np.random.Generator) -> SpammMatrix:
    """Noise that decays with distance as `pattern` does, in float32, with a largest leaf of norm 1."""
    team = pattern.team
    own = rng.spawn(team.size)[team.rank] if team else rng  # their other draws must stay in step
    leaves = own.standard_normal(pattern.leaves.shape, np.float32)
    leaves *= pattern.norms[:, None, None].astype(np.float32)
    noise = pattern.with_leaves(leaves).scaled(*map(np.ones, pattern.shape))
    return noise / (noise.peak or 1)


def banded_noise(size: int, scale: float) -> SpammMatrix:
    """Symmetric, and the same in every run."""
    values = np.random.default_rng(0).normal(scale=scale, size=(LEAF, size))
    offsets = range(min(LEAF, size))
    upper = sparse.diags_array([values[n, n:] for n in offsets], offsets=offsets, shape=(size, size))
    return SpammMatrix.from_sparse(upper + upper.T)


def outer_product_beyond(
    left: np.ndarray, right: np.ndarray, covered: SpammMatrix, width: int
) -> SpammMatrix:
    """Of the heaviest `width` entries or so of two vectors, wherever `covered` holds nothing."""
    parts = [np.pad(v, (0, -len(v) % LEAF)).reshape(-1, LEAF).astype(np.float32) for v in (left, right)]
    places = [np.argsort(np.square(part).sum(1))[-width // LEAF :] for part in parts]
    rows, cols = (grid.ravel() for grid in np.meshgrid(*places))
    far = ~np.isin(rows << 32 | cols, covered.rows << 32 | covered.cols)
    leaves = parts[0][rows[far], :, None] * parts[1][cols[far], None]
    return SpammMatrix.from_leaves(rows[far], cols[far], leaves, covered.shape)
