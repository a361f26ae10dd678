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
EXHAUSTED = 1e-12  # of the last diagonal element; a shorter Lanczos vector is only rounding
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
    """Not through BLAS, whose sums depend on its thread count."""
    return float(np.einsum("i,i", x, y))


@ledger.activity("algebra")
def extreme_eigenvalues(matrix: SpammMatrix, steps: int = LANCZOS_STEPS) -> tuple[float, float]:
    """Lanczos estimates of the lowest and the highest eigenvalue, which lie inside the spectrum."""
    vector, previous = probe(matrix.shape[0]), np.zeros(matrix.shape[0])
    diagonal, beside, length = [], [], math.sqrt(inner(vector, vector))
    for _ in range(min(steps, 2 * len(vector))):
        vector = vector / length
        image = matrix.apply(vector) - length * previous
        diagonal.append(inner(vector, image))
        previous, vector = vector, image - diagonal[-1] * vector
        length = math.sqrt(inner(vector, vector))
        if not math.isfinite(length):
            raise ConvergenceError("a matrix has come to hold NaN or infinity")
        beside.append(length)
        if length <= EXHAUSTED * abs(diagonal[-1]):
            break
    values = eigvalsh_tridiagonal(diagonal, beside[:-1])
    return float(values[0]), float(values[-1])


def spectral_bounds(matrix: SpammMatrix) -> tuple[float, float]:
    """An interval of non-zero width that holds every eigenvalue."""
    lowest, highest = extreme_eigenvalues(matrix)
    margin = MARGIN * max(highest - lowest, NARROWEST * abs(highest)) or 1.0
    return lowest - margin, highest + margin


@ledger.activity("algebra")
def highest_eigenvectors(matrix: SpammMatrix, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Lanczos estimates, descending and as rows. Those that stand out from the rest are accurate."""
    vector, steps = probe(matrix.shape[0]), min(LANCZOS_STEPS + STEPS_PER_VECTOR * count, matrix.shape[0])
    space, diagonal, beside = np.empty((steps, len(vector))), [], [math.sqrt(inner(vector, vector))]
    for step in range(steps):
        space[step] = vector / beside[-1]
        vector, known = matrix.apply(space[step]), space[: step + 1]
        diagonal.append(inner(space[step], vector))
        for _ in range(2):  # once leaves rounding errors that the next steps magnify
            vector = vector - np.einsum("k,ki", np.einsum("ki,i", known, vector), known)
        beside.append(math.sqrt(inner(vector, vector)))
        if beside[-1] <= np.finfo(matrix.dtype).eps * abs(diagonal[0]):
            break
    values, weights = eigh_tridiagonal(diagonal, beside[1:-1])
    return values[::-1][:count], np.einsum("kn,ki->ni", weights[:, ::-1][:, :count], known)
