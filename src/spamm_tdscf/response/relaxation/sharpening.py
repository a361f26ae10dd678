"""A root's vector, converged further. Its error enters omega in second order, but a gradient in first."""

import numpy as np

from spamm_tdscf.errors import ConvergenceError
from spamm_tdscf.response.duals import Dual, at_unit_peak, norm, overlap, peak, times
from spamm_tdscf.response.iteration import Residual, Watch
from spamm_tdscf.response.model.coulomb_model import MODEL_ERROR, Model
from spamm_tdscf.response.operator import Liouvillian
from spamm_tdscf.response.relaxation.refinement import PATIENCE, Refinement

# In epsilons, for a root on one atom. A hartree per bohr times about 0.05 of its error enters the gradient.
VECTOR_ERROR = 5.0
NOISE = 2.0  # a step of so many of the operator's thresholds is all noise


class Sharpening(Refinement):
    """The root that overlaps `target` most. No atom holds more than the `share` of it.

    The roots that are not given to `solve` lie at least `clearance` away.
    """

    name = "sharpening the root"

    def __init__(
        self, operator: Liouvillian, target: Dual, share: float, shift: float, clearance: float
    ) -> None:
        super().__init__(operator)
        self._target, self._shift, self._clearance = self.space.packed([target]), shift, clearance
        self._allowed = VECTOR_ERROR * operator.ground.accuracy.epsilon / np.sqrt(share)
        self._watch = Watch()  # amid other roots, the space must resolve those first
        self._noise = NOISE * operator.tau * peak(target)

    def solve(self, model: Model, roots: list[Dual]) -> Dual:
        dual = self._solved(model.preconditioner(self._shift), [*map(at_unit_peak, roots)])
        if self.excess > 1 and norm(self.step) > self._allowed:
            raise ConvergenceError(
                f"the root at {self.omega:.5f} hartree has stalled at steps of {norm(self.step):.1e}, where "
                f"a gradient needs {self._allowed:.1e}. A tighter accuracy or more states may help"
            )
        return times(overlap(dual) ** -0.5, dual)

    def residuals(self) -> list[Residual]:
        space, found = self.space, self.space.ritz()
        best = space.likeness(found.weights, self._target)[1].argmax()
        self.omega, self.weights, self._found = float(found.omega[best]), found.weights[best], found
        return [Residual(next(space.gradients(found.omega[[best]], self.weights[None])), self.omega)]

    def shrink(self) -> None:
        """Keep the neighbours too, which would otherwise creep back in."""
        nearest = np.argsort(abs(self._found.omega - self.omega))[: self.capacity // 2]
        self.space.collapse(list(self._found.weights[nearest]))

    def _excess(self) -> float:
        """Of a neighbour's part, the preconditioner finds only its distance over that from the shift."""
        if norm(self.step) <= self._allowed:
            self._watch.patience = PATIENCE
        magnified = 1 + max(self.omega - self._shift, MODEL_ERROR) / self._clearance
        return min(magnified * norm(self.step) / self._allowed, peak(self.step) / self._noise)
