"""The gradient of Becke's shares, by going through `quadrature/partition.py` backwards."""

from typing import Any

import numpy as np

from spamm_tdscf.kernels.cache import fast_kernel, inner
from spamm_tdscf.kernels.quadrature.partition import FADE_END, FADE_START, GROUP, list_near_atoms


@inner
def _bond(atoms: Any, a: int, b: int) -> tuple[float, float]:
    """The inverse of two atoms' distance, and the shift of the step between them."""
    length, ratio = 1e-24, atoms.sizes[b] / atoms.sizes[a]
    for axis in range(3):
        length += (atoms.positions[a, axis] - atoms.positions[b, axis]) ** 2
    return 1 / np.sqrt(length), max(-0.5, min(0.5, (ratio - 1 / ratio) / 4))


@inner
def _step(mu: float, shift: float) -> tuple[float, float]:
    """How much of a cell the other atom takes, and the derivative by mu."""
    first = mu + shift * (1 - mu * mu)
    second = first * (1.5 - 0.5 * first * first)
    third = second * (1.5 - 0.5 * second * second)
    slope = (1 - 2 * shift * mu) * (1 - first * first) * (1 - second * second) * (1 - third * third)
    return 0.5 + 0.5 * third * (1.5 - 0.5 * third * third), 0.5 * 1.5**3 * slope


@inner
def _cell(
    atoms: Any,
    a: int,
    near: np.ndarray,
    apart: np.ndarray,
    fade: np.ndarray,
    limit: np.ndarray,
    cell: np.ndarray,
) -> bool:
    """Fill in an atom's cell, unless it falls below the `limit` at all points."""
    for p in range(GROUP):
        cell[p] = fade[a, p]
    for b in near:
        if b != a:
            (inverse, shift), alive = _bond(atoms, a, b), 0
            for p in range(GROUP):
                cell[p] *= 1 - fade[b, p] * _step((apart[a, p] - apart[b, p]) * inverse, shift)[0]
                alive += cell[p] > limit[p]
            if not alive:
                return False
    return True


@inner
def _through_cell(
    atoms: Any,
    a: int,
    near: np.ndarray,
    apart: np.ndarray,
    fade: np.ndarray,
    weight: np.ndarray,
    by_apart: np.ndarray,
    by_fade: np.ndarray,
    out: np.ndarray,
) -> None:
    """From `weight`, the derivative by the logarithm of an atom's cell, to those by its parts."""
    pull = by_apart[-1]
    for p in range(GROUP):
        by_fade[a, p] += weight[p] / (fade[a, p] + 1e-100)
        pull[p] = 0.0
    for b in near:
        if b == a:
            continue
        (inverse, shift), stretch = _bond(atoms, a, b), 0.0
        if inverse > 1e6:  # a ghost atom on a real one
            continue
        here, there, faded, of_apart, of_fade = apart[a], apart[b], fade[b], by_apart[b], by_fade[b]
        for p in range(GROUP):
            mu = (here[p] - there[p]) * inverse
            step, slope = _step(mu, shift)
            rest = 1 - faded[p] * step
            factor = weight[p] / (rest if rest > 1e-14 else 1.0)
            by_mu = factor * faded[p] * slope * inverse
            of_fade[p] -= factor * step
            of_apart[p] += by_mu
            pull[p] -= by_mu
            stretch += by_mu * mu
        for axis in range(3):
            along = stretch * inverse * (atoms.positions[a, axis] - atoms.positions[b, axis])
            out[a, axis] += along
            out[b, axis] -= along
    for p in range(GROUP):
        by_apart[a, p] += pull[p]


@fast_kernel
def share_slopes(
    groups: np.ndarray, integrand: np.ndarray, atoms: Any, negligible: float, out: np.ndarray
) -> int:
    """`out` (atom, axis) gains the gradient of the first atom's shares times `integrand` (group, point).

    The points stay in place, and terms below `negligible` are left out. Returns the steps evaluated.
    """
    size, steps = len(atoms.sizes), 0
    listed, members = np.empty(size, np.int64), np.empty(size, np.int64)
    apart, fade, cells = np.empty((size, GROUP)), np.empty((size, GROUP)), np.empty((size, GROUP))
    by_apart, by_fade = np.empty((size + 1, GROUP)), np.empty((size, GROUP))
    limit, total, weight, nearest = np.empty(GROUP), np.empty(GROUP), np.empty(GROUP), np.empty(GROUP)
    for group in range(len(groups)):
        f, points, matters = integrand[group], groups[group], False
        for p in range(GROUP):
            limit[p] = negligible / (100 * abs(f[p]) + 1e-200)
            matters |= abs(f[p]) > negligible
        if not matters:
            continue
        near = listed[: list_near_atoms(points, atoms, listed, apart, fade)]
        if not _cell(atoms, 0, near, apart, fade, limit, cells[0]):
            continue
        members[0], count = 0, 1
        for p in range(GROUP):
            total[p] = cells[0, p] + 1e-100
        for a in near:
            for p in range(GROUP):
                limit[p] = negligible * total[p] * total[p] / (abs(f[p] * cells[0, p]) + 1e-200)
                by_apart[a, p] = by_fade[a, p] = 0.0
            if a and _cell(atoms, a, near, apart, fade, limit, cells[a]):
                members[count], count = a, count + 1
                for p in range(GROUP):
                    total[p] += cells[a, p]
        for a in members[:count]:
            for p in range(GROUP):
                weight[p] = f[p] * ((a == 0) - cells[0, p] / total[p]) * cells[a, p] / total[p]
            _through_cell(atoms, a, near, apart, fade, weight, by_apart, by_fade, out)
        steps += 2 * count * len(near) * GROUP
        for p in range(GROUP):
            nearest[p], weight[p] = np.inf, 0.0
        for a in near:
            for p in range(GROUP):
                nearest[p] = apart[a, p] if apart[a, p] < nearest[p] else nearest[p]
        for a in near:  # an atom fades as it recedes, and as the nearest one comes closer
            for p in range(GROUP):
                t = (FADE_END - apart[a, p] + nearest[p]) * (1 / (FADE_END - FADE_START))
                slope = (
                    by_fade[a, p] * 140 / (FADE_END - FADE_START) * (t * (1 - t)) ** 3 if 0 < t < 1 else 0.0
                )
                by_apart[a, p] -= slope
                weight[p] += slope
        for a in near:
            for p in range(GROUP):
                taken = weight[p] if apart[a, p] == nearest[p] else 0.0
                by_apart[a, p], weight[p] = (
                    (by_apart[a, p] + taken) / (apart[a, p] + 1e-100),
                    weight[p] - taken,
                )
            for axis in range(3):
                along = 0.0
                for p in range(GROUP):
                    along += by_apart[a, p] * (atoms.positions[a, axis] - points[axis, p])
                out[a, axis] += along
    return steps
