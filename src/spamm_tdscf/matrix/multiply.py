"""The sparse approximate multiply: walk the trees, then run the surviving leaf products on all threads."""

import math
from collections.abc import Callable, Sequence
from contextlib import closing
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from spamm_tdscf.kernels.arrays import LEAF
from spamm_tdscf.kernels.matrix.leaf_products import Routines, Rules, multiply_leaves
from spamm_tdscf.kernels.matrix.leaf_simd import line_norms, sum_of_leaves, sum_of_products, transpose_leaf
from spamm_tdscf.kernels.matrix.leafwise import measure_lines
from spamm_tdscf.kernels.matrix.quadtree import COLUMN, LEVELS, build_tree, descend, morton_codes
from spamm_tdscf.matrix.distribution.halo import Halo, Wish
from spamm_tdscf.matrix.distribution.rows import assembled, own_rows
from spamm_tdscf.matrix.pool import MOST_TASKS, Pool, Stored, address, addresses, leaf_count, spans
from spamm_tdscf.matrix.sums import copy_leaves
from spamm_tdscf.runtime import ledger
from spamm_tdscf.runtime.ranks import Team
from spamm_tdscf.runtime.threads import for_each

PRODUCTS_PER_TASK = 500  # fewer would not pay for waking a thread
WEAK_TERMS = 0.2  # of tau, for the rank-one terms that one leaf product skips; more gains little time
SINGLE_RANGE = 2.5e5  # times tau; smaller leaf products go in float32, and round by less than tau / 2
SMALLEST_SINGLE = 1e-25  # at a lower tau they might underflow
WORTH_COPYING = 6  # products for each leaf, from which copies in float32 pay
SERIAL_PAIRS = 4096  # the walk is shared out once it has this many pairs of nodes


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
        return cls.bare(stored.keys, stored.norms).with_leaves(stored.leaves)

    @classmethod
    def bare(cls, keys: np.ndarray, norms: np.ndarray) -> "Quadtree":
        """Enough for a walk, before the leaves are there."""
        codes = morton_codes(keys)
        children, node_norms = build_tree(codes, codes.argsort(), norms)
        return cls(children, node_norms, np.empty(0), np.empty(0))

    def with_leaves(self, leaves: np.ndarray) -> "Quadtree":
        routine, lines = line_norms(8 * leaves.itemsize), np.empty((len(leaves), 2, LEAF), np.float32)
        for_each(lambda span: measure_lines(routine, lines[span], address(leaves[span])), spans(len(lines)))
        return self._replace(leaves=leaves, lines=lines)


class Factor(NamedTuple):
    """This rank's rows of a matrix."""

    stored: Stored
    tree: Quadtree
    shape: tuple[int, int]


Term = tuple[float, Factor, Factor]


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


class _Plan:
    """The leaf products of weights[0] trees[0] trees[1] + ... in the `wanted` leaf columns, as tasks."""

    def __init__(
        self,
        weights: Sequence[float],
        trees: Sequence[Quadtree],
        wanted: np.ndarray,
        level: int,
        culling: Culling,
        rows: slice,
    ) -> None:
        self.children, norms = (
            np.concatenate([t.children for t in trees]),
            np.concatenate([t.norms for t in trees]),
        )
        self.weights, self.culling = np.array(weights, np.float64), culling
        roots = [end - 1 - LEVELS + level for end in accumulate(len(t.norms) for t in trees)]
        pairs = np.array([(*roots[2 * n : 2 * n + 2], n) for n in range(len(weights))], np.int32)
        top = np.zeros(1, np.int64), np.array([0, len(pairs)]), pairs
        forest = self.children, norms, self.weights, np.concatenate([[0], wanted.cumsum()])
        fronts, self.culled = _walk(top, level, forest, culling, rows)
        self.products = sum(map(_pairs, fronts))
        ledger.count("leaf_products", self.products)
        share = max(PRODUCTS_PER_TASK, self.products // MOST_TASKS)
        self.tasks = [part for front in fronts for part in _split(front, _pairs(front) // share)]
        self.sizes = [len(keys) for keys, _, _ in self.tasks]
        if culling.symmetric:
            self.sizes = [len(k) + int(np.count_nonzero(k >> 32 != k & COLUMN)) for k, _, _ in self.tasks]

    def run(
        self, trees: Sequence[Quadtree], pool: Pool, firsts: Sequence[int], between: Callable[[], None]
    ) -> list[tuple[int, float, float]]:
        """Task n fills the pool from `firsts[n]` on; see `multiply_leaves`."""
        tau, bits, copies = self.culling.tau, 8 * trees[0].leaves.itemsize, self._single_copies(trees)
        pools = np.array([[*map(address, kind)] for kind in ([t.leaves for t in trees], copies) if kind])
        operands = self.children, pools, np.array([t.lines.ctypes.data for t in trees]), self.weights
        routines = Routines(sum_of_products(bits), sum_of_products(32), transpose_leaf(bits), sum_of_leaves())
        rules = Rules(WEAK_TERMS * tau, SINGLE_RANGE * tau if copies else -np.inf, *self.culling[1:])

        def run(n: int) -> tuple[int, float, float]:
            between()
            return multiply_leaves(pool.stretch(firsts[n]), self.tasks[n], operands, routines, rules)

        return for_each(run, range(len(self.tasks)))

    def _single_copies(self, trees: Sequence[Quadtree]) -> list[np.ndarray]:
        """Of each tree's float64 leaves, or none. Far from the diagonal, most products are small."""
        distinct = {id(tree.leaves): tree.leaves for tree in trees}
        if (
            trees[0].leaves.itemsize == 4
            or self.culling.tau < SMALLEST_SINGLE
            or self.products < WORTH_COPYING * sum(map(len, distinct.values()))
        ):
            return []
        copies = {key: Pool(len(leaves), np.float32).leaves(len(leaves)) for key, leaves in distinct.items()}
        for key, leaves in distinct.items():
            copy_leaves(addresses(copies[key]), addresses(leaves))
        return [copies[id(tree.leaves)] for tree in trees]


def multiply(terms: Sequence[Term], culling: Culling, team: Team) -> tuple[Stored, float]:
    """This rank's rows of the sum of weight * left @ right, and on one rank a bound on the norm of its error.

    The factors are of one precision. The columns that need no other rank's leaves go first, while those are
    under way, and then each panel of the halo, as further terms.
    """
    weights, trees = [term[0] for term in terms], [factor.tree for term in terms for factor in term[1:]]
    (height, _), (_, width), dtype = terms[0][1].shape, terms[0][2].shape, terms[0][1].stored.leaves.dtype
    longest = leaf_count(max(size for term in terms for factor in term[1:] for size in factor.shape))
    walk = (longest - 1).bit_length() + 1, culling, own_rows(height)  # from above the roots
    halo, sources = _halo(terms, culling.tau, team)

    def extended(far: Sequence[Quadtree]) -> list[Quadtree]:
        return trees + [tree for (_, left, _), n in zip(terms, sources) for tree in (left.tree, far[n])]

    inner, plans, bare = np.ones(leaf_count(width), bool), [], []
    for outline in map(halo.outline, range(halo.panels)):
        wanted = np.bincount(np.concatenate([keys & COLUMN for keys, _ in outline]), minlength=len(inner)) > 0
        bare.append([Quadtree.bare(*part) for part in outline])
        plans.append(_Plan(weights * 2, extended(bare[-1]), wanted, *walk))
        inner &= ~wanted
    plans.insert(0, _Plan(weights, trees, inner, *walk))
    firsts = [0, *accumulate(size for plan in plans for size in plan.sizes)]
    pool, results = Pool(firsts[-1], dtype), list[tuple[int, float, float]]()
    with closing(halo.deliveries()) as deliveries:
        for plan, far, parts in zip(plans, [[], *bare], deliveries):
            arrived = [tree.with_leaves(part.leaves) for tree, part in zip(far, parts)]
            results += plan.run(
                extended(arrived) if far else trees, pool, firsts[len(results) :], halo.advance
            )
    stored = pool.close(firsts, [result[0] for result in results])
    if team:
        return assembled(team, height, [stored], 1.0, 0.0, dtype) if culling.symmetric else stored, math.inf
    return stored, plans[0].culled + sum(math.sqrt(sum(result[k] for result in results)) for k in (1, 2))


def _halo(terms: Sequence[Term], tau: float, team: Team) -> tuple[Halo, list[int]]:
    """The right factors' leaves that can survive culling here, and which of its matrices each term takes."""
    rights = list({id(right.stored): right for _, _, right in terms if team}.values())
    sources = [n for _, _, right in terms for n, other in enumerate(rights) if other.stored is right.stored]
    reach = [np.zeros(leaf_count(right.shape[0])) for right in rights]
    for (weight, left, _), n in zip(terms, sources):
        np.maximum.at(reach[n], left.stored.keys & COLUMN, abs(weight) * left.stored.norms)
    wishes = [Wish.of_rows(np.divide(tau, x, out=np.full(len(x), np.inf), where=x > 0)) for x in reach]
    return Halo(team, [x.stored for x in rights], [x.shape[0] for x in rights], wishes), sources
