"""Whether two cells may interact through their expansions, and up to which degree."""

from typing import Any, NamedTuple

import numpy as np

from spamm_tdscf.kernels.cache import inner
from spamm_tdscf.kernels.coulomb.sites import BATCH

WIDEST_ANGLE = 0.85  # the largest sum of two cells' radii over their distance at which expansions are tried
TOO_CLOSE, NEGLIGIBLE = -2, -1  # what `degree_needed` returns in place of a degree


class Thresholds(NamedTuple):
    near: float  # on the product of two sites' Schwarz factors
    penetration: float  # on the error of taking two cells' Gaussians for points
    expansion: float  # on the terms left out of the interaction of two cells


@inner
def _reach_along(cells: Any, geometry: np.ndarray, cell: int, x: float, y: float, z: float) -> float:
    """How far a cell's sites lie from its centre in a direction, at most."""
    if cells.second_child[cell]:
        return cells.radius[cell]
    reach = 0.0
    for batch in range(cells.batch_start[cell], cells.batch_start[cell + 1]):
        sites = geometry[batch]
        for k in range(BATCH):
            reach = max(reach, x * sites[0, k] + y * sites[1, k] + z * sites[2, k])
    return reach


@inner
def _penetration(targets: np.ndarray, charges: np.ndarray, width: float, gap: float) -> float:
    """The derivatives of erfc(r / sqrt(width)) / r between the strongest, widest and closest sites."""
    exponent, slope, here, there = gap * gap / width, 2 * gap / width, 0.0, 0.0
    if exponent < 1 + max(len(targets), len(charges)):  # the asymptotic series' first term does not rule yet
        return np.inf
    for n in range(len(targets) - 1, -1, -1):
        here = here * slope + targets[n]
    for n in range(len(charges) - 1, -1, -1):
        there = there * slope + charges[n]
    return here * there * np.exp(-exponent) / (exponent * np.sqrt(np.pi * width))


@inner
def _convolve(first: np.ndarray, second: np.ndarray, n: int) -> float:
    total = 0.0
    for k in range(n + 1):
        total += first[np.uint64(k)] * second[np.uint64(n - k)]
    return total


@inner
def degree_needed(
    cells: Any, geometry: np.ndarray, sources: Any, target: int, source: int, limits: Any, terms: np.ndarray
) -> int:
    """The lowest degree at which two cells' expansions are good enough. `terms` is scratch space.

    A derivative of 1 / r of degree n is at most n! / r^(n + 1), so the cells' moments bound each term.
    """
    s, c, top = sources.centre, cells.centre, len(terms) - 1
    if sources.width[source] == 0:
        return NEGLIGIBLE
    x, y, z = s[source, 0] - c[target, 0], s[source, 1] - c[target, 1], s[source, 2] - c[target, 2]
    distance, radii = np.sqrt(x * x + y * y + z * z), cells.radius[target] + sources.radius[source]
    gaussians = cells.peaks[target], sources.peaks[source], cells.width[target] + sources.width[source]
    if radii >= WIDEST_ANGLE * distance or _penetration(*gaussians, distance) > limits.penetration:
        return TOO_CLOSE
    moments = cells.moments[target], sources.moments[source]
    angle, tail, derivative = radii / distance, 0.0, 1.0
    for n in range(top + 1):
        terms[n] = derivative = derivative * (max(n, 1) / distance)
    for n in range(top - 2, top + 1):  # extrapolate from several terms, since symmetry can make one vanish
        tail = max(tail, terms[n] * _convolve(*moments, n)) * angle
    tail /= 1 - angle
    if tail > limits.expansion:
        return TOO_CLOSE
    if _penetration(*gaussians, distance - radii) > limits.penetration:
        x, y, z = x / distance, y / distance, z / distance
        radii = _reach_along(cells, geometry, target, x, y, z) + _reach_along(
            sources, sources.geometry, source, -x, -y, -z
        )
        if _penetration(*gaussians, distance - radii) > limits.penetration:
            return TOO_CLOSE
    for n in range(top, -1, -1):
        tail += terms[n] * _convolve(*moments, n)
        if not tail <= limits.expansion:
            return n
    return NEGLIGIBLE
