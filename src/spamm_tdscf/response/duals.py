"""Transition densities as duals: p = X + Y and q = X - Y, with the hole first and the electron second.

A dual is a tuple of channels, (p, q). In the Tamm-Dancoff approximation p is q, and the tuple is (p,).
Either way p is `dual[0]` and q is `dual[-1]`. A channel is an amplitude, with a row for each occupied
orbital; only the paper's solvers hold it as a square matrix. Their metric is the Frobenius product.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from spamm_tdscf.matrix import SpammMatrix, combine, gram
from spamm_tdscf.matrix.packed import PackedMatrix
from spamm_tdscf.matrix.stack import unpack

Dual = tuple[SpammMatrix, ...]
PackedDual = tuple[PackedMatrix, ...]


def unpacked(dual: Dual | PackedDual) -> Dual:
    return tuple(unpack(x) if isinstance(x, PackedMatrix) else x for x in dual)


def excitation_parts(dual: Dual) -> tuple[SpammMatrix, SpammMatrix]:
    """X and Y"""
    if len(dual) == 1:
        return dual[0], SpammMatrix.zeros(dual[0].shape, dual[0].dtype)
    return combine([0.5, 0.5], dual), combine([0.5, -0.5], dual)


def merge(dual: Dual) -> SpammMatrix:
    """The transition density v = X + Y^T of a square dual."""
    if len(dual) == 1:
        return dual[0]
    x, y = excitation_parts(dual)
    return x + y.T


def truncate(dual: Dual, tau: float) -> Dual:
    return tuple(channel.filter(tau) for channel in dual)


def times(factor: float, dual: Dual) -> Dual:
    return tuple(channel * factor for channel in dual)


def mix(weights: Iterable[Iterable[float]], duals: Sequence[Dual], tau: float = 0) -> Dual:
    """A linear combination with a row of weights for each channel."""
    return tuple(combine(row, channels, tau) for row, channels in zip(weights, zip(*duals)))


def overlap(dual: Dual) -> float:
    """p . q, which is X^2 - Y^2."""
    return dual[0].dot(dual[-1])


def norm(dual: Dual) -> float:
    """sqrt(X^2 + Y^2)"""
    return float(np.sqrt(np.mean([channel.norm() ** 2 for channel in dual])))


def peak(dual: Dual) -> float:
    """The largest leaf's norm.

    A normalised, delocalised vector shrinks as the molecule grows, and fixed thresholds would eat it. So
    vectors are measured against their peak, which is kept near 1.
    """
    return max(channel.peak for channel in dual)


def at_unit_peak(dual: Dual) -> Dual:
    return times(1 / (peak(dual) or 1), dual)


def at_unit_peaks(dual: Dual) -> Dual:
    """Each channel on its own. Near an instability they differ greatly in size."""
    return tuple(channel / (channel.peak or 1) for channel in dual)


def rank(duals: Sequence[Dual]) -> int:
    """How many directions they span well."""
    units = [dual[0] / (dual[0].norm() or 1) for dual in duals]
    return int(np.linalg.matrix_rank(gram(units, units), 0.01)) if units else 0


def gradient(omega: float, dual: Dual, image: Dual) -> Dual:
    """g_p = omega q - K p and g_q = omega p - T q, with the total omega, for `image` = (K p, T q)."""
    return tuple(combine([omega, -1.0], pair) for pair in zip(dual[::-1], image))
