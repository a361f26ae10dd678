"""The lowest roots of the model, by a block iteration from seeded noise."""

import logging
from collections.abc import Iterable
from itertools import repeat

import numpy as np

from spamm_tdscf.basis.sites import smooth_modes
from spamm_tdscf.matrix import SpammMatrix, combine
from spamm_tdscf.matrix.functions.gaps import ROUGH_CULL, STEP_SLACK
from spamm_tdscf.matrix.sites import row_means
from spamm_tdscf.response.duals import Dual, PackedDual, at_unit_peak
from spamm_tdscf.response.model.coulomb_model import Model
from spamm_tdscf.response.model.noise import FAINT_NOISE, SMOOTHINGS, Noise
from spamm_tdscf.response.subspace import Subspace

log = logging.getLogger("spamm_tdscf")

WANTED_TOLERANCE, SPARE_TOLERANCE = 1e-3, 4e-3  # hartree; how far the roots may still fall
MOST_ITERATIONS = 200  # only a bound: these roots are a guess, so the solver goes on from any
EARLY_ITERATIONS = 4  # even at first, a root is expected to fall this many times its last step
SPACE_PER_ROOT = 4  # vectors for a root that still falls, before the space collapses to two
FEW_ROOTS = 6  # so many keep that room once they have settled, since the others then converge sooner
ROUGH_NEW_PART = 0.03  # a step with a smaller share outside the space is mostly the rough thresholds' noise
WAVE_SMOOTHING = 3  # divisions by the gaps, which take the response to a wave down to the lowest band


class ModelRoots:
    """`levels` and `vectors` are the lowest found so far. A later call for more goes on from them."""

    def __init__(self, model: Model, noise: Noise) -> None:
        self.model, self.noise, self._space = model, noise, Subspace(1, ROUGH_CULL)
        self.levels, self.vectors = np.empty(0), list[SpammMatrix]()

    def find(self, wanted: int, count: int, tolerance: float = WANTED_TOLERANCE) -> None:
        count, space, self.vectors = min(count, self.model.size), self._space, []
        self._start(wanted, count)
        count = min(count, len(space.ritz().omega))
        before, last_weights = np.full(count, np.inf), list[np.ndarray]()
        tolerances = np.where(np.arange(count) < wanted, tolerance, SPARE_TOLERANCE)
        slack = STEP_SLACK * np.sqrt(tolerance / WANTED_TOLERANCE)

        def step(gradient: Dual) -> PackedDual:
            return space.pack(at_unit_peak((self.model.divide_by_gaps(gradient[0], slack),)))

        for iteration in range(1, MOST_ITERATIONS):
            omega, weights = (part[:count] for part in space.ritz()[:2])
            # In a band of close levels the error falls like a power of the iterations, not exponentially.
            active = np.flatnonzero((before - omega) * max(iteration, EARLY_ITERATIONS) > tolerances)
            steps = list(self.model.side_by_side(step, space.gradients(omega[active], weights[active])))
            roomy = max(len(steps), min(count, FEW_ROOTS))
            if len(space) + len(steps) > count + (SPACE_PER_ROOT - 1) * roomy:
                space.collapse([*weights, *last_weights])
                weights = space.ritz().weights[:count]
            before, last_weights = omega, [weights[k] for k in active]
            if not self._add(steps, space, slack):
                break
        space.collapse(list(space.ritz().weights[:count]))
        self.levels, weights = space.ritz()[:2]
        log.info("the model's %d lowest roots took %d iterations", count, iteration, extra={"phase": "guess"})
        self.vectors = [at_unit_peak(root)[0] for root in space.combinations(weights)]

    def extend(self, steps: Iterable[SpammMatrix], space: Subspace | None = None) -> bool:
        """Add what is new in the steps to our space, or to another; whether there was anything."""
        space = self._space if space is None else space
        return self._add(space.packed(at_unit_peak((x,)) for x in steps), space, 1.0)

    def _add(self, steps: list[PackedDual], space: Subspace, slack: float) -> bool:
        fresh = space.independent(steps, ROUGH_NEW_PART)

        def with_image(dual: Dual) -> list[PackedDual]:
            (x,) = at_unit_peak((self.model.project(dual[0], slack),))
            return space.packed([(x,), (self.model(x, slack=slack),)])

        pairs = list(self.model.side_by_side(with_image, fresh))
        space.extend([dual for dual, _ in pairs], [image for _, image in pairs])
        return bool(pairs)

    def _start(self, wanted: int, count: int) -> None:
        """The response to slow waves of potential has the envelope of a long chain's lowest excitons."""
        if not len(self._space):
            modes = smooth_modes(self.model.basis, min(wanted + 1, count // 2))
            responses = (x for x in self.model.side_by_side(self._response, modes) if x.n_leaves)
            self.extend(self.noise.added_to_each(responses, repeat(FAINT_NOISE)))
        for smoothing in SMOOTHINGS:
            self.extend(self.noise.several(count - len(self._space), smoothing))

    def _response(self, potential: np.ndarray) -> SpammMatrix:
        """C V Q, with V measured from each orbital's own mean: its large constant part would leave noise."""
        holes = self.model.holes
        x = combine(
            [1.0, -1.0], [holes.scaled(cols=potential), holes.scaled(rows=row_means(holes, potential))]
        )
        for _ in range(WAVE_SMOOTHING):
            x = self.model.divide_by_gaps(x, slack=1.0)  # rough thresholds would cut off the envelope's ends
        return x
