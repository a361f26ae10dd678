"""Products of three matrices. A row of the result needs only that row of the first two's product."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spamm_tdscf.matrix.pool import leaf_count
from spamm_tdscf.matrix.spamm import SpammMatrix, joined, products
from spamm_tdscf.runtime import ledger, ranks

SHARED_LEAVES = 200  # ranks share the work once the middle factor has this many


class Triple(NamedTuple):
    """weight * left @ x @ right, with the thresholds of left @ x."""

    weight: float
    left: SpammMatrix
    right: SpammMatrix
    tau: float
    drop: float


@ledger.activity("algebra")
def triple_products(x: SpammMatrix, terms: Sequence[Triple], tau: float, drop: float) -> SpammMatrix:
    """The sum over `terms`. Each rank takes a strip of rows, and sends only its result."""
    team, rows = ranks.current() if len(x.norms) >= SHARED_LEAVES else ranks.ALONE, None
    if team:
        strips = x if terms[0].left.shape[0] == x.shape[0] else terms[0].left
        costs = np.bincount(strips.rows, minlength=leaf_count(strips.shape[0])) ** 2
        rows = team.mine(team.cut("triples", costs))
    halves = [(t.weight, products([(1.0, t.left, x)], t.tau, t.drop, rows=rows), t.right) for t in terms]
    return joined(team, products(halves, tau, drop, rows=rows))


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
