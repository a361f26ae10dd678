"""The ground state one rung below, against which a response measures its error."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spamm_tdscf.accuracy import Accuracy
from spamm_tdscf.fock.term import Setup, Term
from spamm_tdscf.matrix import NoGapError, SpammMatrix, combine
from spamm_tdscf.scf.hamiltonian import Hamiltonian, working_threshold
from spamm_tdscf.scf.iteration.loop import solved
from spamm_tdscf.scf.iteration.progress import Progress, Solution

ROUGH_RESIDUAL = 2.5  # tolerances; the last density with a larger residual errs about 10 times more


class RoughStart(NamedTuple):
    """The way back to a density before the iteration's last cycles, and that one's residual."""

    step: SpammMatrix
    residual: float

    def solved(
        self, fine: Hamiltonian, solution: Solution, accuracy: Accuracy, terms: Callable[[Setup], list[Term]]
    ) -> tuple[Hamiltonian, Solution] | None:
        """From beyond its tolerance, it would take the fine run's last cycle, and hide what that left."""
        root = fine.root._replace(matrix=fine.root.matrix.filter(working_threshold(accuracy)))
        rough = Hamiltonian(fine.basis, accuracy, root, terms)
        residual = solution.residual * accuracy.scf_tolerance / fine.accuracy.scf_tolerance
        weights = 1.0, min(residual / self.residual, 1.0)
        start = Progress(
            combine(weights, [solution.density, self.step]), solution.spectrum, 1.0, is_confirmed=True
        )
        try:
            solution = solved(rough, start, solution.iterations)
        except NoGapError:
            return None
        return (rough, solution) if solution.converged else None


def way_back(
    before: RoughStart | None, built: SpammMatrix, now: Progress, accuracy: Accuracy
) -> RoughStart | None:
    """After the cycle that has `built` a density, and gone on from it."""
    weights, matrices, tau = [1.0, -1.0], [built, now.density], working_threshold(accuracy)
    if now.residual > ROUGH_RESIDUAL * accuracy.scf_tolerance:
        residual = now.residual
    elif before:
        weights, matrices, residual = [*weights, 1.0], [*matrices, before.step], before.residual
    else:
        return None
    return RoughStart(combine(weights, matrices, tau, np.float32), residual)
