"""The ground state on its way, and at its end."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from spamm_tdscf.matrix import SpammMatrix, Spectrum
from spamm_tdscf.scf.iteration.diis import Diis


@dataclass
class Progress:
    """All that the iteration needs to go on: `density` is the next to be built, at `slack`."""

    density: SpammMatrix
    spectrum: Spectrum | None
    slack: float
    shift: float = 0.0  # of the occupied levels, in a descent; 0 before that
    iteration: int = 0
    residual: float = math.inf
    diis: Diis = field(default_factory=Diis)
    atomic_fock: SpammMatrix | None = None  # of the superposed atoms, until the first cycle has ended
    is_confirmed: bool = False  # a finer iteration has shown these orbitals to be the lowest

    @property
    def descending(self) -> bool:
        return self.shift > 0


class Solution(NamedTuple):
    fock: SpammMatrix
    density: SpammMatrix
    spectrum: Spectrum
    energy: float
    converged: bool
    iterations: int
    residual: float
