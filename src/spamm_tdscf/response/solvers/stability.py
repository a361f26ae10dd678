"""Telling an unstable ground state from noise."""

from spamm_tdscf.errors import InstabilityError
from spamm_tdscf.response.duals import Dual, at_unit_peaks
from spamm_tdscf.response.operator import Liouvillian
from spamm_tdscf.response.solvers.square import SquareLiouvillian
from spamm_tdscf.response.subspace import Ritz, Subspace

FRESH_NOISE = 0.5  # of the threshold: one fresh build is less noisy than a combination from the space


def check_stability(operator: Liouvillian, space: Subspace, found: Ritz) -> bool:
    """False if the space shows an instability that is only noise; raises if it shows a real one."""
    if found.softest is None or found.stiffness > -operator.tau:
        return True
    confirm_instability(operator, next(space.combinations(found.softest[None])))
    return False


def confirm_instability(operator: Liouvillian | SquareLiouvillian, suspect: Dual) -> None:
    """Raise if a fresh build, at full size, finds p . K p or q . T q below zero by more than the noise."""
    suspect = operator.annihilate(at_unit_peaks(suspect))
    for name, x, image in zip(("A + B", "A - B"), suspect, operator([suspect])[0]):
        if x.n_leaves and (curvature := x.dot(image) / x.dot(x)) < -FRESH_NOISE * operator.tau:
            spin = "singlet" if operator.singlet else "triplet"
            raise InstabilityError(
                f"the ground state is unstable: {name} has a {spin} eigenvalue of {curvature:.2g} hartree or "
                f"lower, so a determinant of lower energy exists and the lowest {spin} excitation energy is "
                "imaginary. The Tamm-Dancoff approximation (TDA, or --tda) is the way out: its roots are real"
            )
