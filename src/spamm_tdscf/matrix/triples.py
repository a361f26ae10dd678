"""Products of three matrices."""

from collections.abc import Sequence
from typing import NamedTuple

from spamm_tdscf.matrix.spamm import SpammMatrix, products


class Triple(NamedTuple):
    """weight * left @ x @ right, with the thresholds of left @ x."""

    weight: float
    left: SpammMatrix
    right: SpammMatrix
    tau: float
    drop: float


def triple_products(x: SpammMatrix, terms: Sequence[Triple], tau: float, drop: float) -> SpammMatrix:
    """The sum over `terms`."""
    halves = [(t.weight, products([(1.0, t.left, x)], t.tau, t.drop), t.right) for t in terms]
    return products(halves, tau, drop)


def sandwich(
    left: SpammMatrix,
    x: SpammMatrix,
    right: SpammMatrix,
    tau: float,
    cull: float | None = None,
    first: float = 1.0,
) -> SpammMatrix:
    """left @ x @ right, without leaves below `tau`. `first` scales the first product's thresholds."""
    cull = tau / 10 if cull is None else cull
    return triple_products(x, [Triple(1.0, left, right, first * cull, first * tau)], cull, tau)
