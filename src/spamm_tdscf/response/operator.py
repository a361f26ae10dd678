"""The operator L[v] = [F, v] + [G[v], P], acting on duals of amplitudes."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from spamm_tdscf.accuracy import INTEGRAL_MARGIN
from spamm_tdscf.fock.exchange.workspace import build_bytes, is_full
from spamm_tdscf.matrix import SpammMatrix, combine, products
from spamm_tdscf.matrix.functions.gaps import Levels
from spamm_tdscf.matrix.functions.inverse_root import TYPICAL_GROWTH
from spamm_tdscf.matrix.sites import column_dots, column_squares
from spamm_tdscf.matrix.spamm import CULLING
from spamm_tdscf.response.duals import Dual, PackedDual, excitation_parts, peak, unpacked
from spamm_tdscf.response.orbitals import Orbitals
from spamm_tdscf.response.subspace import Subspace
from spamm_tdscf.runtime.side_by_side import Item, Result, side_by_side

LEAF_SLACK = 5  # leaves are dropped this much less loosely than integrals are screened
AO_SHARE = 1 / 3  # of tau, for a density over the AOs, whose errors G magnifies
SMALLEST_STEP = 100  # times tau; smaller steps are scaled up, or they would come back as noise
FINEST_CULLING = 0.01  # of tau, for the sub-products of a vector at full size


class Liouvillian:
    """(p, q) -> (K p, T q) with K = A + B and T = A - B; in the Tamm-Dancoff approximation, X -> A X.

    Thresholds are absolute, and meant for vectors of unit peak.
    """

    def __init__(self, orbitals: Orbitals, singlet: bool, tamm_dancoff: bool) -> None:
        ground, fixed = orbitals.ground, orbitals.tau
        self.orbitals, self.ground, self.dtype = orbitals, ground, orbitals.dtype
        self.singlet, self.channels, self.n_builds = singlet, 1 if tamm_dancoff else 2, 0
        # The second Z magnifies the errors of the product with the first.
        self.finer = min(1.0, np.sqrt(ground.smallest_overlap) / TYPICAL_GROWTH)
        holes = orbitals.holes if orbitals.restricted else None
        levels = Levels.of(ground.fock, orbitals.occupied.astype(np.float64), ground.spectrum, fixed, holes)
        self.levels = Levels(*(part.astype(self.dtype) for part in levels))
        del levels
        # An edge's depth is a number times x. It is added exactly, or it would magnify every error in x.
        self.depth = orbitals.depth
        self._screen(ground.accuracy.response_slack)
        self.inverse_root = ground.inverse_root.astype(self.dtype)
        self._ao_holes = products([(1.0, orbitals.holes, self.inverse_root)], CULLING * fixed, fixed)
        self._ao_columns = self._ao_holes.T
        weights = np.sqrt(column_squares(self._ao_holes)) if orbitals.is_local else None
        self._response = ground.response(singlet, weights)
        self.least_workspace = 0.0  # bytes for a pass with one density, if it is like the latest

    def sharpen(self) -> None:
        """For the builds that give the result: its leaves are then dropped like the ground state's."""
        self._screen(min(self.slack, LEAF_SLACK))

    def _screen(self, slack: float) -> None:
        self.slack, self.tau = slack, self.ground.accuracy.tau_mtx * max(slack / LEAF_SLACK, 1)
        # Its integrals must stay as far above their threshold as at a preset.
        like_integrals = INTEGRAL_MARGIN * self.ground.accuracy.tau_2e * slack / LEAF_SLACK
        self.smallest_step = min(SMALLEST_STEP * max(self.tau, like_integrals), 1.0)
        self.stored_tau = self.tau / max(self.depth, 1)

    def __call__(self, duals: Sequence[Dual]) -> list[Dual]:
        return list(self.images(duals))

    def images(self, duals: Sequence[Dual | PackedDual]) -> Iterator[Dual]:
        """Of duals whose rows lie in the virtual space. They are made as they are asked for."""
        return self._side_by_side(lambda task: self._image(*task), zip(self._fields(duals), duals))

    def projected(self, duals: Iterable[Dual]) -> Iterator[Dual]:
        return self._side_by_side(self.annihilate, duals)

    def lacks_memory(self, space: Subspace, steps: Sequence[PackedDual]) -> bool:
        return space.lacks_memory(steps, self.least_workspace)

    def subspace(self) -> Subspace:
        """An empty one, for vectors at these thresholds."""
        return Subspace(self.channels, self.stored_tau, self.dtype)

    def mean_gaps(self, duals: Iterable[Dual]) -> np.ndarray:
        """(root, function of its electron): the part that the orbital gaps make."""

        def gaps(x: SpammMatrix) -> np.ndarray:
            return column_dots(x, products(self.levels.times_gaps(x), self.culling(1.0) * x.peak))

        return np.array([np.mean([gaps(x.astype(self.dtype)) for x in dual], 0) for dual in duals])

    def annihilate(self, dual: Dual) -> Dual:
        """x Q of each channel."""
        cull = self.culling(peak(dual))
        return tuple(self.orbitals.virtual_part(x, cull, self.stored_tau) for x in dual)

    def build(self, densities: Sequence[SpammMatrix], slack: float | None = None) -> list[SpammMatrix]:
        """G of each density over the AOs, from one pass over the integrals."""
        self.n_builds += len(densities)
        return self._response(densities, slack or self.slack)

    def culling(self, size: float) -> float:
        """Culled products do not average out: they lower omega, in proportion to the vector's size."""
        return self.tau * float(np.clip(FINEST_CULLING / (size or 1), FINEST_CULLING, CULLING))

    def _fields(self, duals: Sequence[Dual | PackedDual]) -> Iterator[SpammMatrix]:
        """G[v] of each dual. As many share a pass as fit a block, and each is let go as it is handed on."""
        block: list[SpammMatrix] = []
        for count, density in enumerate(self._side_by_side(self._ao_density, duals), 1):
            block.append(density)
            del density
            self.least_workspace = build_bytes(block[-1].nbytes)
            if count == len(duals) or is_full([v.nbytes for v in block]):
                fields, block = self.build(block), []
                while fields:
                    yield fields.pop(0).astype(self.dtype)

    def _side_by_side(self, work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        return side_by_side(work, items, self.levels.functions.nbytes)

    def _ao_density(self, dual: Dual | PackedDual) -> SpammMatrix:
        """Z (X + Y^T) Z"""
        dual = unpacked(dual)
        cull, drop = self.culling(peak(dual)), AO_SHARE * self.tau
        x, y = (products([(1.0, part, self.inverse_root)], cull, drop) for part in excitation_parts(dual))
        return products([(1.0, self._ao_columns, x), (1.0, y.T, self._ao_holes)], cull, drop)

    def _image(self, field: SpammMatrix, dual: Dual | PackedDual) -> Dual:
        """K p and T q are the gaps times p and q, plus C Z (G + G^T) Z Q and C Z (G - G^T) Z Q."""
        dual = unpacked(dual)
        cull, mirror, image = self.culling(peak(dual)), field.T if len(dual) == 2 else None, []
        for x, sign in zip(dual, (1.0, -1.0)):
            g = field if mirror is None else combine([1.0, sign], [field, mirror])
            half = products([(1.0, self._ao_holes, g)], self.finer * cull, self.finer * AO_SHARE * self.tau)
            del g
            terms = [(1.0, half, self.inverse_root), *self.levels.raised(self.depth).times_gaps(x)]
            image.append(
                self.orbitals.virtual_part(products(terms, cull, AO_SHARE * self.tau), cull, self.tau)
            )
        return tuple(y + self.depth * x for x, y in zip(dual, image)) if self.depth else tuple(image)
