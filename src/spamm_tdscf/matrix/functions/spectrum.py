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
MORE_STEPS = 1.1  # times those so far, between two looks at the highest value
HIDDEN_SHARE = 0.01  # a residual of this times the tolerance hides no higher state with a larger amplitude
EXHAUSTED = 1e-12  # of the largest diagonal element; a shorter Lanczos vector is only rounding
NARROWEST = 1e-3  # of the highest eigenvalue: the width that is assumed where all are equal


class Spectrum(NamedTuple):
    """Bounds on the eigenvalues, and the highest occupied and lowest empty one, or estimates of those."""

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


class _Lanczos:
    """The tridiagonal matrix so far. It may keep its vectors, and keep them orthogonal."""

    def __init__(self, matrix: SpammMatrix, keeps: bool = False, orthogonal: bool = False) -> None:
        self.matrix, self._keeps, self._orthogonal = matrix, keeps, orthogonal
        self._next, self._last = probe(matrix.shape[0]), np.zeros(matrix.shape[0])
        self.diagonal, self.lengths = list[float](), [math.sqrt(inner(self._next, self._next))]
        self.vectors, self.is_exhausted, self._largest = list[np.ndarray](), False, 0.0

    def advance(self, steps: int) -> "_Lanczos":
        exhausted = np.finfo(self.matrix.dtype).eps if self._orthogonal else EXHAUSTED
        while len(self.diagonal) < steps and not self.is_exhausted:
            vector = self._next / self.lengths[-1]
            image = self.matrix.apply(vector) - self.lengths[-1] * self._last
            self.diagonal.append(inner(vector, image))
            image -= self.diagonal[-1] * vector
            if self._keeps:
                self.vectors.append(vector if self._orthogonal else vector.astype(self.matrix.dtype))
            if self._orthogonal:
                known = np.array(self.vectors)
                image -= np.einsum("k,ki", np.einsum("ki,i", known, image), known)
            self._last, self._next = vector, image
            self.lengths.append(math.sqrt(inner(image, image)))
            if not math.isfinite(self.lengths[-1]):
                raise ConvergenceError("a matrix has come to hold NaN or infinity")
            self._largest = max(self._largest, abs(self.diagonal[-1]))
            self.is_exhausted = self.lengths[-1] <= exhausted * self._largest
            ledger.count("lanczos_steps", 1)
        return self

    def highest(self, count: int, steps: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Ritz values, descending, and their weights as rows, as they were after so many `steps`."""
        size = steps or len(self.diagonal)
        values, weights = eigh_tridiagonal(
            self.diagonal[:size],
            self.lengths[1:size],
            select="i",
            select_range=(max(size - count, 0), size - 1),
        )
        return values[::-1], weights.T[::-1]

    def has_settled(self, tolerance: float) -> bool:
        """For the highest value. At the edge of a band its error falls as the inverse square of the steps."""
        (value,), (weights,), steps = *self.highest(1), len(self.diagonal)
        if self.is_exhausted or abs(weights[-1]) * self.lengths[-1] < HIDDEN_SHARE * tolerance:
            return True
        return all(value - self.highest(1, steps // n)[0][0] < (n * n - 1) * tolerance for n in (2, 4))


@ledger.activity("algebra")
def extreme_eigenvalues(matrix: SpammMatrix, steps: int = LANCZOS_STEPS) -> tuple[float, float]:
    """Lanczos estimates of the lowest and the highest eigenvalue, which lie inside the spectrum."""
    lanczos = _Lanczos(matrix).advance(min(steps, 2 * matrix.shape[0]))
    values = eigvalsh_tridiagonal(lanczos.diagonal, lanczos.lengths[1:-1])
    return float(values[0]), float(values[-1])


def spectral_bounds(matrix: SpammMatrix) -> tuple[float, float]:
    """An interval of non-zero width that holds every eigenvalue."""
    lowest, highest = extreme_eigenvalues(matrix)
    margin = MARGIN * max(highest - lowest, NARROWEST * abs(highest)) or 1.0
    return lowest - margin, highest + margin


@ledger.activity("algebra")
def highest_eigenvectors(
    matrix: SpammMatrix, count: int = 1, tolerance: float = math.inf
) -> tuple[np.ndarray, np.ndarray]:
    """Lanczos estimates, descending and as rows. Those that stand out from the rest are accurate.

    So is the first value, to the `tolerance`, in a number of steps that does not grow with the matrix.
    """
    lanczos = _Lanczos(matrix, keeps=True, orthogonal=count > 1)
    lanczos.advance(min(LANCZOS_STEPS + STEPS_PER_VECTOR * count, matrix.shape[0]))
    while len(lanczos.diagonal) >= 4 and not lanczos.has_settled(tolerance):
        lanczos.advance(math.ceil(MORE_STEPS * len(lanczos.diagonal)))
    values, weights = lanczos.highest(count)
    vectors = np.zeros((len(values), matrix.shape[0]))
    for column, vector in zip(weights.T, lanczos.vectors):
        vectors += column[:, None] * vector
    return values, vectors / np.sqrt(np.square(vectors).sum(1, keepdims=True))
