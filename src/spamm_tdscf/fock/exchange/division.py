"""Which kets each rank takes, and which shell pairs it needs for them."""

import numpy as np

from spamm_tdscf.basis.pairs import ShellPairs, shell_pairs
from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.fock.exchange.batches import PIECES, shell_regions
from spamm_tdscf.kernels.exchange.onx import BATCH
from spamm_tdscf.runtime import ranks

WORK = ("pairs_tested", "elements_gathered", "quartets")
BY_SIDE = (0, 1, 0)  # which of those each side does anew
WORK_COSTS = (0, 1, 9)  # their relative times, as fitted on PPV


class Division:
    """A pair belongs to its first shell's region, and the ranks share out the pieces of all regions.

    `pairs` starts as this rank's part of all. It grows by whole regions, as far as the densities reach.
    """

    def __init__(self, basis: Basis, pairs: ShellPairs) -> None:
        self.basis, self.pairs, self.team = basis, pairs, ranks.current()
        self._atom_region, self._shell_region = shell_regions(basis)
        self._count = int(self._atom_region[-1]) + 1
        regions = self._shell_region[pairs.shells]
        self._batches = (
            np.repeat(self.team.sum(np.bincount(regions[:, 0], minlength=self._count)), PIECES) / BATCH
        )
        self._costs, self._ends = self._batches, np.zeros(0, np.int64)
        self._links = np.empty(0, np.int64)  # the two regions of any pair
        if self.team:
            self._links = np.concatenate(
                self.team.swap([np.unique(regions @ (self._count, 1))] * self.team.size)
            )
        self._grown = False

    def deal(self) -> slice:
        """This rank's pieces for the next pass, by the work that was counted in the last."""
        self._ends = self.team.cut("exchange", self._costs)
        return self.team.mine(self._ends)

    def tally(self) -> np.ndarray:
        """Room for each piece's counts of `WORK`."""
        return np.zeros((len(self._costs), len(WORK)))

    def note(self, counted: np.ndarray) -> None:
        self.team.fill(self._ends, counted)
        self._costs = counted @ WORK_COSTS + self._batches

    def ket_bounds(self, pieces: slice) -> np.ndarray:
        """For each shell, its largest Schwarz factor among the kets of these pieces."""
        regions, bounds = np.zeros(self._count, bool), np.zeros(len(self._shell_region))
        regions[np.arange(pieces.start, pieces.stop) // PIECES] = True
        self._cover(regions)
        for pairs in self.pairs:
            own = regions[self._shell_region[pairs.shells[:, 0]]]
            np.maximum.at(bounds, pairs.shells[own], pairs.bound[own, None])
        return bounds

    def cover_bras(self, shells: np.ndarray) -> None:
        """See that `pairs` has every pair of the shells that are marked."""
        regions, (first, second) = np.zeros(self._count, bool), np.divmod(self._links, self._count)
        regions[self._shell_region[shells]] = True
        regions[first[regions[second]]] = True
        self._cover(regions)

    def _cover(self, regions: np.ndarray) -> None:
        atoms = regions[self._atom_region]
        if (atoms & ~self.pairs.atoms).any():
            # At first the pairs are Coulomb's, whose atoms need not make whole regions.
            atoms, self._grown = atoms | (self.pairs.atoms & self._grown), True
            self.pairs = shell_pairs(self.basis, self.pairs.cutoff, atoms)
