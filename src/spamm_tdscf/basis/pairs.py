"""The shell pairs that overlap, as Hermite Gaussians."""

from collections.abc import Iterable
from functools import cache, partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from spamm_tdscf.basis.order import neighbours
from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.kernels.integrals.pair_records import fill_records, overlapping_shells
from spamm_tdscf.kernels.integrals.shapes import HEADER, Shape, expansion, hermites
from spamm_tdscf.runtime import ranks
from spamm_tdscf.runtime.ledger import count
from spamm_tdscf.runtime.threads import for_each

CHUNK = 2048  # pairs in one task


class PairClass(NamedTuple):
    """All pairs (a, b) of two shapes, each once, with the smaller shape first.

    A record is one primitive pair: a bound, its exponent p, its centre relative to shell a's,
    and the coefficients E of `expansion(*shapes).terms`. E is halved where a is b, and scaled so that
    (ab|cd) = sum of E_t E_s (-1)^|s| R_(t+s)(P - Q) / sqrt(p + q).

    The bound is the sum of its Schwarz factor and those of the pair's weaker primitives. In a deep
    contraction their integrals add up, so one primitive's factor would not bound what screening leaves out.
    """

    shapes: tuple[Shape, Shape]
    shells: np.ndarray  # (pair, 2)
    start: np.ndarray  # pair k has records[start[k]:start[k + 1]], by falling Schwarz factor
    records: np.ndarray

    @property
    def bound(self) -> np.ndarray:
        return self.records[self.start[:-1], 0]


class ShellPairs(list[PairClass]):
    """Classes of rising size, with the pairs above `cutoff` whose first shell is on one of the `atoms`."""

    def __init__(self, classes: Iterable[PairClass], cutoff: float, atoms: np.ndarray) -> None:
        super().__init__(sorted(classes, key=lambda c: c.shapes[0].size * c.shapes[1].size))
        self.cutoff, self.atoms = cutoff, atoms

    @property
    def shells(self) -> np.ndarray:
        return np.concatenate([np.empty((0, 2), np.int64), *(c.shells for c in self)])

    def weighted(self, weights: np.ndarray, least: float) -> "ShellPairs":
        """The primitive pairs whose bound, times the larger weight of their two shells, reaches `least`."""
        classes = []
        for shapes, shells, start, records in self:
            kept = records[:, 0] * weights[shells].max(1).repeat(np.diff(start)) >= least
            if (used := (counts := np.add.reduceat(kept, start[:-1], dtype=np.int64)) > 0).any():
                classes.append(
                    PairClass(shapes, shells[used], np.append(0, counts[used].cumsum()), records[kept])
                )
        return ShellPairs(classes, self.cutoff, np.zeros_like(self.atoms))  # none is whole


def own_atoms(basis: Basis, costs: np.ndarray | None = None) -> np.ndarray:
    """Marks this rank's run of atoms: by their `costs`, or else those of its rows of a matrix."""
    team, atoms = ranks.current(), np.zeros(len(basis.coordinates), bool)
    ends = (
        basis.atom_start[:-1].searchsorted(team.shares * basis.size)
        if costs is None
        else team.cut("atoms", costs)
    )
    atoms[team.mine(np.append(ends[:-1], len(atoms)))] = True
    return atoms


def near_shells(basis: Basis, cutoff: float, atoms: np.ndarray) -> np.ndarray:
    """Rows (a, b, primitive pairs) for the shell pairs whose product may exceed `cutoff`, each once.

    Shell a is on one of the marked `atoms`.
    """
    decay = np.array([[_decay(a, b, cutoff) for b in basis.shapes] for a in basis.shapes])
    atom_pairs = neighbours(basis.coordinates, np.sqrt(2 * decay.max() / basis.shells.exponents.min()), atoms)
    first_shell = np.searchsorted(basis.shells.atom, np.arange(len(basis.coordinates) + 1))
    search = partial(overlapping_shells, basis.shells, first_shell, atom_pairs, decay)
    found = np.empty((search(np.empty((0, 3), np.int64)), 3), np.int64)
    search(found)
    return found[atoms[basis.shells.atom[found[:, 0]]]]


def shell_pairs(basis: Basis, cutoff: float, atoms: np.ndarray | None = None) -> ShellPairs:
    """The primitive pairs with a Schwarz factor above `cutoff`; by default this rank's share of them."""
    atoms = _balanced_atoms(basis, cutoff) if atoms is None else atoms
    near = near_shells(basis, cutoff, atoms)
    shapes, classes = basis.shells.shape[near[:, :2]], []
    for i, j in combinations_with_replacement(range(len(basis.shapes)), 2):
        members = near[(shapes[:, 0] == i) & (shapes[:, 1] == j)]
        if len(members):
            classes.append(_pair_class(basis, (basis.shapes[i], basis.shapes[j]), members, cutoff))
    count("shell_pairs", sum(len(c.shells) for c in classes))
    return ShellPairs((c for c in classes if len(c.shells)), cutoff, atoms)


def _balanced_atoms(basis: Basis, cutoff: float) -> np.ndarray:
    """The ranks count the primitive pairs of some atoms each, and then share those out evenly."""
    atoms = own_atoms(basis)
    if not (team := ranks.current()):
        return atoms
    first, _, primitives = near_shells(basis, cutoff, atoms).T
    return own_atoms(
        basis, team.sum(np.bincount(basis.shells.atom[first], primitives, len(atoms)).astype(float))
    )


def _decay(a: Shape, b: Shape, cutoff: float) -> float:
    """A product with a Gaussian prefactor below exp(-decay) is negligible, polynomial factors included."""
    return max(-np.log(cutoff), 0.0) + 2 + 1.5 * (a.top + b.top)


def _pair_class(basis: Basis, shapes: tuple[Shape, Shape], members: np.ndarray, cutoff: float) -> PairClass:
    recipe, decay = expansion(*shapes), _decay(*shapes, cutoff)
    repulsion, orders = _self_repulsion(recipe.order)

    def expand(first: int) -> tuple[np.ndarray, np.ndarray]:
        pairs = members[first : first + CHUNK]
        table = np.zeros((3, shapes[0].top + 1, shapes[1].top + 1, recipe.order + 1))
        records = np.empty((pairs[:, 2].sum() + 1, HEADER + len(recipe.terms)))
        counts = np.empty(len(pairs), np.int64)
        used = fill_records(
            basis.shells, pairs, recipe, table, repulsion, orders, decay, cutoff, records, counts
        )
        return records[:used], counts

    records, counts = map(np.concatenate, zip(*for_each(expand, range(0, len(members), CHUNK))))
    start = np.concatenate([[0], np.cumsum(counts[counts > 0])])
    return PairClass(shapes, np.ascontiguousarray(members[counts > 0, :2]), start, records)


@cache
def _self_repulsion(order: int) -> tuple[np.ndarray, np.ndarray]:
    """(t|s) of two Hermite Gaussians of unit exponent on one centre, and the total order of each."""
    t = np.array(hermites(order))
    both = t[:, None] + t
    odd = np.array([np.prod(np.arange(k - 1, 0, -2.0)) * (k % 2 == 0) for k in range(2 * order + 1)])
    n = both.sum(-1) // 2
    return odd[both].prod(-1) * (-1.0) ** (n + t.sum(-1)) / (2 * n + 1), t.sum(-1)
