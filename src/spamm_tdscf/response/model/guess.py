"""Starting vectors: those of the model's roots that have a chance to be among the lowest, with noise."""

import warnings
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spamm_tdscf.basis.order import principal_axes
from spamm_tdscf.errors import SpectrumWarning
from spamm_tdscf.matrix import SpammMatrix
from spamm_tdscf.matrix.functions.gaps import ROUGH_CULL
from spamm_tdscf.response.duals import Dual
from spamm_tdscf.response.model.coulomb_model import MODEL_ERROR, Model
from spamm_tdscf.response.model.frontier import ELSEWHERE, Frontier
from spamm_tdscf.response.model.noise import FAINT_NOISE, GUARD_NOISE, SMOOTHINGS, Noise
from spamm_tdscf.response.model.roots import ROUGH_NEW_PART, ModelRoots
from spamm_tdscf.response.subspace import Subspace

RIVAL_WINDOW = 6e-3  # hartree; how far the model misplaces like states on different atoms
MOST_RIVALS, MOST_SPARES = 36, 14  # each costs a build or more, and the memory of four amplitudes
MANY_PLACES = 4  # with close states on this many groups of atoms, the next ones are more of the same
# Rising noise keeps the states of a dense band in their order; a mixture of them would never settle.
GUARDS = (0.8 * GUARD_NOISE, GUARD_NOISE, 1.25 * GUARD_NOISE)
BEYOND = 2  # the last starts lie beyond the roots that the model would let contend
WANTED_PER_EXTRA = 3  # one more model root for each so many: a block converges last at its top
FEWEST_MORE = 4  # roots that the model adds at a time, since each addition starts slowly
BAND_SPREAD = 12.0  # bohr; the standard deviation of an exciton's position, as over 5 rings of PPV
BAND_TOLERANCE = 1e-4  # hartree; the true operator would take many builds to mend a band state's envelope
RIPPLE = 50.0  # bohr; a wave this short costs a conjugated chain's exciton several times the rivals' window
RIPPLE_DIRECTION = (1, 0.3, 0.2)  # along the principal axes, and parallel to no plane of symmetry
RIPPLE_STEPS = 4  # in which the rippled state may relax into the rivals' window


class Starts(NamedTuple):
    """The vectors that the solver begins with, and how many roots it follows at least."""

    contenders: list[Dual]  # the wanted roots and their rivals, with little noise or none
    spares: list[Dual]  # the first of them are guards
    followed: int
    level: float  # the model's lowest root
    is_cut_short: bool = False  # whether the spares end before the model's error does


def warn_of_crowding(window: float) -> None:
    warnings.warn(
        f"more than {MOST_RIVALS} states lie within {window} hartree of the highest root asked for. Only so "
        "many are compared, so a slightly lower one may exist; more states compare more",
        SpectrumWarning,
        stacklevel=2,
    )


class Guesses:
    """For the `wanted` lowest roots."""

    def __init__(self, model: Model, rng: np.random.Generator, wanted: int) -> None:
        self.model, self.noise, self.wanted = model, Noise(model, rng), wanted

    @cached_property
    def frontier(self) -> Frontier:
        return Frontier(self.model, self.wanted)

    def lowest(self) -> ModelRoots:
        """The model's lowest roots, a few more than wanted, long-range charge transfer included."""
        roots, wanted = ModelRoots(self.model, self.noise), self.wanted
        count = wanted + max(wanted // WANTED_PER_EXTRA, len(GUARDS))
        roots.find(wanted, count)
        if transfers := self.noise.reach_far(self.frontier.gap, roots.levels[wanted - 1], wanted):
            roots.extend(transfers)
            roots.find(wanted, count)
        if self.is_band_state(roots.vectors[0]):
            roots.find(wanted, count, BAND_TOLERANCE)
        return roots

    def from_model(self, given: list[Dual]) -> Starts:
        """The model's roots, after any `given` vectors."""
        wanted = self.wanted
        roots, most = self.lowest(), min(wanted + MOST_RIVALS + BEYOND, self.model.size)
        while True:
            (contenders, candidates), count = self._count_candidates(roots), len(roots.levels)
            needed = max(contenders + BEYOND, candidates + 1)
            if needed <= count or count >= most:
                break
            roots.find(wanted, min(count + max((count - wanted) // 2, FEWEST_MORE), most))
            if len(roots.levels) == count:
                break
        if contenders >= wanted + MOST_RIVALS:
            warn_of_crowding(RIVAL_WINDOW)
        vectors, contenders = roots.vectors[:needed], max(min(contenders, count - BEYOND), wanted)
        amounts = [FAINT_NOISE] * wanted + [0.0] * (contenders - wanted) + [*GUARDS] + [0.0] * needed
        duals = list(self.model.side_by_side(self.model.as_dual, self.noise.added_to_each(vectors, amounts)))
        levels = roots.levels[:needed]
        is_cut_short = len(levels) < self.model.size and levels[-1] - levels[wanted - 1] < self.model.error
        return Starts(given + duals[:contenders], duals[contenders:], contenders + 1, levels[0], is_cut_short)

    def at_random(self) -> Starts:
        """Noise alone. The model still says how many roots contend, and where its spectrum begins."""
        starts, space = self.from_model([]), Subspace(1, ROUGH_CULL)
        count = min(max(len(starts.contenders + starts.spares), 2 * self.wanted + 2), self.model.size)
        spares: list[Dual] = []
        for smoothing in SMOOTHINGS:
            noises = [(self.noise(smoothing),) for _ in range(count - len(space))]
            fresh = list(space.independent(noises, ROUGH_NEW_PART))
            space.extend(fresh, fresh)
            spares += [self.model.as_dual(x) for (x,) in fresh]
        return starts._replace(contenders=[], spares=spares)

    def is_crowded(self) -> bool:
        """Whether the true operator may rank another of the model's roots among the wanted ones."""
        return max(self._count_candidates(self.lowest())) > self.wanted

    def is_band_state(self, x: SpammMatrix) -> bool:
        """Whether it is so spread out that its neighbours are the same state under other envelopes."""
        spread = np.cov(self.model.basis.coordinates.T, aweights=self.model.exciton(x).hole, bias=True)
        return np.linalg.eigvalsh(spread)[-1] > BAND_SPREAD**2

    def _count_candidates(self, roots: ModelRoots) -> tuple[int, int]:
        """How many of the model's roots hold the wanted ones and their rivals, and how many all that the true
        operator may rank among them. Where those are endless, as in a band or a liquid, only a guard helps.
        """
        wanted = self.wanted
        above = roots.levels - roots.levels[wanted - 1]
        close, candidates = np.searchsorted(above, [RIVAL_WINDOW, self.model.error]).tolist()
        if candidates == wanted:
            return wanted, wanted
        excitons = [self.model.exciton(x) for x in roots.vectors]
        amplitudes = np.sqrt([(x.hole + x.electron) / 2 for x in excitons])
        overlaps = amplitudes @ amplitudes.T
        together = overlaps[:close, :wanted].max(1).min() > ELSEWHERE
        in_band = together and all(map(self.is_band_state, roots.vectors[wanted - 1 : wanted + 1]))
        if in_band and (close == wanted or not self._ripples_freely(roots)):
            return wanted, wanted
        places = np.count_nonzero(np.tril(overlaps, -1).max(1) < ELSEWHERE)
        most = int(np.clip(MOST_SPARES * self.model.error / MODEL_ERROR, MOST_SPARES, MOST_RIVALS))
        endless = (len(above) - wanted) * self.model.error > most * above[-1]
        return close, close if endless and places >= MANY_PLACES else min(candidates, wanted + most)

    def _ripples_freely(self, roots: ModelRoots) -> bool:
        """Whether a short wave in the highest root's amplitude costs less than the rivals' window.

        If so, it is a chance mixture of sites that hardly couple. If not, its close neighbours belong to a
        wide band, as in a conjugated chain, and the model's errors are the same for them all.
        """
        basis, wanted = self.model.basis, self.wanted
        x, space = roots.vectors[wanted - 1], Subspace(1, ROUGH_CULL)
        along = basis.coordinates @ (principal_axes(basis.coordinates).T @ RIPPLE_DIRECTION)
        wave = np.cos(2 * np.pi * along[basis.function_atom] / RIPPLE + 1)
        roots.extend(roots.vectors[:wanted], space)
        step = self.model.modulated(x, wave)
        for _ in range(RIPPLE_STEPS):
            if not roots.extend([step], space) or len((found := space.ritz()).omega) <= wanted:
                return False
            if found.omega[wanted] < roots.levels[wanted - 1] + RIVAL_WINDOW:
                return True
            ((gradient,),) = space.gradients(found.omega[[wanted]], found.weights[[wanted]])
            step = self.model.divide_by_gaps(gradient)
        return False
