"""Coulomb and exchange from PySCF's `get_jk`: dense and slow, the reference that ours are held to."""

from collections.abc import Callable, Sequence

import numpy as np
from pyscf.scf import hf

from spamm_tdscf.accuracy import Accuracy
from spamm_tdscf.fock.exact_exchange import ExactExchange
from spamm_tdscf.fock.term import Change, Kernel, Potential, Setup, Term
from spamm_tdscf.matrix import SpammMatrix
from spamm_tdscf.runtime import ranks


class PyscfCoulombExchange(Term):
    """Takes the place of `CoulombExchange` in a list of terms. It ignores every threshold."""

    exact_exchange: ExactExchange

    def __init__(self, setup: Setup, share: ExactExchange) -> None:
        self.basis, self.exact_exchange = setup.basis, share

    def potential(self, density: SpammMatrix, slack: float) -> Potential:
        mol, (g,) = self.basis.mol, self._build([density])
        attraction = self.basis.from_pyscf(mol.intor("int1e_nuc"))
        return Potential(g + attraction, density.dot(g) + 2 * density.dot(attraction) + mol.energy_nuc())

    def change(self, step: SpammMatrix, memory: None, slack: float, step_slack: float) -> Change:
        return Change(self._build([step])[0])

    def response(self, density: Callable[[], SpammMatrix], singlet: bool, accuracy: Accuracy) -> Kernel:
        return lambda densities, slack: self._build(densities, coulomb=singlet)

    def identity(self) -> list[np.ndarray]:
        return []

    def _build(self, densities: Sequence[SpammMatrix], coulomb: bool = True) -> list[SpammMatrix]:
        mol, share = self.basis.mol, self.exact_exchange
        # PySCF contracts K_il = (ij|kl) D_jk, which is our convention for real functions.
        dense = np.array([self.basis.to_pyscf(density).toarray() for density in densities])
        dense = ranks.current().sum(dense)
        j, k = hf.get_jk(mol, dense, hermi=0)
        g = 2 * coulomb * j - share.full * k
        if share.long_range:
            g -= share.long_range * hf.get_jk(mol, dense, hermi=0, with_j=False, omega=share.omega)[1]
        return [self.basis.from_pyscf(matrix) for matrix in g]
