"""What can be said of a root. Its dual is normalised to p . q = X^2 - Y^2 = 1."""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spamm_tdscf.basis.one_electron import angular_momentum, dipole, gradient
from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.basis.sites import function_sites
from spamm_tdscf.matrix import SpammMatrix, gram, products
from spamm_tdscf.matrix.groups import squares_by_group
from spamm_tdscf.matrix.sites import Sites
from spamm_tdscf.matrix.spamm import CULLING
from spamm_tdscf.matrix.triples import sandwich
from spamm_tdscf.response.analysis.natural_orbitals import NaturalOrbitals, singular_pairs
from spamm_tdscf.response.duals import Dual, excitation_parts, merge, norm, peak
from spamm_tdscf.response.orbitals import Orbitals


class Exciton(NamedTuple):
    """Shares of X^2 + Y^2 on each atom, in our order, and the mean square distance of hole and electron."""

    hole: np.ndarray
    electron: np.ndarray
    size_squared: float


def exciton(basis: Basis, sites: Sites, channels: Iterable[SpammMatrix]) -> Exciton:
    """From a dual's channels over the functions: p^2 + q^2 = 2 (X^2 + Y^2)."""
    parts = [sites.squares(x) for x in channels]
    sums, moment = np.sum([part[0] for part in parts], axis=0), sum(part[1] for part in parts)
    total, atoms = sums[0].sum(), len(basis.coordinates)
    hole, electron = (np.bincount(basis.function_atom, part, atoms) / total for part in sums)
    return Exciton(hole, electron, moment / total)


class Properties:
    def __init__(self, orbitals: Orbitals, duals: list[Dual], singlet: bool) -> None:
        self.orbitals, self.ground, self.basis = orbitals, orbitals.ground, orbitals.ground.basis
        self.duals, self.singlet = duals, singlet
        self._excitons: dict[int, Exciton] = {}

    def precompute(self) -> None:
        """What is small, so that a rank which later asks for it alone need fetch no matrix."""
        _ = self.transition_dipoles, self.transition_momenta, [*map(self.exciton, range(len(self.duals)))]

    @cached_property
    def transition_dipoles(self) -> np.ndarray:
        if not self.singlet:
            return np.zeros((len(self.duals), 3))
        return self._moments(dipole(self.basis, self.ground.accuracy.tau_pair), channel=0)

    @cached_property
    def transition_momenta(self) -> np.ndarray:
        """<0|nabla|n> and <0|r x nabla|n>, each (state, 3). Antisymmetric operators see X - Y."""
        if not self.singlet:
            return np.zeros((2, len(self.duals), 3))
        cutoff = self.ground.accuracy.tau_pair
        operators = gradient(self.basis, cutoff) + angular_momentum(self.basis, cutoff)
        return self._moments(operators, channel=-1).reshape(-1, 2, 3).swapaxes(0, 1)

    def natural_orbitals(self, state: int, count: int) -> NaturalOrbitals:
        x, z = excitation_parts(self.duals[state])[0].here(), self.ground.inverse_root.here()
        columns = self.orbitals.columns.here()
        count = min(count, x.shape[0], self.basis.size - self.ground.n_dependent - self.ground.occupied)
        weights, holes, electrons = singular_pairs(x, count, self.orbitals.tau)
        ours = np.argsort(self.basis.order)
        holes = np.column_stack([z.apply(columns.apply(hole)) for hole in holes.T])
        electrons = np.column_stack([z.apply(electron) for electron in electrons.T])
        return NaturalOrbitals(weights, holes[ours], electrons[ours])

    def charge_transfer(self, state: int, owners: np.ndarray) -> np.ndarray:
        """`owners` has the fragment of each of PySCF's atoms, or -1."""
        groups, dual = owners[self.basis.atom_order][self.basis.function_atom], self.over_functions(state)
        shares = np.sum([squares_by_group(x, groups, owners.max() + 1) for x in dual], axis=0)
        return shares / (len(dual) * norm(dual) ** 2)

    def over_functions(self, state: int) -> Dual:
        return tuple(map(self.orbitals.over_functions, self.duals[state]))

    def transition_density(self, state: int) -> sparse.csr_array:
        return self.basis.to_pyscf(self._to_ao(merge(self.over_functions(state)) * np.sqrt(2)))

    def carrier_density(self, state: int, hole: bool) -> sparse.csr_array:
        """X X^T + Y Y^T for the hole, X^T X + Y^T Y for the electron, scaled to hold one particle."""
        dual = self.over_functions(state) if hole else self.duals[state]
        weight = 1 / (len(dual) * norm(dual) ** 2)
        terms = [(weight, x, x.T) if hole else (weight, x.T, x) for x in dual]
        tau = CULLING * self.ground.accuracy.tau_mtx * weight * peak(dual) ** 2
        return self.basis.to_pyscf(self._to_ao(products(terms, tau, tau, symmetric=True)))

    def exciton(self, state: int) -> Exciton:
        """With the atoms in PySCF's order."""
        if (state := state % len(self.duals)) not in self._excitons:
            self._excitons[state] = exciton(self.basis, self._sites, self.over_functions(state))
        ours, places = self._excitons[state], np.argsort(self.basis.atom_order)
        return Exciton(ours.hole[places], ours.electron[places], ours.size_squared)

    @cached_property
    def _sites(self) -> Sites:
        return function_sites(self.basis)

    def _moments(self, operators: list[SpammMatrix], channel: int) -> np.ndarray:
        """(state, operator): the product of each with Z C^T x Z, for both spins."""
        z, tau, moments = self._inverse_root, self.orbitals.tau, []
        columns = products([(1.0, z, self.orbitals.columns)], CULLING * tau, tau)
        for x in (dual[channel] for dual in self.duals):
            drop = tau * x.peak
            half = products([(1.0, x, z)], CULLING * drop, drop)
            moments.append(gram([products([(1.0, columns, half)], CULLING * drop, drop)], operators))
        return np.sqrt(2) * np.vstack(moments)

    def _to_ao(self, x: SpammMatrix) -> SpammMatrix:
        z = self._inverse_root
        return sandwich(z, x, z, self.ground.accuracy.tau_mtx * x.peak)

    @property
    def _inverse_root(self) -> SpammMatrix:
        """Not kept: a finished result would hold a second copy for the sake of a quick conversion."""
        return self.ground.inverse_root.here().astype(self.orbitals.dtype)
