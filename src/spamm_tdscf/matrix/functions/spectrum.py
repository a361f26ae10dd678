"""The ends of a symmetric matrix's spectrum, and the edges of its gap."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal, eigvalsh_tridiagonal

from spamm_tdscf.errors import ConvergenceError
from spamm_tdscf.matrix.spamm import SpammMatrix
from spamm_tdscf.runtime import ledger

MARGIN = 0.02  # of the spectrum's width; Lanczos approaches both ends from inside
LANCZOS_STEPS = 24  # their error falls as the inverse square, and is well within the margin by then
STEPS_PER_VECTOR = 4  # further ones, for each eigenvector
EXHAUSTED = 1e-12  # of the largest diagonal element; a shorter Lanczos vector is only rounding
NARROWEST = 1e-3  # of the highest eigenvalue: the width that is assumed where all are equal


class Spectrum(NamedTuple):
    """Bounds on the eigenvalues, and estimates of the highest occupied and lowest empty one."""

    lowest: float
    homo: float
    lumo: float
    highest: float

    @property
    def gap(self) -> float:
        return self.lumo - self.homo


def probe(size: int) -> np.ndarray:
    """A vector with a share of every eigenvector, the same in every run."""
    return np.random.default_rng(size).normal(size=size)


def inner(x: np.ndarray, y: np.ndarray) -> float:
    """Not through BLAS, whose sums depend on its thread count where no calculation has set that to one."""
    return float(np.einsum("i,i", x, y))


def _lanczos(
    matrix: SpammMatrix, steps: int, space: np.ndarray | None = None
) -> tuple[list[float], list[float]]:
    """The tridiagonal matrix's diagonals. A `space` takes the vectors as rows, and keeps them orthogonal."""
    vector, previous = probe(matrix.shape[0]), np.zeros(matrix.shape[0])
    diagonal, lengths = list[float](), [math.sqrt(inner(vector, vector))]
    exhausted = EXHAUSTED if space is None else np.finfo(matrix.dtype).eps
    for step in range(steps):
        vector = vector / lengths[-1]
        image = matrix.apply(vector) - lengths[-1] * previous
        diagonal.append(inner(vector, image))
        image -= diagonal[-1] * vector
        if space is not None:
            space[step], known = vector, space[: step + 1]
            image -= np.einsum("k,ki", np.einsum("ki,i", known, image), known)
        previous, vector = vector, image
        lengths.append(math.sqrt(inner(vector, vector)))
        if not math.isfinite(lengths[-1]):
            raise ConvergenceError("a matrix has come to hold NaN or infinity")
        if lengths[-1] <= exhausted * max(map(abs, diagonal)):
            break
    return diagonal, lengths[1:-1]


@ledger.activity("algebra")
def extreme_eigenvalues(matrix: SpammMatrix, steps: int = LANCZOS_STEPS) -> tuple[float, float]:
    """Lanczos estimates of the lowest and the highest eigenvalue, which lie inside the spectrum."""
    values = eigvalsh_tridiagonal(*_lanczos(matrix, min(steps, 2 * matrix.shape[0])))
    return float(values[0]), float(values[-1])


def spectral_bounds(matrix: SpammMatrix) -> tuple[float, float]:
    """An interval of non-zero width that holds every eigenvalue."""
    lowest, highest = extreme_eigenvalues(matrix)
    margin = MARGIN * max(highest - lowest, NARROWEST * abs(highest)) or 1.0
    return lowest - margin, highest + margin


@ledger.activity("algebra")
def highest_eigenvectors(matrix: SpammMatrix, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Lanczos estimates, descending and as rows. Those that stand out from the rest are accurate."""
    space = np.empty((min(LANCZOS_STEPS + STEPS_PER_VECTOR * count, matrix.shape[0]), matrix.shape[0]))
    values, weights = eigh_tridiagonal(*_lanczos(matrix, len(space), space))
    return values[::-1][:count], np.einsum("kn,ki->ni", weights[:, ::-1][:, :count], space[: len(values)])
