"""The nearly dependent combinations of a basis, and an inverse root that does not magnify them.

A chain's overlap has no gap in its spectrum, so the projector on the eigenvalues below a cut is dense.
The smooth step exp(-S / FLOOR) is sparse, and serves instead.
"""

import math
from typing import NamedTuple

import numpy as np

from spamm_tdscf.matrix.functions.exponential import exponential
from spamm_tdscf.matrix.functions.inverse_root import DependentBasisError, InverseRoot, inverse_root
from spamm_tdscf.matrix.spamm import CULLING, SpammMatrix, combine, products
from spamm_tdscf.runtime import ledger

CUT = 1e-6  # PySCF drops the eigenvectors below this
SQUARINGS = 3  # take the step from one half at the cut to 1 / 256, so that what PySCF keeps is hardly touched
FLOOR = CUT / (2**SQUARINGS * math.log(2))
SHARPENINGS, COUNTING_TAU = 8, 1e-3  # these tell an eigenvalue from the cut if they differ by a tenth


class Dependence(NamedTuple):
    """S has `number` eigenvalues below `CUT`, and S + `padding` has none below `FLOOR`."""

    number: int
    padding: SpammMatrix


@ledger.activity("algebra")
def regularised_root(overlap: SpammMatrix, tau: float) -> tuple[InverseRoot, Dependence | None]:
    """The inverse root of S itself wherever rounding allows one, and otherwise that of the padded S."""
    try:
        return inverse_root(overlap, tau), None
    except DependentBasisError:
        pass  # leaving the handler frees the unfinished root
    dependence = _dependence(overlap, tau)
    return inverse_root(overlap + dependence.padding, tau, FLOOR), dependence


def _dependence(overlap: SpammMatrix, tau: float) -> Dependence:
    step = exponential(overlap * (-math.log(2) / CUT), tau / 2**SQUARINGS)
    count = _count_above_half(step)
    for left in reversed(range(SQUARINGS)):
        drop = tau / 2**left
        step = products([(1.0, step, step)], CULLING * drop, drop, symmetric=True)
    return Dependence(count, step * FLOOR)


def _count_above_half(step: SpammMatrix) -> int:
    """The trace after a fixed number of McWeeny's steps; going on to a projector would fill the matrix."""
    x, tau = combine([1.0], [step], CULLING * COUNTING_TAU, np.float32), COUNTING_TAU
    for _ in range(SHARPENINGS):
        square = products([(1.0, x, x)], CULLING * tau, tau, symmetric=True)
        x = products([(3.0, x, x), (-2.0, x, square)], CULLING * tau, tau, symmetric=True)
    return round(x.trace())
