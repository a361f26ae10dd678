"""G[v] from our own exchange and Coulomb builders."""

from collections.abc import Sequence

from spamm_tdscf.accuracy import Accuracy
from spamm_tdscf.basis.pairs import shell_pairs
from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.fock.coulomb import Coulomb
from spamm_tdscf.fock.exact_exchange import ExactExchange
from spamm_tdscf.fock.exchange import Exchange
from spamm_tdscf.matrix import SpammMatrix, combine


class Engine:
    """The linear-scaling `Interaction`."""

    def __init__(self, basis: Basis, accuracy: Accuracy, exchange: ExactExchange = ExactExchange()) -> None:
        pairs = shell_pairs(basis, accuracy.tau_pair)
        self.accuracy = accuracy
        self.coulomb = Coulomb(basis, pairs)
        self.exchange = Exchange(basis, pairs, exchange)

    def __call__(
        self,
        densities: Sequence[SpammMatrix],
        *,
        slack: float = 1.0,
        symmetric: bool = False,
        coulomb: bool = True,
        nuclei: bool = False,
    ) -> list[SpammMatrix]:
        k = self.exchange(densities, slack * self.accuracy.tau_2e, symmetric)
        if not coulomb:
            return [-1.0 * matrix for matrix in k]
        j = self.coulomb([2.0 * density for density in densities], slack * self.accuracy.tau_coulomb, nuclei)
        return [combine([1.0, -1.0], both) for both in zip(j, k)]
