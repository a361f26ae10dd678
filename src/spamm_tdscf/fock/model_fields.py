"""G without integrals: a damped Coulomb law between the functions, as with zero differential overlap."""

import numpy as np

from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.basis.sites import function_sites
from spamm_tdscf.fock.exact_exchange import ExactExchange
from spamm_tdscf.matrix import SpammMatrix

# By `singlet`; `python -m benchmarks.calibration model` shows that these place the lowest roots of small
# molecules best. Without the lift, a hole in a lone pair or a pi bond would hold an electron in a sigma*
# orbital too tightly, by an amount that differs between like molecules.
HARDNESS_SCALE = {True: 0.9, False: 1.05}
LIFT = {True: 1.8, False: 1.45}  # bohr, for a function of unit width
COULOMB_REACH = 30.0  # bohr; a change of the density is neutral over shorter distances


class ModelFields:
    """Charges, and the potentials that count, lie on the `needed` functions.

    A hole in a `core` is a point at the nucleus, which attracts all shapes alike, so none is lifted.
    """

    def __init__(
        self,
        basis: Basis,
        share: ExactExchange,
        singlet: bool = True,
        needed: np.ndarray | None = None,
        core: bool = False,
    ) -> None:
        self.sites = function_sites(basis, HARDNESS_SCALE[singlet], 0.0 if core else LIFT[singlet])
        blur = np.pi / (4 * share.omega**2) if share.long_range else 0.0  # gives erf(omega r) / r at r = 0
        self._exchange_law = -share.full, -share.long_range, blur
        self._coulomb_law = self.sites.short_range_law(COULOMB_REACH, needed) if singlet else None

    def __call__(self, density: SpammMatrix) -> list[SpammMatrix]:
        """-K and, for singlets, 2 J of a float32 density in the Loewdin basis."""
        fields = [self.sites.times_law(density, *self._exchange_law)]
        if self._coulomb_law:
            fields.append(SpammMatrix.from_diagonal(2 * self._coulomb_law(density.diagonal())))
        return fields
