"""Weighted sums and dots of leaves that share a key, in one pass over the operands; and plain copies."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from spamm_tdscf.kernels.matrix.accumulation import add_leaves
from spamm_tdscf.kernels.matrix.keys import merge_leaves, sorting_order
from spamm_tdscf.kernels.matrix.leaf_simd import sum_of_leaves, transpose_leaf
from spamm_tdscf.kernels.matrix.leafwise import dot_leaves, sum_leaves, transpose_leaves
from spamm_tdscf.matrix.pool import Stored, address, addresses, fixed_spans, pool_for, room_for, spans
from spamm_tdscf.runtime.threads import for_each


def _merged(operands: Sequence[Stored], weights: np.ndarray, tau: float) -> tuple[np.ndarray, ...]:
    """See `merge_leaves`."""
    keys, norms = np.concatenate([x.keys for x in operands]), np.concatenate([x.norms for x in operands])
    pools = np.array([(address(pool), len(pool), n) for n, x in enumerate(operands) for pool in x.pools])
    return merge_leaves(keys, norms, sorting_order(keys), pools, weights, tau)


def weighted_sum(
    weights: Sequence[float], operands: Sequence[Stored], tau: float, dtype: DTypeLike
) -> Stored:
    """Leaves whose norms cannot add up to tau are never read. The finest term says what is faint."""
    factors, routine = np.array(weights, np.float64), sum_of_leaves()
    sources, owners, keys, runs, bounds = _merged(operands, factors, float(tau))
    faint = min((abs(w) * x.faint for w, x in zip(factors.tolist(), operands) if w), default=math.inf)
    pool = pool_for(bounds, faint, dtype)
    pool.keys[:], terms = keys, (pool.addresses(), pool.norms, runs, sources, owners, factors)
    for_each(lambda at: sum_leaves(routine, *terms, at.start, at.stop), spans(len(runs), len(owners)))
    return pool.close(float(tau), faint)


def copy_leaves(
    targets: np.ndarray, sources: np.ndarray, factor: float = 1.0, add: bool | np.ndarray = False
) -> None:
    """Between addresses, of either precision. With `add`, for all or for each, onto what is there."""
    routine, fresh = sum_of_leaves(), np.full(len(targets), np.logical_not(add))
    for_each(lambda at: add_leaves(routine, targets[at], sources[at], factor, fresh[at]), spans(len(targets)))


def copied(sources: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """The leaves at these addresses, side by side."""
    leaves = room_for(len(sources), dtype)
    copy_leaves(addresses(leaves), sources)
    return leaves


def in_one_pool(stored: Stored) -> Stored:
    if not len(stored.singles):
        return stored
    return Stored(
        stored.keys, copied(stored.addresses(), stored.leaves.dtype), stored.norms, faint=stored.faint
    )


def transposed(leaves: np.ndarray) -> np.ndarray:
    """Each leaf's transpose, in a new pool."""
    out, routine = room_for(len(leaves), leaves.dtype), transpose_leaf(8 * leaves.itemsize)
    pools = address(out), address(leaves)
    for_each(lambda at: transpose_leaves(routine, *pools, at.start, at.stop), spans(len(leaves)))
    return out


def dots(xs: Sequence[Stored], ys: Sequence[Stored] | None) -> np.ndarray:
    """The Frobenius product of each x with each y, or, without `ys`, with each x."""
    operands = [*xs, *(ys or ())]
    sources, owners, _, runs, _ = _merged(operands, np.ones(len(operands)), 0.0)
    tasks = fixed_spans(len(runs), len(owners))
    partials = np.zeros((len(tasks), len(xs), len(ys or xs)))

    def share(n: int) -> None:
        dot_leaves(partials[n], runs[tasks[n]], sources, owners, ys is None)

    for_each(share, range(len(tasks)))
    first, *others = partials
    total = sum(others, first)
    return total + np.triu(total, 1).T if ys is None and len(xs) > 1 else total
