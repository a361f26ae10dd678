"""Rayleigh-Ritz for Tsiper's functional, with p and q each in a space of its own."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spamm_tdscf.matrix import SpammMatrix, combine, gram
from spamm_tdscf.response.duals import Dual, mix

DEPENDENT = 1e-6  # of the normalised overlap's eigenvalues
SOFTEST = 1e-7  # hartree; K and T are held above this while an instability is unconfirmed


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
    wp, wq = (frame / np.sqrt(np.maximum(values, SOFTEST)) for frame, values in zip(frames, levels))
    left, inverse, right = np.linalg.svd(wp.T @ cross @ wq, full_matrices=False)
    kept = inverse > 1e-7
    omega = 1 / inverse[kept]
    weights = np.stack([(wp @ left).T[kept], (wq @ right.T).T[kept]], axis=1) * np.sqrt(omega)[:, None, None]
    return Ritz(omega, weights, float(levels[channel][0]), softest)


class Subspace:
    """Duals and their images.

    Every vector keeps the size at which it was built, so all carry about the same absolute noise, and the
    length of a combination's weights says how noisy that is.
    """

    def __init__(self, channels: int, tau: float) -> None:
        self.vectors: list[Dual] = []
        self.images: list[Dual] = []
        self.tau = tau
        self.metric, self.energy = np.zeros((2, channels, 0, 0))
        self.cross = np.zeros((0, 0))

    def __len__(self) -> int:
        return len(self.vectors)

    def independent(self, duals: Sequence[Dual], least: float = 1e-2) -> list[Dual]:
        """The duals made orthogonal to the space and to each other in each channel, at their former size.

        A channel of which less than the fraction `least` is new becomes zero; wholly zero duals are left out.
        """
        if not duals:
            return []
        channels = []
        for channel, old_metric in enumerate(self.metric):
            old, new = [v[channel] for v in self.vectors], [v[channel] for v in duals]
            both = gram(old + new, new)
            metric = np.hstack([np.vstack([old_metric, both[: len(old)].T]), both])
            weights = _orthogonalise(metric, np.eye(len(metric)), least)[len(old) :]
            sizes = np.sqrt(metric.diagonal()[len(old) :])
            channels.append([self._combine(row * size, old + new) for row, size in zip(weights, sizes)])
        return [dual for dual in zip(*channels) if any(x.n_leaves for x in dual)]

    def _combine(self, weights: np.ndarray, matrices: list[SpammMatrix]) -> SpammMatrix:
        used = np.flatnonzero(weights)
        if not len(used):
            return SpammMatrix.zeros(matrices[-1].shape, matrices[-1].dtype)
        return combine(weights[used], [matrices[k] for k in used], self.tau, matrices[-1].dtype)

    def extend(self, duals: Sequence[Dual], images: Sequence[Dual]) -> None:
        """Of two ways to an element of K, prefer the larger vector's image: its relative noise is lower."""
        old, new = len(self), slice(len(self), None)
        self.vectors += duals
        self.images += images
        grown = ((0, 0), (0, len(duals)), (0, len(duals)))
        self.metric, self.energy = np.pad(self.metric, grown), np.pad(self.energy, grown)
        for channel, (metric, energy) in enumerate(zip(self.metric, self.energy)):
            vectors, acted = [v[channel] for v in self.vectors], [v[channel] for v in self.images]
            overlaps, by_all = np.split(gram(vectors[new], vectors + acted), 2, axis=1)
            by_new = np.hstack([gram(acted[new], vectors[:old]), by_all[:, new].T])
            metric[new], metric[:, new] = overlaps, overlaps.T
            total = np.add.outer(metric.diagonal()[new], metric.diagonal())
            trust = np.divide(metric.diagonal(), total, out=np.zeros_like(total), where=total > 0)
            rows = trust * by_all + (1 - trust) * by_new
            energy[new], energy[:, new] = rows, rows.T
        if len(self.metric) == 2:
            ps, qs = zip(*self.vectors)
            self.cross = np.pad(self.cross, grown[1:])
            self.cross[new], self.cross[:old, new] = gram(ps[new], qs), gram(ps[:old], qs[new])

    def ritz(self) -> Ritz:
        return ritz(self.metric, self.energy, self.cross)

    def vector(self, weights: np.ndarray) -> Dual:
        return mix(weights, self.vectors)

    def gradient(self, omega: float, weights: np.ndarray) -> Dual:
        """omega q - K p and omega p - T q of a combination, in one sum each."""
        return tuple(
            combine(
                [*(omega * weights[other]), *-weights[mine]],
                [*(v[other] for v in self.vectors), *(v[mine] for v in self.images)],
            )
            for mine, other in list(enumerate(reversed(range(len(weights)))))
        )

    def collapse(self, wanted: Sequence[np.ndarray]) -> None:
        """Keep only the span of these combinations, which may date from when the space was smaller."""
        padded = np.array([np.pad(w, ((0, 0), (0, len(self) - w.shape[1]))) for w in wanted])
        turn = np.array([_orthogonalise(s, padded[:, c], 1e-5) for c, s in enumerate(self.metric)])
        turn = turn[:, turn.any(axis=(0, 2))]
        turn /= np.maximum(np.linalg.norm(turn, axis=2, keepdims=True), 1e-300)
        self.vectors = [mix(w, self.vectors, self.tau) for w in turn.swapaxes(0, 1)]
        self.images = [mix(w, self.images, self.tau) for w in turn.swapaxes(0, 1)]
        self.metric, self.energy = (turn @ m @ turn.swapaxes(1, 2) for m in (self.metric, self.energy))
        if len(turn) == 2:
            self.cross = turn[0] @ self.cross @ turn[1].T


def _orthogonalise(metric: np.ndarray, rows: np.ndarray, least: float) -> np.ndarray:
    """Gram-Schmidt on combinations. A row that keeps less than `least` of its length becomes zero."""
    done = np.zeros(rows.shape)
    for k, row in enumerate(rows):
        before = row @ metric @ row
        for _ in range(2):
            row = row - (done @ (metric @ row)) @ done
        if (after := row @ metric @ row) > least**2 * before:
            done[k] = row / np.sqrt(after)
    return done
