"""Coulomb matrices, nuclear attraction and nuclear repulsion by a tree code.

The density is contracted into Hermite Gaussians, the tree gives the potential at each of them, and that is
expanded over the shell pairs again.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise

import numpy as np
from scipy.spatial import KDTree

from spamm_tdscf.basis.pairs import CHUNK, ShellPairs
from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.errors import InputError
from spamm_tdscf.fock.coulomb.charge_tree import ChargeTree, Sites
from spamm_tdscf.fock.coulomb.points import Points
from spamm_tdscf.kernels.coulomb.sites import Products, add_charges, put_potentials, raise_strengths
from spamm_tdscf.kernels.integrals.shapes import expansion
from spamm_tdscf.matrix import SpammMatrix
from spamm_tdscf.matrix.access.pattern import Pattern
from spamm_tdscf.runtime import ledger, ranks
from spamm_tdscf.runtime.side_by_side import side_by_side
from spamm_tdscf.runtime.threads import cuts, for_each, thread_count

MAX_DENSITIES = 8  # in one pass, which bounds the memory
TASK_PAIRS = 3000  # fewer would not pay for waking a thread
POINT = 1e-24  # the width of a nucleus: a point to rounding, even for the tightest basis functions
SAME_PLACE = 2.0**-42  # in bohr; primitive pairs that are closer, with one exponent, share a site


class Coulomb:
    """J[D]_ab = (ab|cd) D_cd over the shell `pairs`. No element is in error by more than about 10 tau."""

    @ledger.activity("coulomb")
    def __init__(self, basis: Basis, pairs: ShellPairs, sensitivity: np.ndarray | None = None) -> None:
        """J_ab is screened at the threshold over the `sensitivity` of both shells."""
        if not ranks.current().collect(len(pairs)).any():
            raise InputError("tau_pair is so large that no product of basis functions is left")
        self.basis, self._pairs = basis, pairs
        self._sensitivity = np.ones(len(basis.shells.atom)) if sensitivity is None else sensitivity
        self._pattern = Pattern.of_blocks(basis.shells.start, pairs.shells)
        self._trees: dict[float, tuple[ChargeTree, list[Products], np.ndarray]] = {}
        self._tree(0.0)
        self._by_owner = _by_owner(basis, pairs)

    @ledger.activity("coulomb")
    def __call__(
        self, densities: Sequence[SpammMatrix], tau: float, nuclei: bool = False, omega: float | None = None
    ) -> list[SpammMatrix]:
        """J of each density, of which only the symmetric part counts, plus the attraction of the `nuclei`.

        As in PySCF, a positive `omega` makes the electrons' operator erf(omega r) / r, and a negative one
        erfc(-omega r) / r.
        """
        if not tau >= 0:
            raise InputError(f"the Coulomb threshold must be zero or positive, not {tau!r}")
        for density in densities:
            if density.shape != (self.basis.size,) * 2:
                raise InputError(f"a density has the shape {density.shape}, for {self.basis.size} functions")
        if omega and omega < 0:
            return [
                j - far for j, far in zip(self(densities, tau, nuclei), self(densities, tau, omega=-omega))
            ]
        if omega and nuclei:
            attraction = self.nuclear_attraction(tau)
            return [j + attraction for j in self(densities, tau, omega=omega)]
        return list(self.fields(densities, tau, nuclei, omega or 0.0))

    def fields(
        self,
        densities: Sequence[SpammMatrix],
        tau: float,
        nuclei: bool,
        omega: float = 0.0,
        factor: float = 1.0,
    ) -> Iterator[SpammMatrix]:
        """Those of `factor` times each density, made as they are asked for."""
        for first in range(0, len(densities), MAX_DENSITIES):
            with ledger.activity("coulomb"):
                charges = self.charges(densities[first : first + MAX_DENSITIES], nuclei, omega, factor)
                potentials = self._tree(omega)[0].potentials(charges, tau)
                del charges
            yield from side_by_side(
                partial(self.matrix, omega=omega), potentials, self._pattern.nbytes, "coulomb"
            )

    def focused(self, weights: np.ndarray, tau: float) -> "Coulomb":
        """Without nuclei, for densities and results that count only times these weights of the functions."""
        pairs = self._pairs.weighted(np.maximum.reduceat(weights, self.basis.shells.start[:-1]), tau)
        return Coulomb(self.basis, pairs, self._sensitivity)

    @property
    def tree(self) -> ChargeTree:
        """Of the primitive pairs and the nuclei."""
        return self._tree(0.0)[0]

    def charges(
        self, densities: Sequence[SpammMatrix], nuclei: bool, omega: float = 0.0, factor: float = 1.0
    ) -> np.ndarray:
        """A row of the tree's charges for each density. Electrons count as positive."""
        tree, products, nuclear_places = self._tree(omega)
        charges = tree.zeros(len(densities))
        for first in range(0, len(densities), at_once := thread_count()):  # each takes an array like S
            values = [
                *side_by_side(self._pattern.values, densities[first : first + at_once], self._pattern.nbytes)
            ]
            for_each(partial(self._contract, products, factor), zip(values, charges[first:]))
            del values
        if nuclei:
            charges -= np.bincount(nuclear_places, self.basis.charges[self._pairs.atoms], tree.size)
        return charges

    def nuclear_attraction(self, tau: float) -> SpammMatrix:
        return self([SpammMatrix.zeros((self.basis.size,) * 2)], tau, nuclei=True)[0]

    @ledger.activity("coulomb")
    def nuclear_repulsion(self) -> float:
        """To about 1e-10 hartree per atom."""
        real = self.basis.charges != 0
        centres, z = self.basis.coordinates[real], self.basis.charges[real]
        if len(z) < 2:
            return 0.0
        closest = KDTree(centres).query(centres, 2)[0][:, 1].min()
        if closest < 1e-5:
            raise InputError("two nuclei are in the same place")
        width = closest**2 / 80  # such Gaussians repel as points do, and each repels itself by a known amount
        (potentials,) = Points(centres, np.full(len(z), width), abs(z)).mutual_potentials(z[None], 1e-10)
        return float(z @ (potentials - z * np.sqrt(2 / (np.pi * width))) / 2)

    def _tree(self, omega: float) -> tuple[ChargeTree, list[Products], np.ndarray]:
        """The tree for an operator, and the places of the primitive pairs and of the nuclei in it."""
        if omega not in self._trees:
            sites, products, nuclei = sites_of(self.basis, self._pairs, self._sensitivity)
            if omega:  # attenuating the operator is the same as blurring the charges
                sites = sites._replace(widths=sites.widths + 0.5 / omega**2)
            tree = ChargeTree(sites)
            products = [group._replace(place=tree.place[group.place]) for group in products]
            self._trees[omega] = tree, products, tree.place[nuclei]
        return self._trees[omega]

    def _contract(self, products: list[Products], factor: float, task: tuple[np.ndarray, np.ndarray]) -> None:
        values, charges = task
        orders, starts = self._by_owner
        before, shell_start, index = starts.sum(0), self.basis.shells.start, self._pattern.index

        def add(atoms: tuple[int, int]) -> None:
            for group, order, start in zip(products, orders, starts):
                chosen = order[start[atoms[0]] : start[atoms[1]]]
                add_charges(group, chosen, shell_start, index, values, factor, charges)

        for_each(add, pairwise(before.searchsorted(cuts(int(before[-1]), TASK_PAIRS, int(before[-1])))))

    @ledger.activity("coulomb")
    def matrix(self, potentials: np.ndarray, omega: float = 0.0) -> SpammMatrix:
        """Of one row of the tree's potentials."""
        products, index, values = self._tree(omega)[1], self._pattern.index, self._pattern.zeros()
        tasks = [
            group._replace(shells=group.shells[first : first + CHUNK], start=group.start[first:])
            for group in products
            for first in range(0, len(group.shells), CHUNK)
        ]
        for_each(lambda task: put_potentials(task, self.basis.shells.start, index, values, potentials), tasks)
        return self._pattern.matrix(values)


def _owners(basis: Basis, shells: np.ndarray) -> np.ndarray:
    """A pair belongs to the earlier of its atoms. Two owners share no site, so threads can divide them."""
    return basis.shells.atom[shells].min(1)


def _by_owner(basis: Basis, pairs: ShellPairs) -> tuple[list[np.ndarray], np.ndarray]:
    """For each class, its pairs in the order of their owners, and where each atom's start."""
    owners, atoms = [_owners(basis, c.shells) for c in pairs], np.arange(len(basis.coordinates) + 1)
    orders = [own.argsort(kind="stable") for own in owners]
    starts = [own[order].searchsorted(atoms) for own, order in zip(owners, orders)]
    return orders, np.array(starts, np.int64).reshape(-1, len(atoms))


def sites_of(
    basis: Basis, pairs: ShellPairs, sensitivity: np.ndarray
) -> tuple[Sites, list[Products], np.ndarray]:
    """The sites, the pairs with the number of each record's site, and the site of each of their nuclei."""
    firsts = [basis.shells.centre[np.repeat(c.shells[:, 0], np.diff(c.start))] for c in pairs]
    centres = np.concatenate(
        [*(first + c.records[:, 2:5] for first, c in zip(firsts, pairs)), basis.coordinates[pairs.atoms]]
    )
    widths = np.concatenate([*(1 / c.records[:, 1] for c in pairs), np.full(pairs.atoms.sum(), POINT)])
    owners = [
        *(_owners(basis, c.shells).repeat(np.diff(c.start)) for c in pairs),
        np.flatnonzero(pairs.atoms),
    ]
    site, distinct = _merge(centres, widths, np.concatenate(owners))
    members = np.split(site, np.cumsum([len(c.records) for c in pairs], dtype=int))
    recipes = [expansion(*c.shapes) for c in pairs]
    orders = np.zeros(len(distinct), np.int64)
    strengths = np.zeros((len(distinct), max((recipe.order for recipe in recipes), default=0) + 1))
    products = [
        Products(c.shells, c.start, c.records, r.terms, own) for c, r, own in zip(pairs, recipes, members)
    ]
    for group, recipe in zip(products, recipes):
        orders[group.place] = np.maximum(orders[group.place], recipe.order)
        raise_strengths(group, sensitivity[group.shells].prod(1), strengths)
    return Sites(centres[distinct], widths[distinct], orders, strengths), products, members[-1]


def _merge(centres: np.ndarray, widths: np.ndarray, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct Gaussians, and give one of each. General contractions repeat them many times."""
    rounded = np.rint(centres.T / SAME_PLACE) + 0.0  # without -0
    keys = [key.view(np.int64) for key in (*rounded, widths, owners)]
    mixed = np.zeros(len(widths), np.int64)
    for key in keys:
        mixed = (mixed ^ mixed >> 29 ^ key ^ key >> 32) * 0x2545F4914F6CDD1D
    order = np.argsort(mixed, kind="stable")
    new = np.concatenate([[True], np.any([np.diff(key[order]) for key in keys], axis=0)])[: len(order)]
    site = np.empty_like(order)
    site[order] = np.cumsum(new) - 1
    return site, order[new]
