"""What the response needs to know of the ground state."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spamm_tdscf.accuracy import THRESHOLDS, Accuracy
from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.fock.dependence_penalty import dependence_of
from spamm_tdscf.fock.exact_exchange import ExactExchange
from spamm_tdscf.fock.term import Kernel, Term, exact_exchange_of, total_response
from spamm_tdscf.matrix import SpammMatrix, Spectrum
from spamm_tdscf.scf.hamiltonian import congruence, working_threshold

SAME_THRESHOLD = 1.001  # thresholds that follow from the overlap's smallest eigenvalue vary a little


@dataclass(frozen=True)
class GroundState:
    """`fock` and `density` commute, and are in float64 in the Loewdin basis.

    `density` is the projector on the `occupied` orbitals; Z P Z, with Z the `inverse_root` of the overlap, is
    one spin's density over the AOs. `outline` tells this Hamiltonian from others in a restart's identity.
    `rougher` gives the state that a run at looser thresholds would have ended on, if that is known, and
    `finer` carries it on to tighter ones. The grid follows their accuracy if it `has_free_grid`.
    """

    basis: Basis
    accuracy: Accuracy
    smallest_overlap: float
    terms: tuple[Term, ...]
    outline: str
    inverse_root: SpammMatrix
    fock: SpammMatrix
    density: SpammMatrix
    occupied: int
    spectrum: Spectrum
    energy: float
    has_free_grid: bool
    rougher: Callable[[Accuracy], "GroundState | None"]
    finer: Callable[[Accuracy], "GroundState | None"]

    def response(self, singlet: bool, weights: np.ndarray | None = None) -> Kernel:
        """G for blocks of transition densities over the AOs. Making it may take a pass over the grid.

        Holes that lie in a region give their `weights`, as for `Term.focused`.
        """
        terms = (
            self.terms if weights is None else [term.focused(weights, self.accuracy) for term in self.terms]
        )
        return total_response(terms, self.ao_density, singlet, self.accuracy)

    def ao_density(self) -> SpammMatrix:
        """As the last cycles saw it."""
        return congruence(self.inverse_root, self.density, working_threshold(self.accuracy) / 2)

    @property
    def n_dependent(self) -> int:
        """So many of the empty orbitals are nearly dependent combinations, which take no electron."""
        return dependence.number if (dependence := dependence_of(self.terms)) else 0

    @property
    def exchange(self) -> ExactExchange:
        return exact_exchange_of(self.terms)

    @property
    def grid_level(self) -> int | None:
        """None if no term needs a grid."""
        return next((term.grid_level for term in self.terms if term.grid_level is not None), None)


def suffices(have: Accuracy, wanted: Accuracy) -> bool:
    """Whether a ground state's thresholds are at least as tight as those wanted."""

    def thresholds(accuracy: Accuracy) -> np.ndarray:
        by_shell = accuracy.loosest_tau_2e, accuracy.loosest_tau_2e * accuracy.polarisation_slack
        return np.array([*(getattr(accuracy, x) for x in THRESHOLDS), *by_shell])

    return bool((thresholds(have) <= SAME_THRESHOLD * thresholds(wanted)).all())
