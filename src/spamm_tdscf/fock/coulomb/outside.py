"""Charges outside the molecule. They have a tree of their own, so no pass repeats the molecule's work."""

from collections.abc import Sequence

import numpy as np

from spamm_tdscf.fock.coulomb.build import POINT, Coulomb
from spamm_tdscf.fock.coulomb.points import Points
from spamm_tdscf.matrix import SpammMatrix


class OutsideCharges:
    """Spherical Gaussians exp(-r^2 / width), beside the molecule of `coulomb` and in the user's frame.

    Charges and potentials are rows with a number for each. Electrons count as positive, as in `Coulomb`.
    Errors are a few `tau`, and the work is counted as `kind`.
    """

    def __init__(self, coulomb: Coulomb, centres: np.ndarray, widths: np.ndarray, kind: str) -> None:
        self._coulomb, self._kind = coulomb, kind
        self._points = Points(centres - coulomb.basis.origin, widths)

    def mutual_potentials(self, charges: np.ndarray, tau: float) -> np.ndarray:
        """At one another, each one's own included."""
        return self._points.mutual_potentials(charges, tau, self._kind)

    def potentials_of(self, densities: Sequence[SpammMatrix], tau: float, nuclei: bool = False) -> np.ndarray:
        charges, points = self._coulomb.charges(densities, nuclei), self._points
        return points.gathered(self._coulomb.tree.potentials(charges, tau, self._kind, at=points.tree))

    def matrices(self, charges: np.ndarray, tau: float) -> list[SpammMatrix]:
        """The potential of each row over the basis functions."""
        points = self._points
        potentials = points.tree.potentials(points.placed(charges), tau, self._kind, at=self._coulomb.tree)
        return [self._coulomb.matrix(row) for row in potentials]

    def energies_with_nuclei(self, charges: np.ndarray, tau: float) -> np.ndarray:
        basis, points = self._coulomb.basis, self._points
        centres, z = basis.coordinates[basis.charges != 0], basis.charges[basis.charges != 0]
        nuclei = Points(centres, np.full(len(centres), POINT))
        return (
            -nuclei.gathered(points.tree.potentials(points.placed(charges), tau, self._kind, at=nuclei.tree))
            @ z
        )
