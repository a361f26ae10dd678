"""What another geometry needs of a result."""

from typing import NamedTuple

from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.response.analysis.properties import Properties
from spamm_tdscf.response.duals import Dual


class Vectors(NamedTuple):
    """The roots over the Loewdin functions. Unlike the result, they do not keep its ground state alive."""

    basis: Basis
    duals: list[Dual]

    @classmethod
    def of(cls, properties: Properties) -> "Vectors":
        return cls(
            properties.basis, [properties.over_functions(state) for state in range(len(properties.duals))]
        )

    def over_functions(self, state: int) -> Dual:
        return self.duals[state]
