"""Sparse matrices of seeded noise."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from spamm_tdscf.kernels.arrays import LEAF
from spamm_tdscf.matrix.spamm import SpammMatrix


def noise_like(pattern: SpammMatrix, rng: np.random.Generator) -> SpammMatrix:
    """Noise that decays with distance as `pattern` does, in float32, with a largest leaf of norm 1."""
    noise = white_noise(pattern, rng, pattern.norms)
    return noise / (noise.peak or 1)


def white_noise(pattern: SpammMatrix, rng: np.random.Generator, widths: ArrayLike = 1.0) -> SpammMatrix:
    """Normal deviates on the leaves of `pattern`, with each leaf's standard deviation, in float32."""
    team = pattern.team
    own = rng.spawn(team.size)[team.rank] if team else rng  # their other draws must stay in step
    leaves = own.standard_normal((len(pattern.norms), LEAF, LEAF), np.float32)
    leaves *= np.asarray(widths, np.float32)[..., None, None]
    return pattern.with_leaves(leaves).scaled(*map(np.ones, pattern.shape))


def banded_noise(size: int, scale: float) -> SpammMatrix:
    """Symmetric, and the same in every run."""
    values = np.random.default_rng(0).normal(scale=scale, size=(LEAF, size))
    offsets = range(min(LEAF, size))
    upper = sparse.diags_array([values[n, n:] for n in offsets], offsets=offsets, shape=(size, size))
    return SpammMatrix.from_sparse(upper + upper.T)


def outer_product(left: np.ndarray, right: np.ndarray, width: int) -> SpammMatrix:
    """Of the heaviest `width` entries or so of two vectors."""
    parts = [np.pad(v, (0, -len(v) % LEAF)).reshape(-1, LEAF).astype(np.float32) for v in (left, right)]
    places = [np.argsort(np.square(part).sum(1))[-width // LEAF :] for part in parts]
    rows, cols = (grid.ravel() for grid in np.meshgrid(*places))
    leaves = parts[0][rows, :, None] * parts[1][cols, None]
    return SpammMatrix.from_leaves(rows, cols, leaves, (len(left), len(right)))
