"""An orthonormal, localised basis for the range of a projector, at linear cost."""

from spamm_tdscf.errors import ConvergenceError
from spamm_tdscf.matrix.functions.cholesky import cholesky_rows
from spamm_tdscf.matrix.spamm import CULLING, SpammMatrix, products
from spamm_tdscf.runtime import ledger

FINER_CORRECTION = 3  # a correction's leaves are dropped this much more finely, since corrections add up
MOST_STEPS = 10  # each cubes the error, so rows that need more were far from orthonormal


@ledger.activity("algebra")
def localised_rows(projector: SpammMatrix, rank: int, tau: float) -> SpammMatrix:
    """C, with `rank` orthonormal rows in spatial order, for which C^T C is the projector to about tau.

    A projector's Cholesky factor is such a basis. A rough one is enough, since it is projected afterwards.
    """
    rows = products([(1.0, cholesky_rows(projector, rank), projector)], CULLING * tau, tau)
    return orthonormalised(rows, tau).filter(tau)


@ledger.activity("algebra")
def orthonormalised(rows: SpammMatrix, tau: float) -> SpammMatrix:
    """(C C^T)^-1/2 C by its series, for rows that are not far from orthonormal. No leaf of C is dropped."""
    one, cull = SpammMatrix.identity(rows.shape[0], rows.dtype), CULLING * tau
    for _ in range(MOST_STEPS):
        excess = products([(1.0, rows, rows.T), (-1.0, one, one)], cull, cull, symmetric=True)
        series = products([(1.0, one, excess), (-0.75, excess, excess)], cull, cull, symmetric=True)
        rows = rows + products([(-0.5, series, rows)], cull, tau / FINER_CORRECTION)
        if excess.peak**3 < cull:
            return rows
    raise ConvergenceError("the occupied orbitals could not be made orthonormal")
