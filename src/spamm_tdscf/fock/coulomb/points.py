"""Spherical Gaussians that all ranks know of, in trees of which each rank has one."""

import numpy as np

from spamm_tdscf.fock.coulomb.charge_tree import ChargeTree, Sites
from spamm_tdscf.runtime import ranks


class Points:
    """Charges and potentials are rows with a number for each point, the same on all ranks."""

    def __init__(self, centres: np.ndarray, widths: np.ndarray, strengths: np.ndarray | None = None) -> None:
        self._team, self._count = ranks.current(), len(widths)
        self._own = own = compact_share(centres, self._team.rank, self._team.size)
        strengths = np.ones(len(widths)) if strengths is None else strengths
        self.tree = ChargeTree(
            Sites(centres[own], widths[own], np.zeros(len(own), np.int64), strengths[own, None])
        )

    def placed(self, charges: np.ndarray) -> np.ndarray:
        """As this rank's tree takes them."""
        placed = self.tree.zeros(len(charges))
        placed[:, self.tree.place] = charges[:, self._own]
        return placed

    def gathered(self, potentials: np.ndarray) -> np.ndarray:
        """From those of every rank's tree."""
        rows = np.zeros((len(potentials), self._count))
        rows[:, self._own] = potentials[:, self.tree.place]
        return self._team.sum(rows)

    def mutual_potentials(self, charges: np.ndarray, tau: float, kind: str = "coulomb") -> np.ndarray:
        """At one another, each one's own included."""
        return self.gathered(self.tree.potentials(self.placed(charges), tau, kind))


def compact_share(centres: np.ndarray, rank: int, size: int) -> np.ndarray:
    """The ranks are halved again and again, and their points across their longest side."""
    own = np.arange(len(centres))
    while size > 1 and len(own):
        own = own[centres[own, np.ptp(centres[own], axis=0).argmax()].argsort(kind="stable")]
        half = size // 2
        cut = len(own) * half // size
        own, rank, size = (own[:cut], rank, half) if rank < half else (own[cut:], rank - half, size - half)
    return own
