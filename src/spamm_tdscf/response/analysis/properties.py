"""What can be said of a root. Its dual is normalised to p . q = X^2 - Y^2 = 1."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spamm_tdscf.basis.one_electron import dipole
from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.basis.sites import leaf_sites
from spamm_tdscf.kernels.arrays import LEAF
from spamm_tdscf.kernels.matrix.pair_weights import add_squares
from spamm_tdscf.matrix import SpammMatrix, gram, products
from spamm_tdscf.matrix.triples import sandwich
from spamm_tdscf.response.duals import Dual, height, merge, norm
from spamm_tdscf.scf.state import GroundState


class Exciton(NamedTuple):
    """Shares of X^2 + Y^2 on each atom, in our order, and the mean square distance of hole and electron."""

    hole: np.ndarray
    electron: np.ndarray
    size_squared: float


def exciton(basis: Basis, sites: np.ndarray, dual: Dual) -> Exciton:
    sums = np.zeros((2, len(sites), LEAF))
    moment = sum(
        add_squares(x.leaves, x.rows, x.cols, sites, sums) for x in dual
    )  # p^2 + q^2 = 2 (X^2 + Y^2)
    total, atoms = sums[0].sum(), len(basis.coordinates)
    hole, electron = (np.bincount(basis.function_atom, s.ravel()[: basis.size], atoms) / total for s in sums)
    return Exciton(hole, electron, moment / total)


class Properties:
    def __init__(self, ground: GroundState, duals: list[Dual], singlet: bool) -> None:
        self.ground, self.basis, self.duals, self.singlet = ground, ground.basis, duals, singlet

    @cached_property
    def transition_dipoles(self) -> np.ndarray:
        if not self.singlet:
            return np.zeros((len(self.duals), 3))
        position = dipole(self.basis, self.ground.accuracy.tau_pair)
        return np.sqrt(2) * np.vstack([gram([self._atomic(dual[0])], position) for dual in self.duals])

    def transition_density(self, state: int) -> sparse.csr_array:
        return self.basis.to_pyscf(self._atomic(merge(self.duals[state]) * np.sqrt(2)))

    def carrier_density(self, state: int, hole: bool) -> sparse.csr_array:
        """X X^T + Y Y^T for the hole, X^T X + Y^T Y for the electron, scaled to hold one particle."""
        dual = self.duals[state]
        weight = 1 / (len(dual) * norm(dual) ** 2)
        terms = [(weight, x, x.T) if hole else (weight, x.T, x) for x in dual]
        tau = self.ground.accuracy.tau_mtx * weight * height(dual) ** 2 / 10
        return self.basis.to_pyscf(self._atomic(products(terms, tau, tau, symmetric=True)))

    def exciton(self, state: int) -> Exciton:
        """With the atoms in PySCF's order."""
        ours, places = exciton(self.basis, self._sites, self.duals[state]), np.argsort(self.basis.atom_order)
        return Exciton(ours.hole[places], ours.electron[places], ours.size_squared)

    @cached_property
    def _sites(self) -> np.ndarray:
        return leaf_sites(self.basis)

    def _atomic(self, x: SpammMatrix) -> SpammMatrix:
        z = self.ground.inverse_root
        return sandwich(z, x, z, self.ground.accuracy.tau_mtx * height((x,)))
