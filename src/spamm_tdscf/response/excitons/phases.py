"""The convention that fixes the sign of each site's states, and the mixture within a degenerate set."""

import numpy as np
from scipy.linalg import block_diag

LEADING = 0.6  # of the largest value; no common symmetry makes this ratio
ALIKE = 0.7  # the cosine between the transition charges of one state on two like sites, at least


def degenerate_sets(energies: np.ndarray, ties: np.ndarray) -> list[np.ndarray]:
    """The places of rising `energies`, cut wherever they differ by more than their `ties`."""
    return np.split(np.arange(len(energies)), np.flatnonzero(np.diff(energies) > ties[1:]) + 1)


def leading_rotation(values: np.ndarray) -> np.ndarray:
    """Rows that mix the rows of `values`, so that each has all that is left of the first large column."""
    rows, left = [], values.astype(float)
    for _ in values:
        sizes = np.linalg.norm(left, axis=0)
        column = int(np.argmax(sizes >= LEADING * sizes.max()))
        rows.append(left[:, column] / sizes[column])
        left = left - np.outer(rows[-1], rows[-1] @ left)
    return np.array(rows)


def aligned_signs(charges: np.ndarray, model: np.ndarray) -> np.ndarray:
    """For each state, the sign that makes its charges follow those of the `model` that they are like."""
    lengths = np.outer(np.linalg.norm(charges, axis=1), np.linalg.norm(model, axis=1))
    cosines = charges @ model.T / np.maximum(lengths, np.finfo(float).tiny)
    best = np.take_along_axis(cosines, abs(cosines).argmax(1)[:, None], 1)[:, 0]
    return np.where(best < -ALIKE, -1.0, 1.0)


def site_rotation(marks: list[np.ndarray]) -> np.ndarray:
    """From the values that mark each of a site's degenerate sets."""
    return block_diag(*map(leading_rotation, marks))
