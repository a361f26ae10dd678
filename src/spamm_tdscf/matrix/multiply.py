"""The sparse approximate multiply: walk the trees, then run the surviving leaf products on all threads."""

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from spamm_tdscf.kernels.arrays import LEAF
from spamm_tdscf.kernels.matrix.leaf_simd import line_norms, sum_of_products, transpose_leaf
from spamm_tdscf.kernels.matrix.leafwise import measure_lines
from spamm_tdscf.kernels.matrix.quadtree import (
    COLUMN,
    LEVELS,
    build_tree,
    descend,
    morton_codes,
    multiply_leaves,
)
from spamm_tdscf.matrix.pool import MOST_TASKS, Pool, Stored, address, spans
from spamm_tdscf.runtime import ledger, ranks
from spamm_tdscf.runtime.threads import for_each

PRODUCTS_PER_TASK = 240  # fewer would not pay for waking a thread
WEAK_TERMS = 0.2  # of tau, for the rank-one terms that one leaf product skips; more gains little time
SERIAL_PAIRS = 4096  # the walk is shared out once it has this many pairs of nodes
# Ranks share a product only if it has this many leaf products in all, and for each leaf that must be sent.
SHARED_PRODUCTS, SHARED_PER_LEAF = 1500, 3


class Quadtree(NamedTuple):
    """Each node's four children and Frobenius norm, over a pool of leaves; see `build_tree`.

    `lines` goes one level further, with the norms of each leaf's columns and rows.
    """

    children: np.ndarray
    norms: np.ndarray
    leaves: np.ndarray
    lines: np.ndarray

    @classmethod
    def over(cls, stored: Stored) -> "Quadtree":
        codes = morton_codes(stored.keys)
        children, norms = build_tree(codes, codes.argsort(), stored.norms)
        leaves, routine = stored.leaves, line_norms(8 * stored.leaves.itemsize)
        lines = np.empty((len(leaves), 2, LEAF), np.float32)
        for_each(lambda span: measure_lines(routine, lines[span], address(leaves[span])), spans(len(lines)))
        return cls(children, norms, leaves, lines)


class Culling(NamedTuple):
    tau: float
    drop: float
    symmetric: bool


Front = tuple[np.ndarray, np.ndarray, np.ndarray]  # result keys, where their pairs start, the pairs


def _pairs(front: Front) -> int:
    return int(front[1][-1] - front[1][0])


def _split(front: Front, parts: int) -> list[Front]:
    """Stretches of about equal cost. Result nodes are in Morton order, so each is compact in space."""
    keys, start, pairs = front
    if parts < 2:
        return [front]
    cuts = start.searchsorted(start[0] + np.arange(parts + 1) * _pairs(front) // parts).tolist()
    return [(keys[a:b], start[a : b + 1], pairs) for a, b in pairwise(cuts) if a < b]


def _walk(top: Front, level: int, forest: tuple, culling: Culling, rows: slice) -> tuple[list[Front], float]:
    """The pairs of leaves to multiply, and a bound on the norm of all that was culled."""
    skipped, rules = np.zeros(LEVELS), (*culling, rows.start, rows.stop)
    top, level = descend(top, level, forest, rules, SERIAL_PAIRS, skipped)

    def finish(front: Front) -> tuple[Front, np.ndarray]:
        lost = np.zeros(LEVELS)
        return descend(front, level, forest, rules, np.iinfo(np.int64).max, lost)[0], lost

    fronts = [top]
    if level:
        results = for_each(finish, _split(top, min(4**level, MOST_TASKS)))
        fronts, skipped = [front for front, _ in results], sum((lost for _, lost in results), skipped)
    return fronts, float(np.sqrt(skipped).sum())


def multiply(
    weights: Sequence[float], trees: Sequence[Quadtree], depth: int, culling: Culling, rows: slice | None
) -> tuple[Stored, float]:
    """The weighted sum of trees[0] trees[1], trees[2] trees[3], ..., and a bound on the norm of its error.

    The trees are of one precision, none is empty, and none is more than 2 ** depth leaves across.
    """
    children, norms = np.concatenate([t.children for t in trees]), np.concatenate([t.norms for t in trees])
    factors, pools = np.array(weights, np.float64), np.array([address(t.leaves) for t in trees])
    level = depth + 1  # from above the roots, so that they too are tested
    roots = [end - 1 - LEVELS + level for end in accumulate(len(t.norms) for t in trees)]
    pairs = np.array([(*roots[2 * n : 2 * n + 2], n) for n in range(len(weights))], np.int32)
    top = np.zeros(1, np.int64), np.array([0, len(pairs)]), pairs
    fronts, culled = _walk(top, level, (children, norms, factors), culling, rows or slice(0, 1 << depth))

    total = sum(map(_pairs, fronts))
    team = ranks.ALONE if rows else _team_for(fronts, total, culling.symmetric)
    share = max(PRODUCTS_PER_TASK, total // (MOST_TASKS * -(-team.size // 4)))
    tasks = [part for front in fronts for part in _split(front, _pairs(front) // share)]
    sizes = [len(keys) for keys, _, _ in tasks]
    if culling.symmetric:
        sizes = [len(k) + int(np.count_nonzero(k >> 32 != k & COLUMN)) for k, _, _ in tasks]
    firsts = [0, *accumulate(sizes)]
    pool, bits = Pool(firsts[-1], trees[0].leaves.dtype), 8 * trees[0].leaves.itemsize
    operands = children, pools, np.array([t.lines.ctypes.data for t in trees]), factors
    routines, rules = (sum_of_products(bits), transpose_leaf(bits)), (WEAK_TERMS * culling.tau, *culling[1:])

    def run(n: int) -> tuple[int, float, float]:
        return multiply_leaves(pool.stretch(firsts[n]), tasks[n], operands, routines, rules)

    mine = team.mine(team.cut("products", list(map(_pairs, tasks)))) if team else slice(len(tasks))
    ledger.count("leaf_products", sum(map(_pairs, tasks[mine])) if team else total)
    results = for_each(run, range(len(tasks))[mine])
    counts, (dropped, skipped) = [r[0] for r in results], (sum(r[k] for r in results) for k in (1, 2))
    if team:
        firsts, counts = [0], [pool.gather(team, firsts[mine], counts)]
        dropped, skipped = 2 * team.collect(dropped + skipped).sum(), 0  # a bound too, in one exchange
    return pool.close(firsts, counts), culled + math.sqrt(dropped) + math.sqrt(skipped)


def _team_for(fronts: list[Front], total: int, symmetric: bool) -> ranks.Team:
    if not (team := ranks.current()):
        return team
    leaves = sum(len(keys) for keys, _, _ in fronts) * (1 + symmetric)
    return team if total >= max(SHARED_PRODUCTS, SHARED_PER_LEAF * leaves) else ranks.ALONE
