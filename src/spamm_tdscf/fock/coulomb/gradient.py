"""Electrostatic gradients. A charge that moves feels the potential's derivatives of one order more.

An energy is a sum of products of two charges. Its gradient pairs each that moves with a field that stays:

    moving                          the field of
    the state's whole charge        the ground state's
    the ground state's              the difference
    four times the transition's     the transition's
"""

from collections.abc import Callable, Sequence
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
from scipy.spatial import KDTree

from spamm_tdscf.accuracy import Accuracy
from spamm_tdscf.basis.one_electron_gradient import by_atom
from spamm_tdscf.basis.pairs import CHUNK, PairClass, ShellPairs
from spamm_tdscf.fock.coulomb.build import POINT, Coulomb, sites_of
from spamm_tdscf.fock.coulomb.charge_tree import ChargeTree, Sites
from spamm_tdscf.fock.coulomb.points import Points, compact_share
from spamm_tdscf.fock.densities import Densities
from spamm_tdscf.kernels.coulomb.sites import BATCH, Products, raise_strengths
from spamm_tdscf.kernels.derivatives.pair_slopes import (
    largest_elements,
    raised,
    slopes_in_potentials,
    tables_for,
)
from spamm_tdscf.kernels.exchange.quartet_steps import Shapes
from spamm_tdscf.kernels.integrals.shapes import hermites
from spamm_tdscf.matrix import SpammMatrix
from spamm_tdscf.runtime import ledger, ranks
from spamm_tdscf.runtime.threads import for_each

KIND = "coulomb_gradient"
AXES = BATCH * np.array([hermites(1).index(axis) for axis in ((1, 0, 0), (0, 1, 0), (0, 0, 1))])
SLACK = 10.0  # times tau_coulomb, since the sites' strengths include their densities
PAIR_SHARE = 0.1  # of tau, for a primitive pair's force: they are many

Field = Callable[[ChargeTree], np.ndarray]  # rows of potentials at a tree's sites


class Probes:
    """Spherical Gaussians that feel a potential's gradient. That will be multiplied by their `strengths`."""

    def __init__(self, centres: np.ndarray, widths: np.ndarray, strengths: np.ndarray) -> None:
        self._team, self._count = ranks.current(), len(widths)
        self._own = own = compact_share(centres, self._team.rank, self._team.size)
        by_degree = np.outer(abs(strengths[own]), [0.0, 1.0])
        self._tree = ChargeTree(Sites(centres[own], widths[own], np.ones(len(own), np.int64), by_degree))

    def slopes(self, field: Field) -> np.ndarray:
        """(row, probe, axis)"""
        potentials = field(self._tree)
        rows = np.zeros((len(potentials), self._count, 3))
        rows[:, self._own] = potentials[:, self._tree.place[:, None] + AXES]
        return self._team.sum(rows)


def field_of(points: Points, charges: np.ndarray, tau: float) -> Field:
    return lambda tree: points.tree.potentials(points.placed(charges), tau, KIND, at=tree)


class MovingCharges:
    """The left column above. As in `Coulomb`, electrons count as positive."""

    def __init__(self, coulomb: Coulomb, densities: Densities, tau: float) -> None:
        self.coulomb, self.tau, basis, excitation = coulomb, tau, coulomb.basis, densities.excitation
        self.moving, self.staying = [densities.total], [densities.ground * 2.0]
        if excitation:
            self.moving += [self.staying[0], *[excitation.transition * 4.0] * excitation.singlet]
            self.staying += [excitation.difference, *[excitation.transition] * excitation.singlet]
        self._values = np.array([coulomb._pattern.values(density) for density in self.moving])
        pairs, weights = self._weighted(coulomb._pairs)
        sites, products, _ = sites_of(basis, pairs, np.zeros(len(basis.shells.atom)))
        for group, weight in zip(products, weights):
            raise_strengths(group, weight, sites.strengths)
        # Stretching a pair changes each coefficient by about its own size, and moving it raises each by one.
        strengths = np.maximum(*(np.pad(sites.strengths, ((0, 0), ends)) for ends in ((0, 1), (1, 0))))
        self._tree = ChargeTree(sites._replace(orders=sites.orders + 1, strengths=strengths))
        self._classes = [
            (c.shapes, x._replace(place=self._tree.place[x.place])) for c, x in zip(pairs, products)
        ]
        self._nuclei = Probes(basis.coordinates, np.full(len(basis.charges), POINT), basis.charges)

    def field(self, densities: Sequence[SpammMatrix], with_nuclei: int) -> Field:
        """Of these densities, the first few with the nuclei."""
        rows = densities[:with_nuclei], densities[with_nuclei:]
        parts = [self.coulomb.charges(part, nuclei) for part, nuclei in zip(rows, (True, False)) if part]
        charges = np.concatenate(parts) if len(parts) > 1 else parts[0]
        return lambda tree: self.coulomb.tree.potentials(charges, self.tau, KIND, at=tree)

    def electrons_in(self, field: Field) -> np.ndarray:
        """The gradient of the first moving densities, each in its row of the field."""
        basis, potentials, index = self.coulomb.basis, field(self._tree), self.coulomb._pattern.index
        values, gradient = self._values[: len(potentials)], np.zeros((len(basis.charges), 3))

        def fill(shapes: Shapes, group: Products, slopes: np.ndarray, first: int) -> None:
            part = group._replace(shells=group.shells[first : first + CHUNK], start=group.start[first:])
            work = values, potentials, tables_for(*shapes), slopes[first:]
            slopes_in_potentials(basis.shells, part, raised(*shapes), index, *work)

        for shapes, group in self._classes:
            slopes = np.zeros((len(group.shells), 2, 3))
            for_each(partial(fill, shapes, group, slopes), range(0, len(slopes), CHUNK))
            gradient += by_atom(basis, basis.shells.atom[group.shells], slopes)
        return ranks.current().sum(gradient)

    def nuclei_in(self, field: Field) -> np.ndarray:
        """They are part of the first two moving charges."""
        return -self.coulomb.basis.charges[:, None] * self._nuclei.slopes(field)[:2].sum(0)

    def _weighted(self, pairs: ShellPairs) -> tuple[ShellPairs, list[np.ndarray]]:
        """The primitive pairs that carry enough density, and each shell pair's largest element of that."""
        classes, weights, starts = [], [], self.coulomb.basis.shells.start
        heaviest = self.coulomb.basis.charges.max()
        for shapes, shells, start, records in pairs:
            largest = np.zeros(len(shells))
            for values in self._values:
                largest_elements(starts, shells, self.coulomb._pattern.index, values, largest)
            # A nucleus inside a Gaussian pulls it by Z p^(3/4) Schwarz factors, and is always pulled back.
            forces = records[:, 0] * (1 + heaviest * records[:, 1] ** 0.75)
            kept = forces * largest.repeat(np.diff(start)) >= PAIR_SHARE * self.tau
            if (used := (counts := np.add.reduceat(kept, start[:-1], dtype=np.int64)) > 0).any():
                classes.append(
                    PairClass(shapes, shells[used], np.append(0, counts[used].cumsum()), records[kept])
                )
                weights.append(largest[used])
        return ShellPairs(classes, pairs.cutoff, np.zeros_like(pairs.atoms)), weights


_moving = WeakKeyDictionary[Densities, MovingCharges]()


@ledger.activity("coulomb")
def moving_charges(coulomb: Coulomb, densities: Densities, accuracy: Accuracy) -> MovingCharges:
    """Made once for all the terms of one gradient."""
    if densities not in _moving or _moving[densities].coulomb is not coulomb:
        tau = SLACK * accuracy.tau_coulomb * accuracy.conditioning_slack
        _moving[densities] = MovingCharges(coulomb, densities, tau)
    return _moving[densities]


@ledger.activity("coulomb")
def coulomb_gradient(charges: MovingCharges) -> np.ndarray:
    """Of electrons and nuclei together. A point nucleus must be kept from its own field."""
    gradient = charges.electrons_in(charges.field(charges.staying, with_nuclei=1))
    gradient += charges.nuclei_in(charges.field([charges.moving[0]], with_nuclei=0))
    basis = charges.coulomb.basis
    real = basis.charges != 0
    centres, z = basis.coordinates[real], basis.charges[real]
    if len(z) > 1:  # such Gaussians repel as points do
        widths = np.full(len(z), KDTree(centres).query(centres, 2)[0][:, 1].min() ** 2 / 80)
        field = field_of(Points(centres, widths), z[None], charges.tau)
        gradient[real] += z[:, None] * Probes(centres, widths, z).slopes(field)[0]
    return gradient


def outside_gradient(
    charges: MovingCharges, points: Points, probes: Probes, sources: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """On the atoms and on the points, of the first moving charges, each with its row of `sources` there."""
    field = field_of(points, sources, charges.tau)
    slopes = probes.slopes(charges.field(charges.moving[: len(sources)], with_nuclei=2))
    return charges.electrons_in(field) + charges.nuclei_in(field), np.einsum("ni,nix->ix", sources, slopes)
