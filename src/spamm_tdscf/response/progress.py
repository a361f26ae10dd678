"""What the solvers report after each iteration."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spamm_tdscf.accuracy import Accuracy
from spamm_tdscf.response.duals import Dual

NEAR = 1e-3  # hartree; a root that no space has shown may lie this near one that is solved for
SAFETY = 2  # times the gain that the preconditioner expects of a step
SOLVER_SHARE = 0.5  # of the promised error; the rest is left to the thresholds and the grid


def promised(accuracy: Accuracy, omega: np.ndarray) -> np.ndarray:
    """The error that each root may have, in hartree. No relative one can be kept at zero."""
    return accuracy.epsilon * np.maximum(abs(omega), 1e-4)


class Iterate(NamedTuple):
    """The roots that were asked for, so far. A solver's last iterate is its result."""

    energies: np.ndarray
    residuals: np.ndarray  # the gradient's norm for p . q = 1
    errors: np.ndarray  # an estimate of how far each energy still is from its root, in hartree
    converged: np.ndarray
    vectors: Callable[[], list[Dual]]  # with p . q = 1, those near them too; only until the solver goes on
    following: float = np.inf  # an upper bound on the next root
    complete_below: float = -np.inf  # the test has found no further root up to here
    shares: np.ndarray | None = None  # how much of each root is the region's state
    distance: float = 0.0  # from the end: the logarithm of the errors or the chance, over their bounds
    shift: float | None = None  # the preconditioner's
    clearance: float = 0.0  # from the last root to the next, as far as the solver saw
    noise: np.ndarray | float = 1.0  # that each has gathered from its steps, in unsharpened builds

    def unfinished(self) -> "Iterate":
        return self._replace(converged=np.zeros_like(self.converged))


class Record(NamedTuple):
    """One line of a calculation's history; builds and seconds are totals so far."""

    iteration: int
    n_builds: int
    seconds: float
    energies: np.ndarray
    residuals: np.ndarray
