"""The orbitals' response to a static perturbation: (A + B) z = r."""

from spamm_tdscf.errors import ConvergenceError
from spamm_tdscf.fock.term import Kernel
from spamm_tdscf.matrix import SpammMatrix, combine, products
from spamm_tdscf.matrix.spamm import CULLING
from spamm_tdscf.matrix.stack import Stack
from spamm_tdscf.response.duals import Dual, PackedDual, peak, unpacked
from spamm_tdscf.response.iteration import Residual
from spamm_tdscf.response.model.coulomb_model import Model
from spamm_tdscf.response.operator import AO_SHARE, Liouvillian
from spamm_tdscf.response.relaxation.refinement import Refinement

LAST_STEP = 2.0  # epsilons, for the largest leaf of the step that is taken unchecked


class Stiffness(Liouvillian):
    """A + B of singlets, whatever the spin of the `operator` whose orbitals and levels it shares."""

    def __init__(self, operator: Liouvillian, static: Kernel) -> None:
        vars(self).update(vars(operator), _response=static, singlet=True, channels=1, n_builds=0)

    def _ao_density(self, dual: Dual | PackedDual) -> SpammMatrix:
        """Z (z + z^T) Z"""
        (z,), drop = unpacked(dual), AO_SHARE * self.tau
        x = products([(1.0, z, self.inverse_root)], cull := self.culling(z.peak), drop)
        half = products([(1.0, self._ao_columns, x)], cull, drop)
        return half + half.T


class StaticResponse(Refinement):
    """A gradient's error is absolute, so the vectors keep their natural size, however small that is."""

    name = "relaxing the orbitals"

    def __init__(self, operator: Stiffness, force: SpammMatrix) -> None:
        super().__init__(operator)
        self._force, self._allowed = force, LAST_STEP * operator.ground.accuracy.epsilon

    def solve(self, model: Model) -> SpammMatrix:
        (first,) = self.operator.annihilate(model.correction((self._force,), 0.0).step)
        if first.peak <= self._allowed:
            return first
        (z,) = self._solved(
            lambda residuals: (model.correction(dual, 0.0) for dual, _ in residuals), [self._sized((first,))]
        )
        if self.excess > 1:
            raise ConvergenceError(
                f"the orbitals' relaxation has stalled at steps of {peak(self.step):.1e}, where "
                f"{self._allowed:.1e} is needed. The ground state may be next to an instability; a tighter "
                "accuracy may help"
            )
        return z

    def residuals(self) -> list[Residual]:
        space, self.weights = self.space, self.space.solution((self._force,), 0.0)
        (image,) = Stack([x for (x,) in space.images]).combinations(self.weights, CULLING * space.tau)
        return [Residual((combine([1.0, -1.0], [self._force, image]),), 0.0)]

    def _excess(self) -> float:
        return peak(self.step) / self._allowed
