"""A matrix from parts that all ranks have made, in any rows."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import DTypeLike

from spamm_tdscf.matrix.distribution.rows import assembled
from spamm_tdscf.matrix.pool import Stored
from spamm_tdscf.matrix.spamm import Shape, SpammMatrix
from spamm_tdscf.runtime import ranks


def summed(
    parts: Sequence[Stored], shape: Shape, weight: float = 1.0, tau: float = 0, dtype: DTypeLike | None = None
) -> SpammMatrix:
    """`weight` times the sum of all ranks' parts, without leaves below tau."""
    team, dtype = ranks.current(), parts[0].leaves.dtype if dtype is None else dtype
    return SpammMatrix(assembled(team, shape[0], parts, weight, tau, dtype), shape, team=team)


def summed_sparse(part: Any) -> SpammMatrix:
    """The sum of every rank's scipy.sparse matrix."""
    with ranks.using(ranks.ALONE):
        own = SpammMatrix.from_sparse(part)
    return summed([own._stored], own.shape)
