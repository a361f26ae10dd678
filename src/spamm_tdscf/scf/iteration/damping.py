"""Optimal damping (Cances and Le Bris), as a guard against extrapolations that raise the energy."""

from spamm_tdscf.matrix import SpammMatrix, combine


class Damping:
    """Keeps the mixture of densities with the lowest energy so far, and its Fock matrix.

    Occupying that Fock matrix always leads downhill, whereas DIIS is also drawn to points of inflection.
    """

    def __init__(self) -> None:
        self._lowest: tuple[SpammMatrix, SpammMatrix] | None = None

    def retreat(self, density: SpammMatrix, fock: SpammMatrix) -> SpammMatrix | None:
        """None if this density has the lowest energy yet, else the Fock matrix of the best mixture."""
        last, self._lowest = self._lowest, (density, fock)
        if last is None:
            return None
        step = combine([1.0, -1.0], [density, last[0]], dtype=float)
        slope = 2 * step.dot(last[1])
        curvature = step.dot(fock) - slope / 2
        if slope + curvature <= 0:
            return None
        share = -slope / (2 * curvature) if slope < 0 else 0.0
        self._lowest = last[0] + share * step, combine([1 - share, share], [last[1], fock])
        return self._lowest[1]

    def forget(self) -> None:
        self._lowest = None
