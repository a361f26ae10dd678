"""What the solvers report after each iteration."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spamm_tdscf.response.duals import Dual

SOLVER_SHARE = 0.5  # of the promised error; the rest is left to the thresholds


class Iterate(NamedTuple):
    """The roots that were asked for, so far. A solver's last iterate is its result."""

    energies: np.ndarray
    residuals: np.ndarray  # the gradient's norm for p . q = 1
    errors: np.ndarray  # an estimate of how far each energy still is from its root, in hartree
    converged: np.ndarray
    vectors: Callable[[], list[Dual]]  # with p . q = 1, the spare roots too; only until the solver goes on
    following: float = np.inf  # an upper bound on the next root


class Record(NamedTuple):
    """One line of a calculation's history; builds and seconds are totals so far."""

    iteration: int
    n_builds: int
    seconds: float
    energies: np.ndarray
    residuals: np.ndarray
