"""The sparse approximate multiply: walk the trees, then run the surviving leaf products on all threads."""

import math
from bisect import bisect
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import cache
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from spamm_tdscf.kernels.arrays import LEAF
from spamm_tdscf.kernels.matrix.keys import COLUMN
from spamm_tdscf.kernels.matrix.leaf_products import multiply_leaves
from spamm_tdscf.kernels.matrix.leaf_simd import line_norms, sum_of_leaves, sum_of_products, transpose_leaf
from spamm_tdscf.kernels.matrix.leafwise import measure_lines
from spamm_tdscf.kernels.matrix.quadtree import COPIES, LEVELS, build_tree, descend, sum_of_roots
from spamm_tdscf.matrix.distribution.halo import Halo, Wish
from spamm_tdscf.matrix.distribution.rows import assembled, own_rows
from spamm_tdscf.matrix.pool import MOST_TASKS, Pool, Stored, address, addresses, leaf_count, room_for, spans
from spamm_tdscf.matrix.sums import copy_leaves
from spamm_tdscf.runtime import ledger
from spamm_tdscf.runtime.ranks import Team
from spamm_tdscf.runtime.threads import cuts, for_each

PRODUCTS_PER_TASK = 500  # fewer would not pay for waking a thread
MOST_PRODUCTS = 30_000  # in a task, which lists them all first
WEAK_TERMS = 0.2  # of tau, for the rank-one terms that one leaf product skips; more gains little time
SINGLE_RANGE = 2.5e5  # times tau; smaller leaf products go in float32, and round by less than tau / 2
SMALLEST_SINGLE = 1e-25  # at a lower tau they might underflow
WORTH_COPYING = 6  # products for each leaf, from which copies in float32 pay
SERIAL_PAIRS = 4096  # the walk is shared out once it has this many pairs of nodes
NOTHING = np.empty(0)


class Quadtree(NamedTuple):
    """Each node's four children and Frobenius norm, over a pool of leaves; see `build_tree`.

    `lines` goes one level further, with the norms of each leaf's columns and rows.
    """

    nodes: np.ndarray
    leaves: np.ndarray
    lines: np.ndarray
    entry: tuple[int, int, int, int]  # its row of a forest

    @classmethod
    def over(cls, stored: Stored) -> "Quadtree":
        return cls.bare(stored.keys, stored.norms).with_leaves(stored.leaves)

    @classmethod
    def bare(cls, keys: np.ndarray, norms: np.ndarray) -> "Quadtree":
        """Enough for a walk, before the leaves are there."""
        nodes, place = build_tree(keys, norms)
        return cls(nodes, NOTHING, NOTHING, (place, 0, 0, 0))

    def with_leaves(self, leaves: np.ndarray) -> "Quadtree":
        routine, lines = line_norms(8 * leaves.itemsize), np.empty((len(leaves), 2, LEAF), np.float32)
        pool = address(leaves)
        for_each(lambda span: measure_lines(routine, lines, pool, span.start, span.stop), spans(len(lines)))
        return Quadtree(self.nodes, leaves, lines, (self.entry[0], lines.ctypes.data, pool, 0))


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


def _split(front: Front, ends: Sequence[int]) -> list[Front]:
    """After about so many pairs. Result nodes are in Morton order, so each part is compact in space."""
    keys, start, pairs = front
    if len(ends) < 3:
        return [front]
    places = start.searchsorted(start[0] + ends).tolist()
    return [(keys[a:b], start[a : b + 1], pairs) for a, b in pairwise(places) if a < b]


@cache
def _top(terms: int, level: int) -> Front:
    pairs = np.array([(level, level, n) for n in range(terms)], np.int32)
    return np.zeros(1, np.int64), np.array([0, terms]), pairs


@cache
def _routines(bits: int) -> tuple[int, int, int, int]:
    return sum_of_products(bits), sum_of_products(32), transpose_leaf(bits), sum_of_leaves()


class _Plan:
    """The leaf products of weights[0] trees[0] trees[1] + ...; `wanted` is as for `descend`."""

    def __init__(
        self,
        weights: Sequence[float],
        trees: Sequence[Quadtree],
        wanted: np.ndarray,
        level: int,
        culling: Culling,
        rows: slice,
    ) -> None:
        self.weights, self.culling, self.culled = np.array(weights, np.float64), culling, np.zeros(LEVELS)
        walk = np.array([t.entry for t in trees]), self.weights, wanted, (*culling, rows.start, rows.stop)
        top, level = descend(_top(len(weights), level), level, *walk, SERIAL_PAIRS, self.culled)

        def finish(front: Front) -> tuple[Front, np.ndarray]:
            lost = np.zeros(LEVELS)
            return descend(front, level, *walk, np.iinfo(np.int64).max, lost)[0], lost

        self.fronts, self.products, self.nodes = [top], len(top[2]), len(top[0])
        if level:
            parts = min(4**level, MOST_TASKS)
            found = for_each(finish, _split(top, [n * self.products // parts for n in range(parts + 1)]))
            self.fronts, self.culled = [x for x, _ in found], sum((lost for _, lost in found), self.culled)
            self.products, self.nodes = sum(map(_pairs, self.fronts)), sum(len(x[0]) for x in self.fronts)
        ledger.count("leaf_products", self.products)
        self.size = self.nodes * (2 if culling.symmetric else 1)

    def run(
        self,
        trees: Sequence[Quadtree],
        pool: Pool,
        losses: np.ndarray,
        first: int = 0,
        between: Callable[[], None] | None = None,
    ) -> None:
        """Fill `size` places of the pool from `first` on; see `multiply_leaves`."""
        (tau, drop, symmetric), forest = self.culling, np.array([t.entry for t in trees])
        if copies := self._single_copies(trees):
            forest[:, COPIES] = [*map(address, copies)]
        rules = WEAK_TERMS * tau, SINGLE_RANGE * tau if copies else -math.inf, drop, symmetric
        out, routines = (pool.address, pool.keys, pool.norms, losses), _routines(8 * trees[0].leaves.itemsize)

        def run(task: tuple[int, Front]) -> None:
            if between:
                between()
            places = task[0], task[0] + self.nodes
            multiply_leaves(out, places, task[1], forest, self.weights, routines, rules)

        tasks = self._tasks()
        for_each(run, zip(accumulate([len(keys) for keys, _, _ in tasks], initial=first), tasks))

    def _tasks(self) -> list[Front]:
        ends = cuts(self.products, PRODUCTS_PER_TASK, MOST_PRODUCTS)
        if len(self.fronts) == 1:
            return _split(self.fronts[0], ends)
        tasks, before = list[Front](), 0
        for front, after in zip(self.fronts, accumulate(map(_pairs, self.fronts))):
            inside = ends[bisect(ends, before + PRODUCTS_PER_TASK) : bisect(ends, after - PRODUCTS_PER_TASK)]
            tasks, before = tasks + _split(front, [end - before for end in (before, *inside, after)]), after
        return tasks

    def _single_copies(self, trees: Sequence[Quadtree]) -> list[np.ndarray]:
        """Of each tree's float64 leaves, or none. Far from the diagonal, most products are small."""
        if trees[0].leaves.itemsize == 4 or self.culling.tau < SMALLEST_SINGLE:
            return []
        distinct = {id(tree.leaves): tree.leaves for tree in trees}
        if self.products < WORTH_COPYING * sum(map(len, distinct.values())):
            return []
        copies = {key: room_for(len(leaves), np.float32) for key, leaves in distinct.items()}
        for key, leaves in distinct.items():
            copy_leaves(addresses(copies[key]), addresses(leaves))
        return [copies[id(tree.leaves)] for tree in trees]


def multiply(
    weights: Sequence[float], factors: Sequence[Factor], culling: Culling, team: Team
) -> tuple[Stored, float]:
    """This rank's rows of weights[0] factors[0] factors[1] + ..., which are of one precision.

    On one rank, a bound on the norm of its error comes with it.
    """
    trees, (height, _), (_, width) = [factor.tree for factor in factors], factors[0].shape, factors[1].shape
    longest = leaf_count(max(height, *[max(factor.shape) for factor in factors[1::2]]))
    walk = (longest - 1).bit_length() + 1, culling, own_rows(height)  # from above the roots
    if team:
        stored = _with_halo(weights, factors, walk, team)
        dtype = stored.leaves.dtype
        return assembled(team, height, [stored], 1.0, 0.0, dtype) if culling.symmetric else stored, math.inf
    plan = _Plan(weights, trees, np.arange(leaf_count(width) + 1), *walk)
    pool, losses = Pool(plan.size, trees[0].leaves.dtype), np.empty(plan.size)
    plan.run(trees, pool, losses)
    return pool.close(culling.drop), sum_of_roots(plan.culled, losses) + math.sqrt(pool.dropped)


def _with_halo(
    weights: Sequence[float], factors: Sequence[Factor], walk: tuple[int, Culling, slice], team: Team
) -> Stored:
    """The columns that need no other rank's leaves go first, while those are under way.

    Then each panel of the halo comes as further terms.
    """
    trees, culling = [factor.tree for factor in factors], walk[1]
    halo, sources = _halo(list(zip(weights, factors[::2], factors[1::2])), culling.tau, team)

    def extended(far: Sequence[Quadtree]) -> list[Quadtree]:
        return trees + [tree for left, n in zip(trees[::2], sources) for tree in (left, far[n])]

    inner, plans, bare = np.ones(leaf_count(factors[1].shape[1]), bool), [], []
    for outline in map(halo.outline, range(halo.panels)):
        wanted = np.bincount(np.concatenate([keys & COLUMN for keys, _ in outline]), minlength=len(inner)) > 0
        bare.append([Quadtree.bare(*part) for part in outline])
        plans.append(_Plan([*weights] * 2, extended(bare[-1]), np.append(0, wanted.cumsum()), *walk))
        inner &= ~wanted
    plans.insert(0, _Plan(weights, trees, np.append(0, inner.cumsum()), *walk))
    firsts = [0, *accumulate(plan.size for plan in plans)]
    pool, losses = Pool(firsts[-1], trees[0].leaves.dtype), np.empty(firsts[-1])
    with closing(halo.deliveries()) as deliveries:
        for plan, first, far, parts in zip(plans, firsts, [[], *bare], deliveries):
            arrived = [tree.with_leaves(part.leaves) for tree, part in zip(far, parts)]
            plan.run(extended(arrived) if far else trees, pool, losses, first, halo.advance)
    return pool.close(culling.drop)


def _halo(terms: Sequence[Term], tau: float, team: Team) -> tuple[Halo, list[int]]:
    """The right factors' leaves that can survive culling here, and which of its matrices each term takes."""
    rights = list({id(right.stored): right for _, _, right in terms}.values())
    sources = [n for _, _, right in terms for n, other in enumerate(rights) if other.stored is right.stored]
    reach = [np.zeros(leaf_count(right.shape[0])) for right in rights]
    for (weight, left, _), n in zip(terms, sources):
        np.maximum.at(reach[n], left.stored.keys & COLUMN, abs(weight) * left.stored.norms)
    wishes = [Wish.of_rows(np.divide(tau, x, out=np.full(len(x), np.inf), where=x > 0)) for x in reach]
    return Halo(team, [x.stored for x in rights], [x.shape[0] for x in rights], wishes), sources
