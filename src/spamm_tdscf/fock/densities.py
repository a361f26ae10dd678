"""What a term is given for its share of a gradient, and what it gives."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spamm_tdscf.matrix import SpammMatrix, combine


class Excitation(NamedTuple):
    """Over the AOs. The `difference` from the ground state is relaxed, and that of both spins together."""

    difference: SpammMatrix
    transition: SpammMatrix
    singlet: bool


@dataclass(frozen=True, eq=False)
class Densities:
    """They stay fixed over the AOs while the atoms move.

    A term's energy is that of the `ground` state's density of one spin. An excitation adds the difference
    times the term's potential, and the transition density v times the term's response to v.
    """

    ground: SpammMatrix
    excitation: Excitation | None = None
    has_free_grid: bool = False  # one that the user has fixed is differentiated as it is

    @cached_property
    def total(self) -> SpammMatrix:
        """Of all the state's electrons."""
        if self.excitation is None:
            return self.ground * 2.0
        return combine([2.0, 1.0], [self.ground, self.excitation.difference])


class Gradient(NamedTuple):
    """(atom, axis) and (point charge, axis), the same on all ranks."""

    atoms: np.ndarray
    charges: np.ndarray | None = None

    def on_charges(self) -> np.ndarray:
        return np.zeros((0, 3)) if self.charges is None else self.charges.copy()
