"""The spatial order of atoms, and which atoms are neighbours."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from spamm_tdscf.kernels.ordering import project_on_long_axes
from spamm_tdscf.matrix.layout import halving_points


class Bisection(NamedTuple):
    order: np.ndarray  # the original index of each point
    levels: list[np.ndarray]  # for each depth, where its runs start in that order, and the end


def bisect(points: np.ndarray, functions: np.ndarray) -> Bisection:
    """Halve the points along their long axis, again and again, a whole level at a time.

    Cuts fall near the matrices' own, counted in `functions`, so that leaves are compact.
    """
    order, starts = np.arange(len(points)), np.array([0, len(points)])
    axes, levels = np.array([[1.0, 0.0, 0.0]]), [starts]
    while (sizes := np.diff(starts)).max() > 1:
        along = project_on_long_axes(points[order], starts, axes)
        order = order[np.lexsort((along, np.repeat(np.arange(len(sizes)), sizes)))]
        before = np.concatenate([[0], np.cumsum(functions[order])])
        middle = halving_points(before[starts[:-1]], before[starts[1:]])
        cuts = np.searchsorted((before[:-1] + before[1:]) / 2, middle)
        cuts = np.clip(cuts, starts[:-1] + 1, starts[1:] - 1)[sizes > 1]
        axes, starts = np.repeat(axes, 1 + (sizes > 1), axis=0), np.sort(np.concatenate([starts, cuts]))
        levels.append(starts)
    return Bisection(order, levels)


def principal_axes(points: np.ndarray) -> np.ndarray:
    """As rows, the longest first, each with its largest component positive."""
    centred = points - points.mean(0)
    axes = np.linalg.eigh(centred.T @ centred)[1].T[::-1]
    return axes * np.sign(axes[range(3), abs(axes).argmax(1)])[:, None]


def neighbours(points: np.ndarray, reach: float, chosen: np.ndarray | None = None) -> np.ndarray:
    """All pairs (i, j) with i <= j that lie within `reach`, sorted; or only those with a `chosen` point."""
    if chosen is None or chosen.all():
        own = np.repeat(np.arange(len(points)), 2).reshape(-1, 2)
        pairs = np.concatenate([own, KDTree(points).query_pairs(reach, output_type="ndarray")])
    else:
        found = KDTree(points[chosen]).sparse_distance_matrix(KDTree(points), reach, output_type="ndarray")
        i, j = np.flatnonzero(chosen)[found["i"]], found["j"]
        pairs = np.sort(np.column_stack([i, j])[(i <= j) | ~chosen[j]], axis=1)
    return pairs[np.lexsort(pairs.T[::-1])]
