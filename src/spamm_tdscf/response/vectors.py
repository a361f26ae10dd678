"""What another geometry needs of a result."""

from typing import NamedTuple

import numpy as np

from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.matrix.triples import sandwich
from spamm_tdscf.response.analysis.properties import Properties
from spamm_tdscf.response.duals import Dual, excitation_parts
from spamm_tdscf.response.orbitals import Orbitals
from spamm_tdscf.scf.earlier import carrying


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


def carried_to(earlier: Properties | Vectors | None, tamm_dancoff: bool, orbitals: Orbitals) -> list[Dual]:
    """An earlier result's vectors for another calculation, whose atoms may have moved and changed order."""
    if earlier is None:
        return []
    old, new = earlier.basis, orbitals.ground.basis
    squares = (earlier.over_functions(state) for state in range(len(earlier.duals)))
    if not np.array_equal(old.mol.atom_coords(), new.mol.atom_coords()) or (old.order != new.order).any():
        turn = carrying(old, new).astype(np.float32)
        squares = (tuple(sandwich(turn, x, turn.T, 0) for x in dual) for dual in squares)
    duals = orbitals.adopted(squares, None)
    return [excitation_parts(dual)[:1] if tamm_dancoff else (dual[0], dual[-1]) for dual in duals]
