"""G[v] from PySCF's `get_jk`: dense and slow, the reference that the engine is held to."""

from collections.abc import Sequence

import numpy as np
from pyscf.scf import hf

from spamm_tdscf.accuracy import Accuracy
from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.fock.exact_exchange import ExactExchange
from spamm_tdscf.matrix import SpammMatrix


class PyscfInteraction:
    """An `Interaction` without screening, whatever its accuracy says."""

    accuracy = Accuracy()

    def __init__(self, basis: Basis, exchange: ExactExchange = ExactExchange()) -> None:
        self.basis, self.share = basis, exchange

    def __call__(
        self,
        densities: Sequence[SpammMatrix],
        *,
        slack: float = 1.0,
        symmetric: bool = False,
        coulomb: bool = True,
        nuclei: bool = False,
    ) -> list[SpammMatrix]:
        mol, share = self.basis.mol, self.share
        # PySCF contracts K_il = (ij|kl) D_jk, which is the protocol's convention for real functions.
        dense = np.array([self.basis.to_pyscf(density).toarray() for density in densities])
        j, k = hf.get_jk(mol, dense, hermi=int(symmetric))
        g = 2 * coulomb * j - share.full * k
        if share.long_range:
            g -= share.long_range * hf.get_jk(mol, dense, hermi=0, with_j=False, omega=share.omega)[1]
        if nuclei:
            g += mol.intor("int1e_nuc")
        return [self.basis.from_pyscf(matrix) for matrix in g]
