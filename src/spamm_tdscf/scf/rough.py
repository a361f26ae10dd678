"""The ground state one rung below, against which a response measures its error."""

from collections.abc import Callable

from spamm_tdscf.accuracy import RUNG, Accuracy
from spamm_tdscf.fock.term import Setup, Term
from spamm_tdscf.matrix import NoGapError, SpammMatrix, combine
from spamm_tdscf.scf.hamiltonian import Hamiltonian, working_threshold
from spamm_tdscf.scf.iteration.loop import solved
from spamm_tdscf.scf.iteration.progress import Progress, Solution

ROUGH_RESIDUAL = 2.5  # tolerances; the last density with a larger residual errs about 10 times more


class RoughStart:
    """Where the iteration stood before its last cycles, so that it errs as a rougher run would."""

    def __init__(self, density: SpammMatrix | None = None) -> None:
        self.density, self._residual = density, 0.0

    def follow(self, built: SpammMatrix, now: Progress, tolerance: float) -> None:
        """After the cycle that has built this density."""
        if now.residual > ROUGH_RESIDUAL * tolerance:
            self.density, self._residual = built, now.residual
        elif self.density is not None and self._residual > RUNG * now.residual:
            self.density = _towards(now.density, self.density, RUNG * now.residual / self._residual)
            self._residual = RUNG * now.residual

    def solved(
        self, fine: Hamiltonian, solution: Solution, accuracy: Accuracy, terms: Callable[[Setup], list[Term]]
    ) -> tuple[Hamiltonian, Solution] | None:
        if self.density is None:
            return None
        root = fine.root._replace(matrix=fine.root.matrix.filter(working_threshold(accuracy)))
        rough = Hamiltonian(fine.basis, accuracy, root, terms)
        ratio = accuracy.scf_tolerance / fine.accuracy.scf_tolerance
        share = ratio * solution.residual / self._residual if self._residual else ratio / RUNG
        start = Progress(
            _towards(solution.density, self.density, share), solution.spectrum, 1.0, is_confirmed=True
        )
        try:
            solution = solved(rough, start, solution.iterations)
        except NoGapError:
            return None
        return (rough, solution) if solution.converged else None


def _towards(fine: SpammMatrix, rough: SpammMatrix, share: float) -> SpammMatrix:
    """From beyond its tolerance a rough run would take the fine one's last cycle, and hide what that left."""
    return combine([share, 1 - share], [rough, fine]) if share < 1 else rough
