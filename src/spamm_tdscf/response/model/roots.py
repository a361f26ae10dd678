"""The lowest roots of the model, which are the solver's starts and place its preconditioner."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import numpy as np

from spamm_tdscf.basis.sites import smooth_modes
from spamm_tdscf.matrix import SpammMatrix, combine
from spamm_tdscf.matrix.functions.gaps import ROUGH_CULL, STEP_SLACK
from spamm_tdscf.matrix.sites import row_means
from spamm_tdscf.response.duals import Dual, PackedDual, at_unit_peak, unpacked
from spamm_tdscf.response.iteration import Correction, Residual, iterate
from spamm_tdscf.response.model.band import LONG, Band
from spamm_tdscf.response.model.coulomb_model import Model
from spamm_tdscf.response.model.noise import SMOOTHING, Noise
from spamm_tdscf.response.progress import NEAR
from spamm_tdscf.response.subspace import Subspace

log = logging.getLogger("spamm_tdscf")

SPREAD_TOLERANCE = NEAR / 10  # the true operator would take many builds to mend a spread state's envelope
FAINT_NOISE = 0.03  # breaks a start's symmetry, and is below the model's own error
MORE_ROOTS = 3  # at least, since a block converges last at its top


class ModelRoots:
    """Problem and operator in one. `levels` and `vectors` are the lowest, a few more than `wanted`."""

    vectors: list[SpammMatrix]
    _moving: list[np.ndarray]

    def __init__(self, model: Model, noise: Noise, wanted: int) -> None:
        self.model, self.noise, self.wanted = model, noise, wanted
        self.space = Subspace(1, ROUGH_CULL, new_part=0.03)  # less is mostly the rough thresholds' noise
        self.count = self.count_for(model, wanted)
        self.capacity = 4 * self.count
        self._find(self._starts(), NEAR)
        if transfers := noise.frontier.transfers_below(self.levels[wanted - 1])[: self.count]:
            self._find(transfers, NEAR)
        if Band(model).extent(self.vectors[0]).spread > LONG / 4:
            self._find([], SPREAD_TOLERANCE)
        del self.space

    @staticmethod
    def count_for(model: Model, wanted: int) -> int:
        return min(wanted + max(wanted // 3, MORE_ROOTS), model.size)

    def projected(self, duals: Iterable[Dual]) -> Iterator[Dual]:
        return self.model.side_by_side(
            lambda x: at_unit_peak((self.model.project(x[0], self._slack),)), duals
        )

    def images(self, duals: Sequence[PackedDual]) -> Iterator[Dual]:
        return self.model.side_by_side(lambda x: (self.model(unpacked(x)[0], slack=self._slack),), duals)

    def lacks_memory(self, space: Subspace, steps: Sequence[PackedDual]) -> bool:
        return False

    def residuals(self) -> Iterator[Residual]:
        """In a band of close levels the error falls like a power of the iterations, not exponentially."""
        self.levels, self._weights = (part[: self.count] for part in self.space.ritz()[:2])
        self._age += 1
        self._slack = STEP_SLACK * np.sqrt(self._tolerance / NEAR)
        falls = (self._before[: len(self.levels)] - self.levels) * max(self._age, 4)
        active = falls > np.where(np.arange(len(falls)) < self.wanted, self._tolerance, 4 * NEAR)
        self._before[: len(falls)] = self.levels
        self._earlier, self._moving = self._moving, list(self._weights[active])
        omega = self.levels[active]
        return map(Residual, self.space.gradients(omega, self._weights[active]), omega)

    def steps(self, corrections: Iterator[Correction]) -> list[PackedDual]:
        return self.space.packed(step for step, _ in corrections)

    def shrink(self) -> None:
        self.space.collapse([*self._weights, *self._earlier])
        self._moving = list(self.space.ritz().weights[: self.count])

    def _divided(self, residuals: Iterable[Residual]) -> Iterator[Correction]:
        def divided(residual: Residual) -> Correction:
            return Correction(at_unit_peak((self.model.divide_by_gaps(residual.dual[0], self._slack),)), 0.0)

        return self.model.side_by_side(divided, residuals)

    def _find(self, starts: list[SpammMatrix], tolerance: float) -> None:
        """Until the wanted roots may fall by no more than the `tolerance`, in hartree."""
        self._tolerance, self._before, self._age, self._slack = tolerance, np.full(self.count, np.inf), 0, 1.0
        self._moving = []
        steps = self.space.packed(at_unit_peak((x,)) for x in starts)
        for _ in islice(iterate(self, self._divided, self, steps), 200):  # the solver goes on from any guess
            pass
        self.space.collapse(list(self.space.ritz().weights[: self.count]))
        self.levels, weights = self.space.ritz()[:2]
        message = "the guess of %d states took %d iterations"
        log.info(message, len(weights), self._age, extra={"phase": "guess"})
        self.vectors = [at_unit_peak(root)[0] for root in self.space.combinations(weights)]

    def _starts(self) -> list[SpammMatrix]:
        """The response to slow waves of potential has the envelope of a long chain's lowest excitons."""
        modes = smooth_modes(self.model.basis, min(self.wanted + 1, self.count // 2))
        responses = [x for x in self.model.side_by_side(self._response, modes) if x.n_leaves]
        return self.noise.completed([self.noise.added(x, FAINT_NOISE) for x in responses], self.count)

    def _response(self, potential: np.ndarray) -> SpammMatrix:
        """C V Q, with V measured from each orbital's own mean: its large constant part would leave noise."""
        holes = self.model.holes
        x = combine(
            [1.0, -1.0], [holes.scaled(cols=potential), holes.scaled(rows=row_means(holes, potential))]
        )
        for _ in range(SMOOTHING - 1):
            x = self.model.divide_by_gaps(x, slack=1.0)  # rough thresholds would cut off the envelope's ends
        return x
