"""The projected problem: the space of roots that the sites' states grow into, in a basis of one vector each.

The basis V is the orthonormal one that lies nearest to the sites' own states, and L V = V H defines the
Hamiltonian. The residual is L V - V H, with no rotation to the roots, so every vector stays around its site.
"""

import logging
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from spamm_tdscf.matrix.sites import column_squares
from spamm_tdscf.matrix.spamm import CULLING
from spamm_tdscf.matrix.stack import Stack
from spamm_tdscf.response.duals import Dual, PackedDual, at_unit_peak, peak, times, unpacked
from spamm_tdscf.response.excitons.local_operator import LocalLiouvillian, orthonormal
from spamm_tdscf.response.iteration import ROOM, Correction, Residual, Watch
from spamm_tdscf.response.model.coulomb_model import MODEL_ERROR
from spamm_tdscf.response.progress import SAFETY, SOLVER_SHARE, promised
from spamm_tdscf.response.solvers.roots import NOISIEST
from spamm_tdscf.response.solvers.stability import check_stability
from spamm_tdscf.response.subspace import Ritz, Subspace, deflated, dots

log = logging.getLogger("spamm_tdscf")

FAR_SHARE = 0.25  # of the solver's error, for the holes that the images leave out
TRIMMED = 1e-3  # of the square of a residual or step: its weakest holes wait for a later iteration
SMALL_TERM = 0.2  # of a step's length; smaller terms of Gram and Schmidt would pass it on along the sites
ROOM_PER_STATE = 8  # vectors of the space
PATIENCE = 8  # iterations without progress
LEEWAY = 30  # times its allowed error; the rough rung's noise can feign so much


class SiteSpace:
    """It begins with a fresh build of the `starts`, one for each of the `targets`.

    After each iteration `hamiltonian` is the best so far, and the error of any exciton c is c . `errors` c.
    `outside` has the space's other roots, and their overlaps with the targets. It ends early once it is not
    clean: when small steps have had to make large changes, and so have brought their noise.
    """

    def __init__(
        self, operator: LocalLiouvillian, targets: Sequence[Dual], starts: Sequence[Dual], shift: float
    ) -> None:
        self.operator = operator
        self.space = Subspace(operator.channels, operator.tau, operator.dtype, small_term=SMALL_TERM)
        self.capacity, self._targets = ROOM + ROOM_PER_STATE * len(targets), self.space.packed(targets)
        self.entering = operator.elements(list(operator.projected(map(at_unit_peak, starts))), self.space)
        first = orthonormal(self.entering.total, self.entering.pairing)
        self.shift = shift - float(first.diagonal().min() - np.linalg.eigvalsh(first)[0])
        # What the images lack of the couplings. It is known until a collapse mixes the space's vectors.
        self._lacking: np.ndarray | None = self.entering.total - self.space.energy.mean(0)
        self.boost = 1.0  # of the steps' sizes
        self.is_provisional = False  # then a fresh build will finish what this space's noise stops
        self._watch, self._before = Watch(PATIENCE), np.empty(0)
        self.weights, self._trimming = np.empty(0), operator.allowance / 2

    def residuals(self) -> Iterator[Residual]:
        self._basis = self._steps = list[PackedDual]()  # the last ones go before the next are made
        self._found = found = self.space.ritz()
        self._is_stable = check_stability(self.operator, self.space, found)
        self._before = self.weights
        self._choose(found)
        if self._lacking is not None:
            self._distant, self.lost = map(self._over_sites, (self._lacking, self.entering.lost))
        self._basis = self._packed(self.space.combinations(self.weights))
        # Where one site's image leaves another out, a part of the residual lies within the model's space.
        gradients = self._packed(self._gradients())
        self._residuals, beyond = [], []
        for residual in deflated(gradients, self._basis, True, self._fine):
            squares = _hole_squares(residual)
            allowance = max(self._trimming, TRIMMED * self.operator.compliance * squares.sum())
            near = self.operator.strong_holes(squares, allowance)
            self._residuals += self._packed([_on_holes(residual, near)])
            beyond += self._packed([_on_holes(residual, ~near)])
        self._beyond = self.operator.compliance * dots(beyond, beyond).mean(0)
        # At their fine threshold these outweigh a build, so the space must leave room for the next.
        self.operator.least_workspace = sum(
            x.nbytes for dual in gradients + self._residuals + beyond for x in dual
        )
        return map(Residual, map(unpacked, self._residuals), self._projected.diagonal())

    def steps(self, corrections: Iterator[Correction]) -> list[PackedDual]:
        """A site goes on while its row of the errors, which bounds each exciton's, is too large."""
        steps = self._packed(_trimmed(step) for step, _ in corrections)
        self._steps = self._packed(deflated(steps, self._basis, False, self._fine))
        gains, squares = (_symmetric(dots(self._steps, x).mean(0)) for x in (self._residuals, self._steps))
        residuals = np.sqrt(dots(self._residuals, self._residuals).mean(0).diagonal())
        self.residual, self._residuals = float(residuals.max()), []
        self.hamiltonian = self._projected + self._distant - gains
        energies = self._projected.diagonal()
        allowed = (1 - FAR_SHARE) * SOLVER_SHARE * promised(self.operator.ground.accuracy, energies)
        # As for single roots, a state that the space has not shown adds r^2 / d.
        offsets = np.maximum(energies - self.shift, MODEL_ERROR)
        reach = np.sqrt(offsets * (1 + offsets / self.operator.clearance))
        self.errors = SAFETY * gains + squares * np.outer(reach, reach) + self._beyond
        excess = abs(self.errors).sum(1) / allowed
        self._peaks, leaves = np.transpose([(peak(x), x[0].n_leaves) for x in map(unpacked, self._basis)])
        is_noise = (residuals < self.operator.tau * self._peaks * np.sqrt(leaves)).all()  # as of one build
        self.noise = float((np.linalg.norm(self.weights, axis=2).max(1) / self._peaks).max())
        self.is_clean = self._is_stable and self.noise <= NOISIEST
        self.is_settled = bool(self.is_clean and self._found.stiffness > 0 and excess.max() <= 1)
        log.debug("site energies %s, errors over what is allowed %s", energies, excess)
        if (abs(self._beyond).sum(1) > FAR_SHARE * allowed * np.maximum(excess, 1)).any():
            self._trimming /= 4
        self._watch.patience = 2 if self.is_provisional and excess.max() < LEEWAY else PATIENCE
        if not self.is_clean or self._watch.has_stalled(excess) or (is_noise and self.is_provisional):
            return []
        # A neighbour's error is as much a part of the row as the site's own.
        moving = (abs(self.errors) / allowed[:, None])[excess > 1].max(0, initial=0) > 0.25
        return self.space.packed(self._sized(k) for k in np.flatnonzero(moving | (excess > 1)).tolist())

    def shrink(self) -> None:
        """Keep the basis and its way, and the other roots that lie below its highest or just above."""
        others = np.setdiff1d(np.arange(len(self._found.omega))[: self._chosen[-1] + ROOM // 2], self._chosen)
        self.space.collapse([*self.weights, *self._before, *self._found.weights[others]])
        self.weights, self._lacking = np.empty(0), None

    def close(self) -> list[PackedDual]:
        """Lets go of the space, but for the other roots that lie among the excitons or below.

        Without those a new space converges slowly.
        """
        levels = self._found.omega
        others = np.setdiff1d(
            np.flatnonzero(levels < levels[self._chosen[-1]] + MODEL_ERROR / 2), self._chosen
        )
        companions = self.space.packed(
            map(at_unit_peak, self.space.combinations(self._found.weights[others]))
        )
        self.space.collapse([])
        return companions

    def vectors(self) -> list[Dual]:
        """With one more step, which needs no build: transition moments err in first order."""
        if not self.is_settled:
            return list(map(unpacked, self._basis))
        steps = self.operator.projected(map(unpacked, self._steps))
        return [
            tuple((x + dx).filter(self._fine) for x, dx in zip(unpacked(dual), step))
            for dual, step in zip(self._basis, steps)
        ]

    def _choose(self, found: Ritz) -> None:
        """The roots that overlap the targets most, turned as near to those as can be (Loewdin)."""
        overlaps = self.space.overlaps(found.weights, self._targets).mean(0)
        lengths = self.space.squares(found.weights)
        # A p that hardly overlaps its q is very long, and overlaps everything.
        ranked = np.argsort(-np.square(overlaps).sum(1) / lengths, kind="stable")
        self._chosen = chosen = np.sort(ranked[: len(self._targets)])
        left, _, right = np.linalg.svd(overlaps[chosen])
        turn = (left @ right).T
        self.weights = np.tensordot(turn, found.weights[chosen], 1)
        self._projected = _symmetric((turn * found.omega[chosen]) @ turn.T)
        self.overlaps = turn @ overlaps[chosen]  # of the basis with the targets
        self.outside = np.delete(found.omega, chosen), np.delete(overlaps, chosen, axis=0)

    def _gradients(self) -> Iterator[Dual]:
        """V H - L V"""
        space, weights, channels = self.space, self.weights, []
        for mine, other in enumerate(reversed(range(self.operator.channels))):
            stack = Stack([*(v[other] for v in space.vectors), *(v[mine] for v in space.images)])
            factors = np.hstack([self._projected @ weights[:, other], -weights[:, mine]])
            channels.append(stack.combinations(factors, self._fine))
        return zip(*channels)

    def _sized(self, state: int) -> Dual:
        """A step keeps its size relative to its vector, so its thresholds loosen as that converges."""
        step = unpacked(self._steps[state])
        size = max(peak(step) / self._peaks[state], self.operator.smallest_step)
        return times(min(self.boost * size, 1.0), at_unit_peak(step))

    def _over_sites(self, matrix: np.ndarray) -> np.ndarray:
        return np.mean([w @ matrix @ w.T for w in self.weights[..., : len(matrix)].swapaxes(0, 1)], axis=0)

    @property
    def _fine(self) -> float:
        """The threshold for what is not stored in the space, at the size of the normalised vectors."""
        return CULLING * self.space.tau / np.sqrt(self.entering.pairing.diagonal().max())

    def _packed(self, duals: Iterable[Dual]) -> list[PackedDual]:
        return [self.space.pack(dual, self._fine) for dual in duals]


def _hole_squares(dual: Dual) -> np.ndarray:
    return np.mean([column_squares(x.T) for x in dual], axis=0)


def _trimmed(step: Dual) -> Dual:
    squares = _hole_squares(step)
    rising = np.sort(squares)
    return _on_holes(step, squares >= rising[np.argmax(rising.cumsum() >= TRIMMED * rising.sum())])


def _on_holes(dual: Dual, chosen: np.ndarray) -> Dual:
    return tuple(x.scaled(rows=chosen).filter(float(np.finfo(np.float32).tiny)) for x in dual)


def _symmetric(matrix: np.ndarray) -> np.ndarray:
    return (matrix + matrix.T) / 2
