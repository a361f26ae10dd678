"""A ground state's frontier orbitals and dipole, without diagonalising."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from spamm_tdscf.basis import one_electron
from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.errors import InputError
from spamm_tdscf.fock.dependence_penalty import dependence_of
from spamm_tdscf.matrix import SpammMatrix, combine, gram, products
from spamm_tdscf.matrix.functions.spectrum import highest_eigenvectors, inner
from spamm_tdscf.matrix.spamm import CULLING
from spamm_tdscf.runtime import ranks
from spamm_tdscf.scf.hamiltonian import Hamiltonian, congruence
from spamm_tdscf.scf.iteration.progress import Solution

LEVEL_SHARE, FINEST_LEVEL = 0.1, 1e-6  # of epsilon, but at least so many hartree: the error of HOMO and LUMO
HEADROOM = 0.5  # hartree by which each stands out from the orbitals on the other side of the gap


class Orbital(NamedTuple):
    """Its coefficients are over PySCF's functions. In a degenerate level it is any one orbital."""

    energy: float
    coefficients: np.ndarray


def electronic_dipole(basis: Basis, ao_density: SpammMatrix, cutoff: float) -> np.ndarray:
    """Of the electrons in a density over the AOs, about `basis.origin`."""
    return -gram([ao_density], one_electron.dipole(basis, cutoff))[0]


class Observables:
    """`spectrum` is the solution's, with the true edges of the gap in place of the iteration's estimates."""

    def __init__(self, hamiltonian: Hamiltonian, solution: Solution) -> None:
        self._hamiltonian, self._solution, self.spectrum = hamiltonian, solution, solution.spectrum
        self._frontier = _frontier(hamiltonian, solution) if solution.converged else []
        for name, orbital in zip(("homo", "lumo"), self._frontier):
            self.spectrum = self.spectrum._replace(**{name: orbital.energy})
        if ranks.current():  # later, one rank may ask alone
            _ = self.dipole

    @property
    def frontier(self) -> list[Orbital]:
        """The HOMO, and the LUMO if there is an empty orbital."""
        if not self._frontier:
            raise InputError("the ground state has not converged, so it has no orbital energies")
        return self._frontier

    @cached_property
    def dipole(self) -> np.ndarray:
        """Taken about the centre of nuclear charge, so that an error in the count of electrons has no arm."""
        h = self._hamiltonian
        density = congruence(h.root.matrix, self._solution.density, h.tau)
        electrons = 2 * electronic_dipole(h.basis, density, h.accuracy.tau_pair)
        return electrons + h.basis.mol.charge * h.basis.origin


def _frontier(h: Hamiltonian, solution: Solution) -> list[Orbital]:
    """The tops of P F P and -Q F Q. Rough copies give the vectors, and F itself their energies."""
    fock, density, near = solution.fock, solution.density, solution.spectrum
    tolerance = max(LEVEL_SHARE * h.accuracy.epsilon, FINEST_LEVEL)
    tau, one = min(h.accuracy.tau_mtx, tolerance), SpammMatrix.identity(h.basis.size)
    half = products([(1.0, density, fock)], CULLING * tau, CULLING * tau)
    inside = products([(1.0, half, density)], CULLING * tau, tau, symmetric=True)
    floor, ceiling = near.homo - HEADROOM, near.lumo + HEADROOM
    sides = [combine([1.0, -floor], [inside, density], tau, np.float32)]
    dependence = dependence_of(h.terms)
    if h.occupied < h.basis.size - (dependence.number if dependence else 0):
        weights, parts = [ceiling, -ceiling, -1.0, 1.0, 1.0, -1.0], [one, density, fock, half, half.T, inside]
        sides.append(combine(weights, parts, tau, np.float32))
        del parts
    del half, inside
    vectors = (highest_eigenvectors(side, 1, tolerance)[1][0] for side in sides)
    ours = np.argsort(h.basis.order)
    return [Orbital(inner(v, fock.apply(v)), h.root.matrix.apply(v)[ours]) for v in vectors]
