"""From the user's choice of solver and guess to a stream of iterates, on one operator after another."""

import warnings
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from spamm_tdscf.basis.order import principal_axes
from spamm_tdscf.errors import SpectrumWarning
from spamm_tdscf.matrix import combine
from spamm_tdscf.matrix.noise import noise_like
from spamm_tdscf.response.duals import Dual, at_unit_peak, rank
from spamm_tdscf.response.iteration import iterate
from spamm_tdscf.response.model.band import Band
from spamm_tdscf.response.model.coulomb_model import SHIFT_MARGIN, Model
from spamm_tdscf.response.model.noise import Noise, near_part
from spamm_tdscf.response.model.roots import ModelRoots
from spamm_tdscf.response.operator import Liouvillian
from spamm_tdscf.response.orbitals import Orbitals
from spamm_tdscf.response.progress import Iterate
from spamm_tdscf.response.solvers.completeness import NEAR, Completeness, risk_for
from spamm_tdscf.response.solvers.polarization import polarization_guess
from spamm_tdscf.response.solvers.quirqi import RayleighDescent
from spamm_tdscf.response.solvers.roots import Roots
from spamm_tdscf.response.solvers.square import SquareLiouvillian

MAX_CYCLE = {"preconditioned": 200, "quirqi": 500, "rqi": 2000}  # by solver; the paper's count for each root
START_NOISE = 0.25  # for the paper's solvers, whose one vector must be able to leave its symmetry


class Method(NamedTuple):
    solver: str
    guess: str
    wanted: int
    max_cycle: int
    seed: int

    @property
    def is_the_papers(self) -> bool:
        return self.solver != "preconditioned"


class Search:
    """The model of one operator, which serves finer ones too, and the solvers that use it."""

    def __init__(self, operator: Liouvillian, method: Method, shift: float | None = None) -> None:
        self.model, self.method, self.rng = Model(operator), method, np.random.default_rng(method.seed)
        self.noise, self.band = Noise(self.model, self.rng, method.wanted), Band(self.model)
        self.shift = shift  # the preconditioner's, just below the model's lowest root
        self.clearance = NEAR

    def starts(self, operator: Liouvillian, earlier: list[Dual]) -> list[Dual]:
        """`earlier` vectors come from another calculation, or from this one before it was interrupted."""
        method, model = self.method, self.model
        given = [dual for dual in earlier if dual[0].n_leaves]
        is_enough = rank(given) >= method.wanted
        if is_enough and self.shift is not None:
            return given
        roots = self._model_roots()
        if is_enough:
            return given
        if method.guess == "random":
            vectors = self.noise.completed([], len(roots.vectors))
        elif self.band.extent(roots.vectors[method.wanted - 1]).is_in_band:
            vectors = roots.vectors[: method.wanted]
        else:  # a root that the test has to find costs more builds than a start
            vectors = roots.vectors[
                : np.searchsorted(roots.levels, roots.levels[method.wanted - 1] + SHIFT_MARGIN)
            ]
        return given + self._polarized(operator, given) + list(model.side_by_side(model.as_dual, vectors))

    def roots(self, operator: Liouvillian, targets: Sequence[Dual] = ()) -> Roots:
        if self.shift is None:
            self._model_roots()
        assert self.shift is not None
        return Roots(operator, self.method.wanted, self.shift, self.band, targets, self.clearance)

    def lower_shift(self, shift: float | None) -> None:
        """To below the model's lowest root, and to at most another search's."""
        lowest = ModelRoots(self.model, self.noise, 1).levels[0] - SHIFT_MARGIN
        self.shift = float(lowest if shift is None else min(lowest, shift))

    def test(self, operator: Liouvillian) -> Completeness:
        return Completeness(self.noise, operator.annihilate, risk_for(operator.ground.accuracy.epsilon))

    def iterates(self, roots: Roots, starts: list[Dual]) -> Iterator[Iterate]:
        """It takes over the `starts`, which are not packed, and lets go of them."""
        steps, precondition = (
            roots.space.packed(map(at_unit_peak, starts)),
            self.model.preconditioner(roots.shift),
        )
        starts.clear()
        for _ in iterate(roots.operator, precondition, roots, steps):
            self.clearance = roots.clearance
            yield roots.iterate(precondition)

    def one_by_one(self, operator: Liouvillian, earlier: list[Dual], resumed: bool) -> Iterator[Iterate]:
        """The paper's solvers find one root at a time, each orthogonal to those before."""
        method, orbitals, square = self.method, operator.orbitals, SquareLiouvillian(operator)
        if not resumed:  # they may have the wrong symmetry for this spin or geometry
            earlier = [tuple(self.noise.added(x, START_NOISE) for x in dual) for dual in earlier]
        starts = (earlier + self._polarized(operator, earlier))[: method.wanted]
        if method.guess == "polarization":
            warnings.warn(
                "the polarization guess is orthogonal to dark states, so this solver finds the lowest root "
                "that is polarized along the long axis, which need not be the lowest of all",
                SpectrumWarning,
                stacklevel=2,
            )
        if method.guess == "model" and len(starts) < method.wanted:
            vectors = self._model_roots().vectors[len(starts) : method.wanted]
            starts += [self.model.as_dual(self.noise.added(x, START_NOISE)) for x in vectors]
        starts = [tuple(map(orbitals.over_functions, dual)) for dual in starts]
        done: list[Iterate] = []
        lower: list[Dual] = []
        for root in range(method.wanted):
            descent = RayleighDescent(square, self.model, method.solver == "quirqi", lower)
            start = starts[root] if root < len(starts) else self._random(square)
            for now in islice(descent.run(start), method.max_cycle):
                yield _joined([*done, now], lower, orbitals)
            done.append(now)
            lower = lower + now.vectors()

    def _model_roots(self) -> ModelRoots:
        roots = ModelRoots(self.model, self.noise, self.method.wanted)
        self.shift = float(roots.levels[0]) - SHIFT_MARGIN
        return roots

    def _polarized(self, operator: Liouvillian, given: list[Dual]) -> list[Dual]:
        if given or self.method.guess != "polarization":
            return []
        return polarization_guess(operator, self.model, principal_axes(self.model.basis.coordinates)[0])

    def _random(self, square: SquareLiouvillian) -> Dual:
        """Noise on the leaves of P and Q. With equal weights they would cancel off the diagonal."""
        pattern = combine([1.0, 0.5], [square.occupied, square.virtual])
        return (noise_like(near_part(pattern), self.rng),) * self.model.channels


def _joined(roots: list[Iterate], lower: list[Dual], orbitals: Orbitals) -> Iterate:
    order = np.argsort([root.energies[0] for root in roots], kind="stable")
    energies, residuals, errors, converged = (np.concatenate([r[k] for r in roots]) for k in range(4))
    converged = np.logical_and.accumulate(converged)  # a root is no better than those it is orthogonal to

    def vectors() -> list[Dual]:
        found = lower + roots[-1].vectors()
        return orbitals.adopted((found[k] for k in order), None)

    return Iterate(energies[order], residuals[order], errors[order], converged[order], vectors)
