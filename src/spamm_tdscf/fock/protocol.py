"""What the ground state and the response ask of the two-electron terms."""

from collections.abc import Sequence
from typing import Protocol

from spamm_tdscf.accuracy import Accuracy
from spamm_tdscf.matrix import SpammMatrix


class Interaction(Protocol):
    """G[v] = 2 J[v] - K[v], in the atomic basis and our order, for densities of one spin.

    J[v]_ab = (ab|cd) v_cd and K[v]_ac = (ab|cd) v_bd. K carries the functional's share of exchange.
    """

    accuracy: Accuracy

    def __call__(
        self,
        densities: Sequence[SpammMatrix],
        *,
        slack: float = 1.0,
        symmetric: bool = False,
        coulomb: bool = True,
        nuclei: bool = False,
    ) -> list[SpammMatrix]:
        """G of each density, from one pass over the integrals.

        `slack` multiplies the screening thresholds. `symmetric` promises symmetric densities. Triplets
        go without `coulomb`. `nuclei` adds their attraction, which cancels most of the far field.
        """
