"""The states just above the roots, as the test has seen them.

They pull hardest on a root. The model may misplace them by any amount, and would then miss both that part of
a step and the error that it leaves.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from spamm_tdscf.matrix.functions.gaps import ROUGH_CULL
from spamm_tdscf.matrix.stack import Stack
from spamm_tdscf.response.duals import PackedDual, peak
from spamm_tdscf.response.iteration import Correction, Preconditioner, Residual
from spamm_tdscf.response.model.coulomb_model import MODEL_ERROR
from spamm_tdscf.response.progress import NEAR
from spamm_tdscf.response.subspace import dots


def with_neighbours(
    precondition: Preconditioner, omega: np.ndarray, duals: list[PackedDual]
) -> Preconditioner:
    """One at a distance d answers a force by 1 / d, of which the model gives about 1 / (d + its error)."""

    def corrected(residuals: Iterable[Residual]) -> Iterator[Correction]:
        forces: list[tuple[np.ndarray, float]] = []

        def noted(residual: Residual) -> Residual:
            forces.append((dots([residual.dual], duals).mean(0)[0], residual.frequency))
            return residual

        for step, gain in precondition(map(noted, residuals)):
            force, frequency = forces.pop(0)
            distances = np.maximum(omega - frequency, NEAR)
            amounts = force * (1 / distances - 1 / (distances + MODEL_ERROR))
            weights, tau = np.append(amounts, 1)[None], ROUGH_CULL * peak(step)
            sums = (next(Stack(channel).combinations(weights, tau)) for channel in zip(*duals, step))
            yield Correction(tuple(sums), gain + amounts @ force)

    return corrected if duals else precondition
