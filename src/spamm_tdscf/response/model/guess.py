"""What the model gives the solvers: their starts, their noise, and the shift of their preconditioner."""

import numpy as np

from spamm_tdscf.matrix import SpammMatrix
from spamm_tdscf.response.duals import Dual, excitation_parts
from spamm_tdscf.response.iteration import Preconditioner
from spamm_tdscf.response.model.band import Band
from spamm_tdscf.response.model.coulomb_model import MODEL_ERROR, Model
from spamm_tdscf.response.model.noise import Noise
from spamm_tdscf.response.model.roots import ModelRoots

FORESEEN = 0.75  # of a root; one that the model has confused with other kinds keeps about half or less


class Guess:
    """For the `wanted` lowest roots. A `shift` that is known already spares solving the model for it."""

    def __init__(self, model: Model, wanted: int = 1, seed: int = 0, shift: float | None = None) -> None:
        self.model, self.wanted, self.noise = model, wanted, Noise(model, np.random.default_rng(seed), wanted)
        self._shift, self._lifts, self.lift = shift, list[SpammMatrix](), 0.0

    @property
    def shift(self) -> float:
        """Just below the model's lowest root, where its equations are positive."""
        if self._shift is None:
            self.roots()
        assert self._shift is not None
        return self._shift

    def allow_for_surroundings(self) -> None:
        """They may have lower roots than a region, above all by charge transfer."""
        self._shift = min(self.shift, float(self.noise.frontier.energies.min()) - MODEL_ERROR)

    def preconditioner(self) -> Preconditioner:
        """The model's wanted roots are lifted to the next one, so that the shift can rise by that `lift`."""
        return self.model.preconditioner(self.shift + self.lift, self._lifts)

    def band_preconditioner(self, lowering: float) -> Preconditioner:
        """For a level so far below a band. Its states are one exciton, which the model misplaces alike."""
        shift = self.shift + self.lift + MODEL_ERROR - lowering
        return lambda residuals: (
            self.model.correction(r.dual, shift, self._lifts, lowering) for r in residuals
        )

    def has_foreseen(self, root: Dual) -> bool:
        """Whether a root is mostly the model's, and so has an envelope that was solved for."""
        if not self._lifts:
            self.roots()
        x = excitation_parts(root)[0].astype(np.float32)
        return sum((x.dot(own) / own.norm()) ** 2 for own in self._lifts) > FORESEEN * x.norm() ** 2

    def roots(self) -> ModelRoots:
        roots = ModelRoots(self.model, self.noise, self.wanted)
        depths = roots.levels[: self.wanted + 1][-1] - roots.levels
        self._shift, self.lift = float(roots.levels[0]) - MODEL_ERROR, float(depths[0])
        self._lifts = [x * (depth**0.5 / x.norm()) for x, depth in zip(roots.vectors, depths) if depth > 0]
        return roots

    def starts(self) -> list[Dual]:
        """With all that may be among the wanted: a root that the test has to find costs more builds."""
        roots, count = self.roots(), self.wanted
        if not Band(self.model).extent(roots.vectors[count - 1]).is_in_band:
            count = int(np.searchsorted(roots.levels, roots.levels[count - 1] + MODEL_ERROR))
        return self.duals(roots.vectors[:count])

    def random_starts(self) -> list[Dual]:
        return self.duals(self.noise.completed([], ModelRoots.count_for(self.model, self.wanted)))

    def duals(self, vectors: list[SpammMatrix]) -> list[Dual]:
        return list(self.model.side_by_side(self.model.as_dual, vectors))
