"""The kinetic energy and the effective core potentials."""

import numpy as np

from spamm_tdscf.basis import one_electron
from spamm_tdscf.fock.densities import Densities, Gradient
from spamm_tdscf.fock.term import FixedTerm
from spamm_tdscf.matrix import SpammMatrix


class Core(FixedTerm):
    """The core Hamiltonian without the attraction of the nuclei, which goes with the Coulomb term."""

    def integrals(self) -> tuple[SpammMatrix, float]:
        basis, cutoff = self.setup.basis, self.setup.cutoff
        return one_electron.kinetic(basis, cutoff) + one_electron.ecp(basis, cutoff), 0.0

    def gradient(self, densities: Densities) -> Gradient:
        from spamm_tdscf.basis.one_electron_gradient import ecp_gradient, kinetic_gradient

        arguments = self.setup.basis, densities.total, self.setup.accuracy.tau_pair
        return Gradient(kinetic_gradient(*arguments) + ecp_gradient(*arguments))

    def identity(self) -> list[np.ndarray]:
        return []
