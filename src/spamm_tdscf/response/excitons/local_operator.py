"""L for vectors that each lie around one site.

A transition density's field reaches the whole system, and to follow it everywhere for every site would cost
the square of the size. So an image leaves out the holes on which the field is weak. Products with a few
random vectors find those, and measure what is lost.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.ndimage import uniform_filter1d

from spamm_tdscf.matrix import SpammMatrix, combine, gram, products
from spamm_tdscf.matrix.sites import row_means
from spamm_tdscf.response.duals import Dual, PackedDual, overlap, peak, unpacked
from spamm_tdscf.response.operator import AO_SHARE, LEAF_SLACK, Liouvillian
from spamm_tdscf.response.orbitals import Orbitals
from spamm_tdscf.response.progress import NEAR
from spamm_tdscf.response.subspace import Subspace

PROBES = 4
GROUP = 32  # holes in a row, which are neighbours; their mean force is far surer than one hole's
STEP_SHARE = 0.1  # of a vector's allowance, for each of the steps that are added to it
SHARED_PASS = 1.5  # densities share a pass while together they fill at most this many times the smallest
MOST_IN_PASS = 4  # each has a field over the whole system


class Elements(NamedTuple):
    """Between some vectors: of L, and of its orbital gaps, and p . q; and what their images have lost."""

    total: np.ndarray
    gaps: np.ndarray
    pairing: np.ndarray
    lost: np.ndarray


def orthonormal(matrix: np.ndarray, pairing: np.ndarray) -> np.ndarray:
    """Between the same vectors, normalised and then made orthogonal in Loewdin's way."""
    scale = pairing.diagonal() ** -0.5
    sizes, axes = np.linalg.eigh(pairing * np.outer(scale, scale))
    frame = (axes / np.sqrt(sizes)) @ axes.T * scale
    return frame @ matrix @ frame.T


class LocalLiouvillian(Liouvillian):
    """The holes that an image leaves out would lower its vector's energy by at most `allowance`."""

    def __init__(
        self, orbitals: Orbitals, tamm_dancoff: bool, in_sites: np.ndarray, allowance: float, clearance: float
    ) -> None:
        """`in_sites` is true for the functions of any site."""
        super().__init__(orbitals, True, tamm_dancoff)
        self.allowance, self._step_weight = allowance, 1.0
        self.is_medium = row_means(orbitals.holes, in_sites.astype(float)) < 0.5
        occupied, columns = orbitals.occupied, orbitals.occupied.T
        noise = np.random.default_rng(0).choice([-1.0, 1.0], (PROBES, len(in_sites))) / np.sqrt(PROBES)
        self._probes = [self.inverse_root.apply(z - columns.apply(occupied.apply(z))) for z in noise]
        self.clearance = clearance  # of the states that the Hamiltonian leaves out
        self._elements_slack = self.slack

    def sharpen(self) -> None:
        """Only the integrals of `elements`: the steps add little to those, and finer leaves much memory."""
        self._elements_slack = min(self.slack, LEAF_SLACK)

    @property
    def compliance(self) -> float:
        """Of X and Y together to a force: off resonance, unless one of those may lie very near."""
        return 1 / self.clearance if self.clearance < NEAR else 2 / self.ground.spectrum.gap

    def images(self, duals: Sequence[Dual | PackedDual]) -> Iterator[Dual]:
        if self.orbitals.is_local:  # a site's own copy, whose terms are focused on it
            yield from super().images(duals)
            return
        for field, dual in zip(self._local_fields(map(self._ao_density, duals), self.slack), duals):
            reached = self._reached(self._forces(field), STEP_SHARE * self._step_weight)
            yield self._near_image(field, unpacked(dual), reached)

    def elements(self, duals: list[Dual], space: Subspace | None = None) -> Elements:
        """From the whole fields, so that the farthest sites couple too. A `space` takes the duals in."""
        densities = list(self._side_by_side(self._ao_density, duals))
        pairing = gram([dual[0] for dual in duals], [dual[-1] for dual in duals])
        self._step_weight = min(map(overlap, duals))
        coupled, gaps, lost, images = [], [], [], []
        fields = self._local_fields(iter(densities), self._elements_slack)
        for field, dual, weight in zip(fields, duals, pairing.diagonal()):
            coupled.append(gram([field], densities)[0])
            gaps.append(self._gap_elements(dual, duals))
            forces = self._forces(field)
            reached = self._reached(forces, weight)
            lost.append((forces * ~reached).ravel())
            if space is not None:
                images.append(space.pack(self._near_image(field, dual, reached)))
        del densities, fields
        if space is not None:
            space.extend(duals, images)
        parts = np.add(coupled, gaps), np.array(gaps), pairing, self.compliance * np.inner(lost, lost)
        return Elements(*((part + part.T) / 2 for part in parts))

    def _gap_elements(self, dual: Dual, others: list[Dual]) -> np.ndarray:
        cull = self.culling(1.0) * peak(dual)
        images = (products(self.levels.times_gaps(x), cull) for x in dual)
        return np.mean([gram([x], channel)[0] for x, channel in zip(images, zip(*others))], axis=0)

    def _local_fields(self, densities: Iterator[SpammMatrix], slack: float) -> Iterator[SpammMatrix]:
        """A pass digests each integral for all of its densities, which pays only if they lie in one place."""
        block: list[SpammMatrix] = []
        for density in densities:
            if block and (len(block) == MOST_IN_PASS or not _coincide([*block, density])):
                yield from self.build(block, slack)
                block = []
            block.append(density)
        yield from self.build(block, slack) if block else ()

    def _forces(self, field: SpammMatrix) -> np.ndarray:
        """(probe, hole): on average their squares add up to those of each row of C Z G Z Q."""
        return np.array([self._ao_holes.apply(field.apply(probe)) for probe in self._probes])

    def _reached(self, forces: np.ndarray, weight: float) -> np.ndarray:
        """For a vector with this p . q."""
        return self.strong_holes(uniform_filter1d(np.square(forces).sum(0), GROUP) / weight, self.allowance)

    def strong_holes(self, squares: np.ndarray, allowance: float) -> np.ndarray:
        """From each hole's squared force. Outside the sites, a state that we know nothing of may resonate."""
        order = np.argsort(squares, kind="stable")
        reached = np.empty(len(order), bool)
        reached[order] = self.compliance * squares[order].cumsum() > allowance
        return reached | (self.is_medium & (GROUP * squares > NEAR * allowance))

    def _near_image(self, field: SpammMatrix, dual: Dual, reached: np.ndarray) -> Dual:
        """As `Liouvillian._image`, but it never makes a copy of the whole field."""
        cull, field = self.culling(peak(dual)), field.astype(self.dtype)
        chosen = SpammMatrix.from_sparse(sparse.diags_array(reached.astype(self.dtype)).tocsr())
        holes, limits = chosen @ self._ao_holes, (self.finer * cull, self.finer * AO_SHARE * self.tau)
        halves = [products([(1.0, holes, field)], *limits)]
        if len(dual) == 2:
            sides = [halves[0], products([(1.0, field, holes.T)], *limits).T]
            halves = [combine([1.0, sign], sides, limits[1]) for sign in (1.0, -1.0)]
        terms = (
            [(1.0, half, self.inverse_root), *self.levels.times_gaps(x)] for half, x in zip(halves, dual)
        )
        return tuple(
            self.orbitals.virtual_part(products(own, cull, AO_SHARE * self.tau), cull, self.tau)
            for own in terms
        )


def _coincide(densities: list[SpammMatrix]) -> bool:
    cores = [density.filter(1e-2 * density.peak) for density in densities]
    return combine(np.ones(len(cores)), cores).n_leaves <= SHARED_PASS * min(core.n_leaves for core in cores)
