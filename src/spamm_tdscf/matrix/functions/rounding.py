"""Rounding a matrix's eigenvalues to 0 and 1, by McWeeny's iteration."""

from spamm_tdscf.errors import ConvergenceError
from spamm_tdscf.matrix.spamm import CULLING, SpammMatrix, products
from spamm_tdscf.runtime import ledger

MOST_STEPS = 100  # each takes an eigenvalue 1.5 times as far from one half, so this starts from rounding


@ledger.activity("algebra")
def nearest_projector(x: SpammMatrix, tau: float) -> SpammMatrix:
    """The projector on the eigenvectors above one half, of a symmetric matrix with its spectrum in [0, 1].

    Unlike purification it needs no count of them, and where the matrix is zero it costs nothing.
    """
    for _ in range(MOST_STEPS):
        impurity = x - products([(1.0, x, x)], CULLING * tau, tau, symmetric=True)
        x = (x - impurity + products([(2.0, x, impurity)], CULLING * tau, tau, symmetric=True)).filter(tau)
        if impurity.peak**2 < tau:
            return x
    raise ConvergenceError("a matrix has an eigenvalue that cannot be told from one half")
