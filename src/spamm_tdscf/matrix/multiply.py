"""The sparse approximate multiply: walk the trees, then run the surviving leaf products on all threads."""

import math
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
from spamm_tdscf.kernels.matrix.quadtree import LEVELS, SINGLES, build_tree, descend, sum_of_roots
from spamm_tdscf.matrix.distribution.halo import Halo, Wish
from spamm_tdscf.matrix.distribution.rows import assembled, own_rows
from spamm_tdscf.matrix.pool import (
    MOST_TASKS,
    SINGLE_RANGE,
    MixedPool,
    Pool,
    Stored,
    address,
    addresses,
    fits_single,
    leaf_count,
    pool_for,
    spans,
)
from spamm_tdscf.matrix.sums import copied
from spamm_tdscf.runtime import ledger
from spamm_tdscf.runtime.ranks import Team
from spamm_tdscf.runtime.threads import cuts, for_each

PRODUCTS_PER_TASK = 500  # fewer would not pay for waking a thread
MOST_PRODUCTS = 30_000  # in a task, which lists them all first
MOST_KEPT = 100_000  # products; a longer list is made again when it runs, or all would outweigh the factors
WEAK_TERMS = 0.2  # of tau, for the rank-one terms that one leaf product skips; more gains little time
SINGLE_ROUNDING = 2e-6  # bounds float32's error in a leaf product, over the summed norms of its terms
WORTH_COPYING = 6  # products for each leaf, from which copies in float32 pay
SERIAL_PAIRS = 4096  # the walk is shared out once it has this many pairs of nodes
NOTHING = np.empty(0)


class Quadtree(NamedTuple):
    """Each node's four children and Frobenius norm, over the `leaves`' addresses; see `build_tree`.

    `lines` goes one level further, with the norms of each leaf's columns and rows.
    """

    nodes: np.ndarray
    leaves: np.ndarray
    lines: np.ndarray
    entry: tuple[int, int, int, int]  # its row of a forest
    doubles: int = 0  # so many of the first leaves are in float64

    @classmethod
    def over(cls, stored: Stored) -> "Quadtree":
        return cls.bare(stored.keys, stored.norms).with_leaves(stored)

    @classmethod
    def bare(cls, keys: np.ndarray, norms: np.ndarray) -> "Quadtree":
        """Enough for a walk, before the leaves are there."""
        nodes, place = build_tree(keys, norms)
        return cls(nodes, NOTHING, NOTHING, (place, 0, 0, 0))

    def with_leaves(self, stored: Stored) -> "Quadtree":
        """Whoever holds the tree must keep those alive."""
        leaves, lines = stored.addresses(), np.empty((len(stored.keys), 2, LEAF), np.float32)
        for pool, first in zip(stored.pools, (0, len(stored.leaves))):
            _measure(lines[first:], pool)
        entry = self.entry[0], lines.ctypes.data, (table := leaves.ctypes.data), table
        return Quadtree(self.nodes, leaves, lines, entry, len(stored.leaves) * (stored.leaves.itemsize == 8))


def _measure(lines: np.ndarray, leaves: np.ndarray) -> None:
    routine, pool = line_norms(8 * leaves.itemsize), address(leaves)
    for_each(lambda span: measure_lines(routine, lines, pool, span.start, span.stop), spans(len(leaves)))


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
    dtype: np.dtype

    @property
    def faint(self) -> float:
        """A product in float32 is rough work, whose threshold says nothing of the sums that it goes into."""
        return SINGLE_RANGE * self.tau if self.dtype.itemsize == 8 else math.inf


Front = tuple[np.ndarray, ...]  # as for `descend`


class _Part(NamedTuple):
    """Of a result: where its walk begins, where that ends if that is kept, and what it finds."""

    top: Front
    leaves: Front | None
    products: int
    largest: np.ndarray
    culled: np.ndarray


def _split(front: Front, ends: Sequence[int]) -> list[Front]:
    """After about so many pairs. Result nodes are in Morton order, so each part is compact in space."""
    keys, start, pairs, largest = front
    if len(ends) < 3:
        return [front]
    places = start.searchsorted(start[0] + ends).tolist()
    return [(keys[a:b], start[a : b + 1], pairs, largest[a:b]) for a, b in pairwise(places) if a < b]


@cache
def _top(terms: int, level: int) -> Front:
    pairs = np.array([(level, level, n) for n in range(terms)], np.int32)
    return np.zeros(1, np.int64), np.array([0, terms]), pairs, np.zeros(1)


@cache
def _routines() -> tuple[int, int, int, int, int]:
    return sum_of_products(64), sum_of_products(32), transpose_leaf(64), transpose_leaf(32), sum_of_leaves()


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
        walk = np.array([t.entry for t in trees]), self.weights, wanted, (*culling[:3], rows.start, rows.stop)
        top, level = descend(_top(len(weights), level), level, *walk, SERIAL_PAIRS, self.culled)

        self._to_leaves = lambda front, lost: descend(front, level, *walk, np.iinfo(np.int64).max, lost)[0]

        def survey(front: Front) -> _Part:
            _, _, pairs, largest = end = self._to_leaves(front, lost := np.zeros(LEVELS))
            return _Part(front, end if len(pairs) < MOST_KEPT else None, len(pairs), largest.copy(), lost)

        self._parts = [_Part(top, top, len(top[2]), top[3], np.zeros(LEVELS))]
        if level:
            count = min(4**level, MOST_TASKS)
            self._parts = for_each(survey, _split(top, [n * len(top[2]) // count for n in range(count + 1)]))
        self.culled = sum((part.culled for part in self._parts), self.culled)
        self.products = sum(part.products for part in self._parts)
        ledger.count("leaf_products", self.products)
        # Far from the diagonal, most products are small. They need copies of the factors in float32.
        doubles = sum({id(tree): tree.doubles for tree in trees}.values())
        self._is_mixed = fits_single(culling.faint) and self.products >= WORTH_COPYING * doubles
        # For each place of the result, its largest product.
        self.sizes = np.concatenate([part.largest for part in self._parts] * (2 if culling.symmetric else 1))
        if not self._is_mixed:
            self.sizes.fill(np.inf)

    def run(
        self,
        trees: Sequence[Quadtree],
        pool: Pool | MixedPool,
        losses: np.ndarray,
        first: int = 0,
        between: Callable[[], None] | None = None,
    ) -> None:
        """Fill its places of the pool, from `first` on; see `multiply_leaves`."""
        (tau, drop, symmetric, _), forest = self.culling, np.array([t.entry for t in trees])
        singles = -math.inf, 0.0
        if self._is_mixed:
            copies = {key: _in_single(tree) for key, tree in {id(tree): tree for tree in trees}.items()}
            forest[:, SINGLES] = [copies[id(tree)][0].ctypes.data for tree in trees]
            singles = self.culling.faint, SINGLE_ROUNDING
        rules, routines = (WEAK_TERMS * tau, *singles, drop, symmetric), _routines()
        out = pool.addresses(), pool.keys, pool.norms, losses

        nodes = len(self.sizes) // (2 if symmetric else 1)

        def run(task: tuple[int, Front]) -> None:
            if between:
                between()
            multiply_leaves(out, (task[0], task[0] + nodes), task[1], forest, self.weights, routines, rules)

        def run_part(job: tuple[int, _Part]) -> None:
            place, part = job
            front = part.leaves or self._to_leaves(part.top, np.zeros(LEVELS))
            tasks = _split(front, cuts(part.products, PRODUCTS_PER_TASK, MOST_PRODUCTS))
            for_each(run, zip(accumulate([len(task[0]) for task in tasks], initial=place), tasks))

        places = accumulate([len(part.largest) for part in self._parts], initial=first)
        for_each(run_part, zip(places, self._parts))


def _in_single(tree: Quadtree) -> tuple[np.ndarray, np.ndarray]:
    """The addresses of its leaves in float32, and the copies among them."""
    copies = copied(tree.leaves[: tree.doubles], np.float32)
    return np.concatenate([addresses(copies), tree.leaves[tree.doubles :]]), copies


def multiply(
    weights: Sequence[float], factors: Sequence[Factor], culling: Culling, team: Team
) -> tuple[Stored, float]:
    """This rank's rows of weights[0] factors[0] factors[1] + ..., in the precision of the `culling`.

    On one rank, a bound on the norm of its error comes with it.
    """
    trees, (height, _), (_, width) = [factor.tree for factor in factors], factors[0].shape, factors[1].shape
    longest = leaf_count(max(height, *[max(factor.shape) for factor in factors[1::2]]))
    walk = (longest - 1).bit_length() + 1, culling, own_rows(height)  # from above the roots
    if team:
        stored = _with_halo(weights, factors, walk, team)
        if culling.symmetric:
            stored = assembled(team, height, [stored], 1.0, 0.0, culling.dtype)
        return stored, math.inf
    plan = _Plan(weights, trees, np.arange(leaf_count(width) + 1), *walk)
    pool, losses = pool_for(plan.sizes, culling.faint, culling.dtype), np.empty(len(plan.sizes))
    plan.run(trees, pool, losses)
    stored = pool.close(culling.drop, culling.faint)
    return stored, sum_of_roots(plan.culled, losses) + math.sqrt(pool.dropped)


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
    firsts = [0, *accumulate(len(plan.sizes) for plan in plans)]
    pool = pool_for(np.concatenate([plan.sizes for plan in plans]), culling.faint, culling.dtype)
    losses = np.empty(firsts[-1])
    with closing(halo.deliveries()) as deliveries:
        for plan, first, far, parts in zip(plans, firsts, [[], *bare], deliveries):
            arrived = [tree.with_leaves(part) for tree, part in zip(far, parts)]
            plan.run(extended(arrived) if far else trees, pool, losses, first, halo.advance)
    return pool.close(culling.drop, culling.faint)


def _halo(terms: Sequence[Term], tau: float, team: Team) -> tuple[Halo, list[int]]:
    """The right factors' leaves that can survive culling here, and which of its matrices each term takes."""
    rights = list({id(right.stored): right for _, _, right in terms}.values())
    sources = [n for _, _, right in terms for n, other in enumerate(rights) if other.stored is right.stored]
    reach = [np.zeros(leaf_count(right.shape[0])) for right in rights]
    for (weight, left, _), n in zip(terms, sources):
        np.maximum.at(reach[n], left.stored.keys & COLUMN, abs(weight) * left.stored.norms)
    wishes = [Wish.of_rows(np.divide(tau, x, out=np.full(len(x), np.inf), where=x > 0)) for x in reach]
    return Halo(team, [x.stored for x in rights], [x.shape[0] for x in rights], wishes), sources
