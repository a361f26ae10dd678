"""Weighted sums and dots of leaves that share a key, in one pass over the operands; and plain copies."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from spamm_tdscf.kernels.matrix.accumulation import add_leaves
from spamm_tdscf.kernels.matrix.leaf_simd import sum_of_leaves, transpose_leaf
from spamm_tdscf.kernels.matrix.leafwise import dot_leaves, group_leaves, sum_leaves, transpose_leaves
from spamm_tdscf.matrix.pool import Pool, Stored, address, addresses, spans
from spamm_tdscf.runtime.threads import for_each


class _Merged(NamedTuple):
    """The leaves of several operands, sorted by key and then by operand."""

    keys: np.ndarray
    addresses: np.ndarray
    norms: np.ndarray
    owners: np.ndarray


def _merged(operands: Sequence[Stored]) -> _Merged:
    keys = np.concatenate([x.keys for x in operands])
    order = keys.argsort(kind="stable")
    places = np.concatenate([addresses(x.leaves) for x in operands])
    norms = np.concatenate([x.norms for x in operands])
    owners = np.arange(len(operands)).repeat([len(x.keys) for x in operands])
    return _Merged(keys[order], places[order], norms[order], owners[order])


def weighted_sum(
    weights: Sequence[float], operands: Sequence[Stored], tau: float, dtype: DTypeLike
) -> Stored:
    """Leaves whose norms cannot add up to tau are never read."""
    merged = _merged(operands)
    factors = np.array(weights, np.float64)[merged.owners]
    runs = group_leaves(merged.keys, np.abs(factors) * merged.norms, float(tau))
    pool, tasks = Pool(len(runs), dtype), spans(len(runs), len(factors))
    terms = merged.keys, merged.addresses, factors
    routine = sum_of_leaves()
    counts = for_each(
        lambda span: sum_leaves(routine, *pool.stretch(span.start), runs[span], terms, float(tau)), tasks
    )
    return pool.close([span.start for span in tasks], counts)


def copy_leaves(targets: np.ndarray, sources: np.ndarray, factor: float = 1.0, add: bool = False) -> None:
    """Between addresses, of either precision. With `add`, onto what is there."""
    routine, fresh = sum_of_leaves(), np.full(len(targets), not add)
    for_each(lambda at: add_leaves(routine, targets[at], sources[at], factor, fresh[at]), spans(len(targets)))


def transposed(leaves: np.ndarray) -> np.ndarray:
    """Each leaf's transpose, in a new pool."""
    out, routine = Pool(len(leaves), leaves.dtype).leaves(len(leaves)), transpose_leaf(8 * leaves.itemsize)
    for_each(
        lambda at: transpose_leaves(routine, address(out[at]), address(leaves[at]), at.stop - at.start),
        spans(len(leaves)),
    )
    return out


def dots(xs: Sequence[Stored], ys: Sequence[Stored] | None) -> np.ndarray:
    """The Frobenius product of each x with each y, or, without `ys`, with each x."""
    merged = _merged([*xs, *(ys or ())])
    runs = group_leaves(merged.keys, merged.norms, 0.0)
    tasks = spans(len(runs), len(merged.keys))
    partials = np.zeros((len(tasks), len(xs), len(ys or xs)))

    def share(n: int) -> None:
        dot_leaves(partials[n], runs[tasks[n]], merged.addresses, merged.owners, ys is None)

    for_each(share, range(len(tasks)))
    first, *others = partials
    total = sum(others, first)
    return total + np.triu(total, 1).T if ys is None and len(xs) > 1 else total
