"""Starting vectors: the lowest roots of the model, with noise."""

import logging
import warnings
from typing import NamedTuple

import numpy as np

from spamm_tdscf.basis.order import principal_axes
from spamm_tdscf.basis.sites import smooth_modes
from spamm_tdscf.errors import SpectrumWarning
from spamm_tdscf.matrix import SpammMatrix, combine
from spamm_tdscf.matrix.functions.gaps import ROUGH_CULL
from spamm_tdscf.matrix.sites import row_means
from spamm_tdscf.response.analysis.properties import Exciton, exciton
from spamm_tdscf.response.duals import Dual, at_unit_peak
from spamm_tdscf.response.model.coulomb_model import MODEL_ERROR, Model
from spamm_tdscf.response.model.noise import local_noise, transfer
from spamm_tdscf.response.operator import Liouvillian
from spamm_tdscf.response.subspace import Subspace

log = logging.getLogger("spamm_tdscf")

SMOOTHING = 4  # divisions by the orbital gaps, which leave noise mostly on the low states
SMOOTHINGS = (SMOOTHING, 1, *[0] * 30)  # tried in turn: smooth noise does not reach the highest states
FAINT, LOUD = 0.03, 0.25  # noise on the roots that are asked for, and on the spare ones
WANTED_TOLERANCE, SPARE_TOLERANCE = 1e-4, 4e-3  # hartree; how far the model's roots may still fall
MOST_ITERATIONS = 200
FILTERS = (4, 10, 30)  # how sharply charge transfer is confined to the frontier orbitals
RIVAL_WINDOW = 6e-3  # hartree; how far the model misplaces like states on different atoms
ELSEWHERE = 0.5  # a state whose populations overlap the wanted roots' less than this sits on other atoms
MOST_RIVALS, MOST_SPARES = 36, 14
RIPPLE = 50.0  # bohr
BAND_SPREAD = 12.0  # bohr; the standard deviation of an exciton's position, as over 5 rings of PPV


class Starts(NamedTuple):
    """The vectors that the search begins with, by their noise, and how many roots it follows at least."""

    quiet: list[Dual]
    loud: list[Dual]
    followed: int
    level: float  # the model's lowest root


def warn_of_crowding(window: float) -> None:
    warnings.warn(
        f"more than {MOST_RIVALS} states lie within {window} hartree of the highest root asked for. Only so "
        "many are compared, so a slightly lower one may exist; more states compare more",
        SpectrumWarning,
        stacklevel=2,
    )


class Guesses:
    def __init__(self, operator: Liouvillian, model: Model, rng: np.random.Generator) -> None:
        self.operator, self.model, self.rng = operator, model, rng
        self.space = Subspace(1, ROUGH_CULL)
        self.levels = np.empty(0)  # the model's roots so far
        self.far: list[SpammMatrix] = []  # long-range charge transfer, where it can be low

    def noise(self, smoothing: int = SMOOTHING) -> SpammMatrix:
        x = local_noise(self.model, self.rng, smoothing)
        if not self.far:
            return x
        weights = self.rng.normal(size=len(self.far)) * x.norm() / (2 * np.sqrt(len(self.far)))
        return at_unit_peak((combine([1.0, *weights / [y.norm() for y in self.far]], [x, *self.far]),))[0]

    def with_noise(self, x: SpammMatrix, amount: float) -> SpammMatrix:
        """Roots of the model have pure symmetry, and a search from them alone misses the other symmetries."""
        noise = self.noise()
        return at_unit_peak((combine([1.0, amount * x.norm() / noise.norm()], [x, noise]),))[0]

    def lowest(self, wanted: int) -> list[SpammMatrix]:
        """The model's lowest roots, a few more than wanted, long-range charge transfer included."""
        count = wanted + max(wanted // 3, 3)
        roots, ground = self.model_roots(wanted, count), self.operator.ground
        sharpest = transfer(self.model, self.rng, FILTERS[-1])
        if not sharpest.n_leaves:
            return roots
        distance = np.sqrt(self._exciton(sharpest).size_squared)
        share = ground.exchange.largest
        if (
            self.operator.orbitals.spectrum.gap - share / max(distance, 1.0)
            > self.levels[wanted - 1] + (0.25 + share) * MODEL_ERROR
        ):
            return roots  # far leaves would only make every vector dearer
        others = [transfer(self.model, self.rng, steps) for steps in FILTERS * wanted]
        far = (self.model.project(at_unit_peak((x,))[0]) for x in (sharpest, *others))
        self.far = [x for x in far if x.n_leaves]
        self._extend(self.space, self.far)
        return self.model_roots(wanted, count)

    def from_model(self, wanted: int, given: list[Dual]) -> Starts:
        """The model's roots, as many as have a chance to be among the lowest, after any `given` vectors."""
        roots, most = self.lowest(wanted), wanted + MOST_RIVALS + 2
        while True:
            contenders, count = self._contenders(roots, wanted), len(roots)
            needed = max(contenders + 2, self._within_error(roots, wanted, contenders) + 1)
            if needed <= count or count >= min(most, self.operator.size):
                break
            roots = self.model_roots(wanted, min(count + max((count - wanted) // 2, 4), most))
            if len(roots) == count:
                break
        if contenders >= wanted + MOST_RIVALS:
            warn_of_crowding(RIVAL_WINDOW)
        contenders = max(min(contenders, len(roots) - 2), wanted)
        # Rising noise keeps the states of a dense band in their order; a mixture of them would never settle.
        guards = zip(roots[contenders : contenders + 3], LOUD * np.array([0.8, 1.0, 1.25]))
        loud = [self.with_noise(x, amount) for x, amount in guards]
        quiet = [self.with_noise(x, FAINT) for x in roots[:wanted]] + roots[wanted:contenders]
        loud += roots[contenders + len(loud) : needed]
        quiet_duals = [at_unit_peak(dual) for dual in given] + [self.as_dual(x) for x in quiet]
        return Starts(quiet_duals, [self.as_dual(x) for x in loud], contenders + 1, self.levels[0])

    def at_random(self, wanted: int) -> Starts:
        """Noise alone. The model still says how many roots contend, and where its spectrum begins."""
        followed = self.from_model(wanted, []).followed
        space = Subspace(1, ROUGH_CULL)
        for smoothing in SMOOTHINGS:
            missing = min(max(followed + 1, 2 * wanted + 2), self.operator.size) - len(space)
            fresh = space.independent([(self.noise(smoothing),) for _ in range(missing)], least=0.03)
            space.extend(fresh, fresh)
        return Starts([], [self.as_dual(x) for (x,) in space.vectors], followed, self.levels[0])

    def resumed(self, followed: list[Dual]) -> Starts:
        """The roots that an interrupted search was following have had their noise already."""
        self.model_roots(1, 2)
        return Starts([], [at_unit_peak(dual) for dual in followed], 0, self.levels[0])

    def is_crowded(self, wanted: int) -> bool:
        """Whether the true operator may rank another of the model's roots among the wanted ones."""
        roots = self.lowest(wanted)
        return self._within_error(roots, wanted, self._contenders(roots, wanted)) > wanted

    def _within_error(self, roots: list[SpammMatrix], wanted: int, contenders: int) -> int:
        """How many of the model's roots are so low that the true operator may rank them among the wanted."""
        if contenders == wanted and all(self.is_band_state((x,)) for x in roots[wanted - 1 : wanted + 1]):
            return wanted
        window = MODEL_ERROR * (1 + self.operator.ground.exchange.largest) / 2
        close = int(np.searchsorted(self.levels, self.levels[wanted - 1] + window))
        return min(close, wanted + MOST_SPARES)

    def _contenders(self, roots: list[SpammMatrix], wanted: int) -> int:
        """How many of the model's roots it takes to hold the wanted ones and all their rivals."""
        close = int(np.searchsorted(self.levels, self.levels[wanted - 1] + RIVAL_WINDOW))
        if close <= wanted:
            return wanted
        excitons = [self._exciton(x) for x in roots[:close]]
        amplitudes = np.sqrt([(x.hole + x.electron) / 2 for x in excitons])
        elsewhere = (amplitudes @ amplitudes[:wanted].T).max(1).min() < ELSEWHERE
        if elsewhere or not self.is_band_state((roots[wanted - 1],)):
            return close
        return close if self._ripples_freely(roots[:wanted]) else wanted

    def is_band_state(self, dual: Dual) -> bool:
        """Whether it is so spread out that its neighbours are the same state under other envelopes."""
        basis = self.operator.ground.basis
        hole = self._exciton(dual[0]).hole
        return np.linalg.eigvalsh(np.cov(basis.coordinates.T, aweights=hole, bias=True))[-1] > BAND_SPREAD**2

    def _exciton(self, x: SpammMatrix) -> Exciton:
        square = self.model.over_functions(x, ROUGH_CULL * x.peak)
        return exciton(self.operator.ground.basis, self.model.sites, [square])

    def _ripples_freely(self, roots: list[SpammMatrix]) -> bool:
        """Whether a short wave in the highest root's amplitude costs less than the window.

        If so, it is a chance mixture of sites that hardly couple. If not, its close neighbours belong to a
        wide band, as in a conjugated chain, and the model's errors are the same for them all.
        """
        basis, x, space = self.operator.ground.basis, roots[-1], Subspace(1, ROUGH_CULL)
        direction = principal_axes(basis.coordinates).T @ [1, 0.3, 0.2]
        along = basis.coordinates[basis.function_atom] @ direction
        wave = np.cos(2 * np.pi * along / RIPPLE + 1)
        self._extend(space, roots)
        step = x.scaled(rows=row_means(self.model.holes, wave)) + x.scaled(cols=wave)
        for _ in range(4):
            if not self._extend(space, [step]) or len((found := space.ritz()).omega) <= len(roots):
                return False
            omega, weights = found.omega[len(roots)], found.weights[len(roots)]
            if omega < self.levels[len(roots) - 1] + RIVAL_WINDOW:
                return True
            step = self.model.divide_by_gaps(space.gradient(omega, weights)[0])
        return False

    def model_roots(self, wanted: int, count: int) -> list[SpammMatrix]:
        """The model's `count` lowest roots, by a block search. A later call for more goes on from these."""
        count, space = min(count, self.operator.size), self.space
        self._start(wanted, count)
        count = min(count, len(space.ritz().omega))
        before, last_weights = np.full(count, np.inf), list[np.ndarray]()
        tolerance = np.where(np.arange(count) < wanted, WANTED_TOLERANCE, SPARE_TOLERANCE)
        for iteration in range(1, MOST_ITERATIONS):
            omega, weights = (part[:count] for part in space.ritz()[:2])
            # In a band of close levels the error falls like a power of the iterations, not exponentially.
            active = np.flatnonzero((before - omega) * max(iteration, 4) > tolerance)
            steps = [self.model.divide_by_gaps(space.gradient(omega[k], weights[k])[0]) for k in active]
            if len(space) + len(steps) > 4 * count:
                space.collapse([*weights, *last_weights])
                weights = space.ritz().weights[:count]
            before, last_weights = omega, [weights[k] for k in active]
            if not self._extend(space, steps):
                break
        self.levels, weights = (part[:count] for part in space.ritz()[:2])
        log.info("the model's %d lowest roots took %d iterations", count, iteration, extra={"phase": "guess"})
        roots = [space.vector(w) for w in weights]
        space.collapse(list(weights))
        return [at_unit_peak(root)[0] for root in roots]

    def _start(self, wanted: int, count: int) -> None:
        """The response to slow waves of potential has the envelope of a long chain's lowest excitons."""
        if not len(self.space):
            waves = smooth_modes(self.operator.ground.basis, min(wanted + 1, count // 2))
            responses = [self._response(wave) for wave in waves]
            self._extend(self.space, [self.with_noise(x, FAINT) for x in responses if x.n_leaves])
        for smoothing in SMOOTHINGS:
            self._extend(self.space, [self.noise(smoothing) for _ in range(count - len(self.space))])

    def _response(self, potential: np.ndarray) -> SpammMatrix:
        """C V Q, with V measured from each orbital's own mean: its large constant part would leave noise."""
        holes = self.model.holes
        x = holes.scaled(cols=potential) - holes.scaled(rows=row_means(holes, potential))
        for _ in range(3):
            x = self.model.divide_by_gaps(x, slack=1.0)  # rough thresholds would cut off the envelope's ends
        return x

    def _extend(self, space: Subspace, steps: list[SpammMatrix]) -> bool:
        fresh = space.independent([at_unit_peak((x,)) for x in steps], least=0.03)
        fresh = [at_unit_peak((self.model.project(x),)) for (x,) in fresh]
        space.extend(fresh, [(self.model(x),) for (x,) in fresh])
        return bool(fresh)

    def release(self) -> None:
        """Free the memory of the model's search."""
        self.space = Subspace(1, ROUGH_CULL)

    def as_dual(self, x: SpammMatrix) -> Dual:
        if self.operator.channels == 1:
            return (x,)
        y = self.model.deexcitation(x)
        return x + y, x - y
