"""The electrostatics of electrons and nuclei, and exact exchange."""

import math
from collections.abc import Callable, Sequence
from copy import copy
from functools import partial

import numpy as np

from spamm_tdscf.accuracy import Accuracy
from spamm_tdscf.basis.pairs import shell_pairs
from spamm_tdscf.fock.coulomb import Coulomb
from spamm_tdscf.fock.densities import Densities, Gradient
from spamm_tdscf.fock.exact_exchange import ExactExchange
from spamm_tdscf.fock.exchange import Exchange
from spamm_tdscf.fock.term import Change, Kernel, Potential, Setup, Term
from spamm_tdscf.matrix import SpammMatrix, combine
from spamm_tdscf.runtime.side_by_side import side_by_side

# A response's slack counts twice for Coulomb, up to this: a transition density is neutral, and its errors
# have either sign. Twice as much moves the roots of a chain, a liquid and a dye by at most 1.4e-6.
RESPONSE_COULOMB_SLACK = 15
STEP_COULOMB_SLACK = 10  # a step of the ground state is neutral too, so it goes this far towards tau_2e


class CoulombExchange(Term):
    """2 J[v] - K[v], with J[v]_ab = (ab|cd) v_cd and K[v]_ac = (ab|cd) v_bd times the `share` of exchange.

    The nuclei belong here, because in one pass with the electrons they cancel most of the far field.
    """

    def __init__(self, setup: Setup, share: ExactExchange) -> None:
        pairs = shell_pairs(setup.basis, setup.accuracy.tau_pair)
        self.accuracy, self.exact_exchange = setup.accuracy, share
        self.coulomb = Coulomb(setup.basis, pairs, setup.sensitivity)
        self._exchange = Exchange(setup.basis, pairs, share, setup.sensitivity)

    def potential(self, density: SpammMatrix, slack: float) -> Potential:
        matrix = self.guess(density, slack)
        if slack > 1:
            return Potential(matrix, math.nan)
        # The matrix gives the electrons' repulsion in full, but only one spin's attraction to the nuclei.
        attraction = density.dot(self.coulomb.nuclear_attraction(self.accuracy.tau_coulomb))
        return Potential(matrix, density.dot(matrix) + attraction + self.coulomb.nuclear_repulsion())

    def guess(self, density: SpammMatrix, slack: float) -> SpammMatrix:
        return self._build([density], slack, True, self.accuracy, 1.0, nuclei=True)[0]

    def change(self, step: SpammMatrix, memory: None, slack: float, step_slack: float) -> Change:
        looser = np.clip(self.accuracy.tau_2e / self.accuracy.tau_coulomb, 1, STEP_COULOMB_SLACK)
        return Change(self._build([step], step_slack, True, self.accuracy, float(looser))[0])

    def response(self, density: Callable[[], SpammMatrix], singlet: bool, accuracy: Accuracy) -> Kernel:
        # The shells' sensitivities are the ground state's, and may allow more than this accuracy does.
        finer = min(accuracy.conditioning_slack / self.accuracy.conditioning_slack, 1.0)
        finer *= min(accuracy.polarisation_slack / self.accuracy.polarisation_slack, 1.0)

        def respond(
            densities: Sequence[SpammMatrix], slack: float, symmetric: bool = False
        ) -> list[SpammMatrix]:
            if not singlet:
                k = self._exchange(densities, finer * slack * accuracy.tau_2e, False)
                return [-k.pop(0) for _ in densities]
            looser = min(max(slack, 1), RESPONSE_COULOMB_SLACK)
            return self._build(densities, finer * slack, symmetric, accuracy, looser)

        return respond

    def static_response(self, density: Callable[[], SpammMatrix], accuracy: Accuracy) -> Kernel:
        return partial(self.response(density, True, accuracy), symmetric=True)  # type: ignore[call-arg]

    def gradient(self, densities: Densities) -> Gradient:
        from spamm_tdscf.fock.coulomb.gradient import coulomb_gradient, moving_charges
        from spamm_tdscf.fock.exchange.gradient import exchange_gradient

        coulomb, accuracy = self.coulomb, self.accuracy
        electrostatic = coulomb_gradient(moving_charges(coulomb, densities, accuracy))
        exchange = exchange_gradient(coulomb.basis, coulomb._pairs, self._exchange.share, densities, accuracy)
        return Gradient(electrostatic + exchange)

    def focused(self, weights: np.ndarray, accuracy: Accuracy) -> Term:
        """Exchange needs no help: it reaches only as far as the density."""
        term = copy(self)
        term.coulomb = self.coulomb.focused(weights, accuracy.response_slack * accuracy.tau_2e)
        return term

    def identity(self) -> list[np.ndarray]:
        return []

    def _build(
        self,
        densities: Sequence[SpammMatrix],
        slack: float,
        symmetric: bool,
        accuracy: Accuracy,
        looser: float,
        nuclei: bool = False,
    ) -> list[SpammMatrix]:
        """Coulomb's slack is `looser` times that of exchange."""
        k = self._exchange(densities, slack * accuracy.tau_2e, symmetric)
        fields = self.coulomb.fields(densities, looser * slack * accuracy.tau_coulomb, nuclei, factor=2.0)
        dtype = float if symmetric else densities[0].dtype  # a ground state's potential has deep cores
        difference = partial(combine, [1.0, -1.0], dtype=dtype)
        return list(side_by_side(difference, ([j, k.pop(0)] for j in fields), densities[0].nbytes))
