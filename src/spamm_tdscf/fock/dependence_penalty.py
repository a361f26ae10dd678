"""The energy that keeps electrons out of the nearly dependent combinations of a basis."""

from collections.abc import Iterable

import numpy as np

from spamm_tdscf.errors import InputError
from spamm_tdscf.fock.term import FixedTerm, Setup, Term
from spamm_tdscf.matrix import SpammMatrix
from spamm_tdscf.matrix.functions.dependence import Dependence

PENALTY = 50.0  # hartree; above the K edges up to magnesium, yet no wider a spectrum than a core level makes
TRUSTED_SHARE = 0.9  # of the penalty; the rest is room for an anion's HOMO above zero


class DependencePenalty(FixedTerm):
    """What pads the overlap is a part of each function that feels no field, and has the energy `PENALTY`.

    A combination that is all padding becomes an empty orbital of that energy, which couples to nothing.
    """

    def __init__(self, setup: Setup, dependence: Dependence) -> None:
        super().__init__(setup)
        self.dependence = dependence

    def integrals(self) -> tuple[SpammMatrix, float]:
        return self.dependence.padding * PENALTY, 0.0

    def check_gradient(self) -> None:
        raise InputError(
            f"gradients are not supported in a nearly dependent basis, of which {self.dependence.number} "
            "combinations are left out; remove its most diffuse functions"
        )

    def identity(self) -> list[np.ndarray]:
        return []


def highest_trusted(terms: Iterable[Term]) -> float:
    """Excitations into the dependent combinations are no states. They begin near the penalty."""
    return TRUSTED_SHARE * PENALTY if dependence_of(terms) else np.inf


def dependence_of(terms: Iterable[Term]) -> Dependence | None:
    return next((term.dependence for term in terms if isinstance(term, DependencePenalty)), None)
