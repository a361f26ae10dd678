"""Fixed charges around the molecule."""

import numpy as np

from spamm_tdscf.fock.coulomb import Coulomb
from spamm_tdscf.fock.coulomb.build import POINT
from spamm_tdscf.fock.coulomb.outside import OutsideCharges
from spamm_tdscf.fock.coulomb.points import Points
from spamm_tdscf.fock.densities import Densities, Gradient
from spamm_tdscf.fock.term import FixedTerm, Setup
from spamm_tdscf.matrix import SpammMatrix
from spamm_tdscf.molecule.environment.charges import PointCharges
from spamm_tdscf.runtime import ledger

SHARE = 0.3  # of tau_coulomb, since the errors of many cells add up, and this pass is made only once


class Embedding(FixedTerm):
    """The charges act on electrons and nuclei, but not on one another. With `widths` they are Gaussians."""

    def __init__(
        self, setup: Setup, coulomb: Coulomb, given: PointCharges, widths: np.ndarray | None
    ) -> None:
        super().__init__(setup)
        self._coulomb, self._given, self._widths = coulomb, given, widths

    @ledger.activity("point_charges")
    def integrals(self) -> tuple[SpammMatrix, float]:
        tau, (charges, positions) = self.setup.accuracy.tau_coulomb, self._given
        outside, row = OutsideCharges(self._coulomb, positions, self._blur, "point_charges"), -charges[None]
        return outside.matrices(row, SHARE * tau)[0], float(outside.energies_with_nuclei(row, SHARE * tau)[0])

    @ledger.activity("point_charges")
    def gradient(self, densities: Densities) -> Gradient:
        from spamm_tdscf.fock.coulomb.gradient import Probes, moving_charges, outside_gradient

        charges, centres = self._given.charges, self._given.positions - self.setup.basis.origin
        points, probes = Points(centres, self._blur), Probes(centres, self._blur, charges)
        moving = moving_charges(self._coulomb, densities, self.setup.accuracy)
        return Gradient(*outside_gradient(moving, points, probes, -charges[None]))

    @property
    def _blur(self) -> np.ndarray:
        return np.full(len(self._given.charges), POINT) if self._widths is None else self._widths

    def identity(self) -> list[np.ndarray]:
        numbers = [self._given.charges, self._given.positions - self.setup.basis.origin]
        return numbers if self._widths is None else [*numbers, self._widths]
