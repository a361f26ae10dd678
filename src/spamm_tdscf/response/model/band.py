"""A long chain's exciton, which the same exciton under ever more envelopes follows closely."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spamm_tdscf.basis.sites import smooth_modes
from spamm_tdscf.matrix import SpammMatrix
from spamm_tdscf.response.duals import Dual, at_unit_peak
from spamm_tdscf.response.iteration import PATIENCE
from spamm_tdscf.response.model.coulomb_model import Model

LOWERING = 3e-3  # hartree; the test's steps grow as the inverse root of its distance from the next state
LONG = 40.0  # bohr; with this standard deviation of its position, a conjugated chain's levels lie that close
MOBILE = 5.0  # bohr between hole and electron; a smaller exciton sits on one of many sites that hardly couple
ENVELOPE_INTERVAL = 5  # iterations


class Extent(NamedTuple):
    """In bohr: how far an exciton is spread along its longest axis, and its own size."""

    spread: float
    size: float

    @property
    def is_in_band(self) -> bool:
        return self.spread > LONG and self.size > MOBILE


class Band:
    def __init__(self, model: Model) -> None:
        self.model = model

    def extent(self, x: SpammMatrix) -> Extent:
        exciton = self.model.exciton(x)
        variances = np.cov(self.model.basis.coordinates.T, aweights=exciton.hole, bias=True)
        return Extent(
            float(np.sqrt(abs(np.linalg.eigvalsh(variances)[-1]))), float(np.sqrt(exciton.size_squared))
        )

    def lowering(self, root: Extent, steps: int) -> float:
        """How far below a root the test is made, so that its steps do not grow with the chain.

        Sites that hardly couple are told apart for as long as that takes a bounded number of steps.
        """
        return LOWERING * (root.is_in_band or (root.spread > LONG and steps > PATIENCE))

    def envelopes(self, root: Dual, wanted: int, iteration: int) -> Iterator[Dual]:
        """The root times the slowest standing waves, every few iterations, if it is spread far enough."""
        if iteration % ENVELOPE_INTERVAL != 1:
            return
        spread, size = self.extent(root[0])
        if size > MOBILE and spread > LONG / 4:
            for wave in smooth_modes(self.model.basis, wanted + 3):
                yield at_unit_peak(tuple(self.model.modulated(x, wave) for x in root))
