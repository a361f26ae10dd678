"""Rayleigh-Ritz for Tsiper's functional, with p and q each in a space of its own."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import DTypeLike

from spamm_tdscf.matrix.functions.gaps import ROUGH_CULL, ROUGH_TAU
from spamm_tdscf.matrix.packed import PackedMatrix
from spamm_tdscf.matrix.spamm import CULLING, SpammMatrix
from spamm_tdscf.matrix.stack import Stack
from spamm_tdscf.response.duals import Dual, PackedDual, unpacked
from spamm_tdscf.runtime import budget, ranks

DEPENDENT = 1e-6  # of the normalised overlap's eigenvalues
KEPT_PART = 1e-5  # of a vector in a collapse, where the last step is a small difference of two roots
ROUNDING = float(np.finfo(np.float32).eps)  # K, T and the overlap of p with q are not known any better
COLLAPSE_PEAK = 1.3  # of a space's bytes, while the old vectors and the new both exist


class Ritz(NamedTuple):
    """The stationary points, lowest first, with p . q = 1."""

    omega: np.ndarray
    weights: np.ndarray  # (root, channel, vector of the space)
    stiffness: float = np.inf  # the lowest eigenvalue of K or T; the ground state is unstable if negative
    softest: np.ndarray | None = None  # its weights (channel, vector), zero in the other channel


def ritz(metric: np.ndarray, energy: np.ndarray, cross: np.ndarray) -> Ritz:
    """From each channel's overlaps and matrix of K or T, and the overlaps of p with q."""
    frames, levels = [], []
    for s, h in zip(metric, energy):
        scale = np.divide(1, np.sqrt(s.diagonal()), out=np.zeros(len(s)), where=s.diagonal() > 0)
        size, axes = np.linalg.eigh(s * np.outer(scale, scale))
        frame = scale[:, None] * axes[:, size > DEPENDENT] / np.sqrt(size[size > DEPENDENT])
        values, axes = np.linalg.eigh(frame.T @ h @ frame)
        frames.append(frame @ axes)
        levels.append(values)
    if len(metric) == 1:
        return Ritz(levels[0], frames[0].T[:, None])
    channel, softest = int(np.argmin([values[0] for values in levels])), np.zeros((2, len(cross)))
    softest[channel] = frames[channel][:, 0]
    wp, wq = (frame / np.sqrt(np.maximum(values, ROUNDING)) for frame, values in zip(frames, levels))
    left, inverse, right = np.linalg.svd(wp.T @ cross @ wq, full_matrices=False)
    kept = inverse > ROUNDING  # a p that overlaps no q belongs to no root
    omega = 1 / inverse[kept]
    weights = np.stack([(wp @ left).T[kept], (wq @ right.T).T[kept]], axis=1) * np.sqrt(omega)[:, None, None]
    return Ritz(omega, weights, float(levels[channel][0]), softest)


class Subspace:
    """Duals and their images.

    Every vector keeps the size at which it was built, so all carry about the same absolute noise, and the
    length of a combination's weights says how noisy that is.
    """

    def __init__(
        self,
        channels: int,
        tau: float,
        dtype: DTypeLike = np.float32,
        new_part: float = 0.01,
        small_term: float = 0.0,
    ) -> None:
        """A vector with less than the `new_part` outside the space would be mostly noise.

        New vectors keep their overlaps below a `small_term`; the projected problem copes with those.
        """
        self.vectors: list[PackedDual] = []
        self.images: list[PackedDual] = []
        self.tau, self.dtype, self.new_part, self.small_term = tau, dtype, new_part, small_term
        self.metric, self.energy = np.zeros((2, channels, 0, 0))
        self.cross = np.zeros((0, 0))

    def __len__(self) -> int:
        return len(self.vectors)

    def independent(self, duals: Sequence[Dual | PackedDual]) -> Iterator[Dual]:
        """The duals made orthogonal to the space and to each other in each channel, at their former size.

        A channel of which too little is new becomes zero; wholly zero duals are left out.
        """
        channels, old = [], len(self)
        for channel, old_metric in enumerate(self.metric if duals else ()):
            stack = Stack([*(v[channel] for v in self.vectors), *(v[channel] for v in duals)])
            rows = stack.dots(slice(old, None), slice(None))
            metric = np.vstack([np.hstack([old_metric, rows[:, :old].T]), rows])
            weights = orthogonalise(metric, np.eye(len(metric)), self.new_part)[old:]
            lengths = np.sqrt(metric.diagonal())
            weights[abs(weights) * lengths < self.small_term] = 0
            channels.append(stack.combinations(weights * lengths[old:, None], self.tau))
        return (dual for dual in zip(*channels) if any(x.n_leaves for x in dual))

    def extend(self, duals: Sequence[Dual | PackedDual], images: Iterable[Dual | PackedDual]) -> None:
        """Of two ways to an element of K, prefer the larger vector's image: its relative noise is lower."""
        if not duals:
            return
        old, size = len(self), len(self) + len(duals)
        self.images += self.packed(images)
        self.vectors += self.packed(duals)
        new, grown = slice(old, size), ((0, 0), (0, len(duals)), (0, len(duals)))
        self.metric, self.energy = np.pad(self.metric, grown), np.pad(self.energy, grown)
        for channel, (metric, energy) in enumerate(zip(self.metric, self.energy)):
            stack = Stack([v[channel] for v in self.vectors + self.images])
            overlaps, by_all = np.split(stack.dots(new, slice(None)), 2, axis=1)
            by_new = np.hstack([stack.dots(slice(size + old, None), slice(old)), by_all[:, new].T])
            metric[new], metric[:, new] = overlaps, overlaps.T
            total = np.add.outer(metric.diagonal()[new], metric.diagonal())
            trust = np.divide(metric.diagonal(), total, out=np.zeros_like(total), where=total > 0)
            rows = trust * by_all + (1 - trust) * by_new
            energy[new], energy[:, new] = rows, rows.T
        if len(self.metric) == 2:
            stack, self.cross = (
                Stack([x for part in zip(*self.vectors) for x in part]),
                np.pad(self.cross, grown[1:]),
            )
            self.cross[new] = stack.dots(new, slice(size, None))
            self.cross[:old, new] = stack.dots(slice(size + old, None), slice(old)).T

    @property
    def nbytes(self) -> int:
        return sum(x.nbytes for dual in self.vectors + self.images for x in dual)

    def lacks_memory(self, steps: Sequence[PackedDual], workspace: float) -> bool:
        """Whether it may not last for these steps and their images, one build at a time, and a collapse."""
        sharers = ranks.current().size
        growth = 2 * sum(x.nbytes for step in steps for x in step) / sharers
        passing = max(workspace, (COLLAPSE_PEAK - 1) * self.nbytes / sharers)
        return budget.is_short_of(growth + passing, "the subspace collapses sooner")

    def inverse_lengths(self) -> np.ndarray:
        """(channel, vector), and zero for a channel that is empty."""
        lengths = np.sqrt(self.metric.diagonal(axis1=1, axis2=2))
        return np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)

    def dots(self, dual: Dual) -> np.ndarray:
        """(channel, vector)"""
        stacks = (Stack([*channel, x]) for channel, x in zip(zip(*self.vectors), dual))
        return np.vstack([stack.dots(slice(-1, None), slice(-1)) for stack in stacks])

    def outside(self, dual: Dual) -> Dual:
        """Its part that is orthogonal to the space, in each channel."""
        parts: list[SpammMatrix] = []
        for x, vectors, dots, metric, scale in zip(
            dual, zip(*self.vectors), self.dots(dual), self.metric, self.inverse_lengths()
        ):
            inside = scale * (np.linalg.pinv(metric * np.outer(scale, scale), DEPENDENT) @ (scale * dots))
            parts += Stack([*vectors, x]).combinations(np.append(-inside, 1)[None], ROUGH_CULL * x.peak)
        return tuple(parts)

    def overlaps(self, weights: np.ndarray, roots: Sequence[PackedDual]) -> np.ndarray:
        """(channel, combination, root): p . q and q . p between combinations and other `roots`."""
        overlaps = []
        for channel, vectors in enumerate(zip(*self.vectors)):
            stack = Stack([*vectors, *(root[-1 - channel] for root in roots)])
            overlaps.append(weights[:, channel] @ stack.dots(slice(len(self), None), slice(len(self))).T)
        return np.array(overlaps)

    def likeness(self, weights: np.ndarray, roots: Sequence[PackedDual]) -> tuple[np.ndarray, np.ndarray]:
        """Each combination's share of the `roots`, and that over its square.

        The second ranks them: a p that hardly overlaps its q is very long, and overlaps everything.
        """
        overlaps = self.overlaps(weights, roots)
        shares = (overlaps[0] * overlaps[-1]).sum(1)
        return shares, shares / self.squares(weights) / len(self.metric)

    def squares(self, weights: np.ndarray) -> np.ndarray:
        """X^2 + Y^2 of each combination."""
        return np.einsum("kcv,cvw,kcw->k", weights, self.metric, weights, optimize=True) / len(self.metric)

    def ritz(self) -> Ritz:
        if not len(self):
            return Ritz(np.empty(0), np.empty((0, len(self.metric), 0)))
        return ritz(self.metric, self.energy, self.cross)

    def solution(self, force: Dual, level: float) -> np.ndarray:
        """The weights that solve K p - level q = force[0] and T q - level p = force[-1] within the space."""
        if len(force) == 1:
            matrix = self.energy[0] - level * self.metric[0]
        else:
            matrix = np.block(
                [[self.energy[0], -level * self.cross], [-level * self.cross.T, self.energy[1]]]
            )
        scale, sources = self.inverse_lengths().ravel(), self.dots(force)
        weights = np.linalg.lstsq(matrix * np.outer(scale, scale), scale * sources.ravel(), rcond=1e-12)[0]
        return (scale * weights).reshape(sources.shape)

    def combinations(self, weights: np.ndarray, rough: bool = False) -> Iterator[Dual]:
        """One for each (channel, vector) array of weights. A `rough` one is good only for its peak."""
        return _mixed(weights, self.vectors, _scale(weights) * (ROUGH_TAU if rough else CULLING * self.tau))

    def gradients(self, omega: np.ndarray, weights: np.ndarray) -> Iterator[Dual]:
        """omega q - K p and omega p - T q of each combination, in one sum each."""
        channels = []
        for mine, other in enumerate(reversed(range(len(self.metric) if len(omega) else 0))):
            stack = Stack([*(v[other] for v in self.vectors), *(v[mine] for v in self.images)])
            factors = np.hstack([omega[:, None] * weights[:, other], -weights[:, mine]])
            channels.append(stack.combinations(factors, CULLING * self.tau * _scale(weights)))
        return zip(*channels)

    def collapse(self, wanted: Sequence[np.ndarray]) -> None:
        """Keep only the span of these combinations, which may date from when the space was smaller."""
        if not wanted:
            self.vectors, self.images, self.cross = [], [], self.cross[:0, :0]
            self.metric, self.energy = self.metric[:, :0, :0], self.energy[:, :0, :0]
            return
        padded = np.array([np.pad(w, ((0, 0), (0, len(self) - w.shape[1]))) for w in wanted])
        turn = np.array([orthogonalise(s, padded[:, c], KEPT_PART) for c, s in enumerate(self.metric)])
        turn = turn[:, turn.any(axis=(0, 2))]
        turn /= np.maximum(np.linalg.norm(turn, axis=2, keepdims=True), np.finfo(float).tiny)
        # The small matrices go on counting what is dropped here, so that must be next to nothing.
        fine = CULLING * self.tau
        self.vectors = [self.pack(x, fine) for x in _mixed(turn.swapaxes(0, 1), self.vectors, fine)]
        self.images = [self.pack(x, fine) for x in _mixed(turn.swapaxes(0, 1), self.images, fine)]
        self.metric, self.energy = (turn @ m @ turn.swapaxes(1, 2) for m in (self.metric, self.energy))
        if len(turn) == 2:
            self.cross = turn[0] @ self.cross @ turn[1].T

    def packed(self, duals: Iterable[Dual | PackedDual]) -> list[PackedDual]:
        """As the space stores them. From a generator, no more than one is ever held unpacked."""
        return list(map(self.pack, duals))

    def pack(self, dual: Dual | PackedDual, tau: float | None = None) -> PackedDual:
        if isinstance(dual[0], PackedMatrix) and dual[0].dtype == self.dtype:
            return cast(PackedDual, dual)
        return tuple(PackedMatrix(x.astype(self.dtype), tau or self.tau) for x in unpacked(dual))


def dots(left: Sequence[Dual | PackedDual], right: Sequence[PackedDual]) -> np.ndarray:
    """(channel, left, right)"""
    parts = slice(len(right), None), slice(len(right))
    return np.array([Stack([*ys, *xs]).dots(*parts) for xs, ys in zip(zip(*left), zip(*right))])


def deflated(
    duals: Sequence[Dual | PackedDual], roots: Sequence[PackedDual], are_forces: bool, tau: float
) -> Iterator[Dual]:
    """Less their parts along the roots. Steps are made of p and measured by q, and forces the other way."""
    mirrored = [dual[::-1] for dual in roots]
    made_of, measures = (mirrored, roots) if are_forces else (roots, mirrored)
    channels, one = zip(zip(*duals), zip(*made_of), dots(duals, measures)), np.eye(len(duals))
    return zip(*(Stack([*vs, *xs]).combinations(np.hstack([-parts, one]), tau) for xs, vs, parts in channels))


def _scale(weights: np.ndarray) -> float:
    """About the smallest peak among the combinations: it is theirs that thresholds must follow."""
    return float(abs(weights).max((1, 2)).min(initial=1.0))


def _mixed(weights: np.ndarray, duals: Sequence[PackedDual], tau: float) -> Iterator[Dual]:
    return zip(*(Stack(channel).combinations(weights[:, c], tau) for c, channel in enumerate(zip(*duals))))


def orthogonalise(metric: np.ndarray, rows: np.ndarray, least: float) -> np.ndarray:
    """Gram-Schmidt on combinations. A row that keeps less than `least` of its length becomes zero."""
    done = np.zeros(rows.shape)
    for k, row in enumerate(rows):
        before = row @ metric @ row
        for _ in range(2):
            row = row - (done @ (metric @ row)) @ done
        if (after := row @ metric @ row) > least**2 * before:
            done[k] = row / np.sqrt(after)
    return done
