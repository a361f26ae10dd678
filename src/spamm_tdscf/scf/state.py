"""What the response needs to know of the ground state."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from spamm_tdscf.accuracy import THRESHOLDS, Accuracy
from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.fock.exact_exchange import ExactExchange
from spamm_tdscf.fock.protocol import Interaction
from spamm_tdscf.matrix import SpammMatrix, Spectrum

if TYPE_CHECKING:
    from spamm_tdscf.fock.xc import Quadrature


@dataclass(frozen=True)
class GroundState:
    """`fock` and `density` commute, and are in float64 in the Loewdin basis.

    `density` is the projector on the `occupied` orbitals; Z P Z, with Z the `inverse_root` of the overlap, is
    one spin's density in the atomic basis.
    """

    basis: Basis
    accuracy: Accuracy
    smallest_overlap: float
    interaction: Interaction
    exchange: ExactExchange
    quadrature: "Quadrature | None"
    inverse_root: SpammMatrix
    fock: SpammMatrix
    density: SpammMatrix
    occupied: int
    spectrum: Spectrum
    energy: float


def suffices(have: Accuracy, wanted: Accuracy) -> bool:
    """Whether a ground state's thresholds are at least as tight as those wanted."""
    return all(getattr(have, name) <= 1.001 * getattr(wanted, name) for name in THRESHOLDS)


def ground_state(mf: Any, accuracy: Accuracy | str | None = None) -> GroundState:
    """The state of our `mf`, run if need be, or of a converged PySCF one, good to `accuracy`."""
    from spamm_tdscf.scf.adopt import adopt  # the methods import this module

    return adopt(mf, accuracy)
