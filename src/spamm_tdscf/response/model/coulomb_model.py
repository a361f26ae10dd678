"""A model of the operators A and B that needs no integrals, and the preconditioner made from it."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from spamm_tdscf.fock.model_fields import ModelFields
from spamm_tdscf.matrix import SpammMatrix, combine, products
from spamm_tdscf.matrix.functions.gaps import ROUGH_CULL, ROUGH_TAU, STEP_SLACK, InverseGaps, without_occupied
from spamm_tdscf.matrix.sites import column_squares, row_means
from spamm_tdscf.response.analysis.properties import Exciton, exciton
from spamm_tdscf.response.duals import Dual, excitation_parts
from spamm_tdscf.response.operator import Liouvillian
from spamm_tdscf.runtime import ledger
from spamm_tdscf.runtime.side_by_side import Item, Result, side_by_side

# `python -m benchmarks.calibration model` measures this.
MODEL_ERROR = 0.04  # hartree; one kind of singlet is seldom misplaced more against another
# Times that, for triplets. Exchange within an atom, which the model lacks, splits a triple bond's triplets
# by 0.08 hartree; with exact exchange, Y lowers the lowest of them by as much again.
TRIPLET_ERROR, TRIPLET_Y_ERROR = 2, 2
FINER_PROJECTION = 3  # times; what a projection misses stays in the vector, and no later step removes it


class Model:
    """A with G replaced by a damped Coulomb law: Hartree-Fock with zero differential overlap.

    It works on amplitudes in float32, at rough thresholds.
    """

    def __init__(self, operator: Liouvillian) -> None:
        ground, share = operator.ground, operator.ground.exchange
        self.basis, self.singlet, self.size = ground.basis, operator.singlet, operator.size
        self.channels, self.exchange = operator.channels, share
        self.error = MODEL_ERROR * (1 + share.largest) / 2  # exchange makes half of it
        if not self.singlet:
            self.error *= TRIPLET_ERROR + TRIPLET_Y_ERROR * share.largest * (self.channels - 1)
        orbitals = operator.orbitals
        self.holes = combine([1.0], [orbitals.holes], ROUGH_CULL, np.float32)
        self._law = ModelFields(ground.basis, share, self.singlet, column_squares(self.holes) > 0)
        self.columns, self.has_region = self.holes.T, orbitals.is_local
        self._occupied, holes = (self.holes, self.columns), None
        if orbitals.restricted:
            occupied = combine([1.0], [orbitals.occupied], ROUGH_CULL, np.float32)
            self._occupied, holes = (occupied, occupied.T), orbitals.holes.astype(np.float32)
        self.inverse_gaps = InverseGaps(operator.levels, orbitals.occupied, orbitals.spectrum, holes)
        self.levels = operator.levels.rough()

    def __call__(self, x: SpammMatrix, shift: float = 0.0, slack: float = 1.0) -> SpammMatrix:
        """(A - shift) x, not projected on the virtual space: products with vectors in it do not need that."""
        ledger.count("model_applications", 1)
        cull = slack * ROUGH_CULL
        terms = [*self.levels.times_gaps(x), *((1.0, self.holes, g) for g in self._fields(x, cull))]
        image = products(terms, cull, cull)
        return combine([1.0, -shift], [image, x], cull) if shift else image

    def side_by_side(self, work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """`map`, for work on an amplitude each."""
        return side_by_side(work, items, self.holes.nbytes)

    def deexcitation(self, x: SpammMatrix, gradient: SpammMatrix | None = None) -> SpammMatrix:
        """The Y that goes with an X: (A + omega)^-1 (gradient - B x), with the orbital gaps for A + omega."""
        cull = ROUGH_CULL * x.peak
        force = products([(-1.0, self.holes, g.T) for g in self._fields(x.astype(np.float32), cull)], cull)
        return self.divide_by_gaps(force if gradient is None else force + gradient)

    def as_dual(self, x: SpammMatrix) -> Dual:
        if self.channels == 1:
            return (x,)
        y = self.deexcitation(x)
        return x + y, x - y

    def modulated(self, x: SpammMatrix, wave: np.ndarray) -> SpammMatrix:
        """Times a smooth function's values at the hole plus those at the electron."""
        return x.scaled(rows=row_means(self.holes, wave)) + x.scaled(cols=wave)

    def exciton(self, x: SpammMatrix) -> Exciton:
        return exciton(self.basis, self._law.sites, [self._over_functions(x, ROUGH_CULL * x.peak)])

    def _over_functions(self, x: SpammMatrix, cull: float) -> SpammMatrix:
        return products([(1.0, self.columns, x.astype(np.float32))], cull, cull)

    def _fields(self, x: SpammMatrix, cull: float) -> list[SpammMatrix]:
        return self._law(self._over_functions(x, cull))

    def divide_by_gaps(self, x: SpammMatrix, slack: float = STEP_SLACK) -> SpammMatrix:
        return self.inverse_gaps(x, slack)

    def project(self, x: SpammMatrix, slack: float = 1.0) -> SpammMatrix:
        return without_occupied(
            x.astype(np.float32), *self._occupied, slack * ROUGH_CULL / FINER_PROJECTION, slack * ROUGH_TAU
        )

    def correction(self, gradient: Dual, shift: float) -> tuple[Dual, float]:
        """The step that would remove a gradient, and by how much it would lower omega times p . q."""
        gx, gy = excitation_parts(gradient)
        x = self.inverse_gaps.solve(partial(self, shift=shift, slack=STEP_SLACK), gx)
        if len(gradient) == 1:
            return (x,), x.dot(gx)
        y = self.deexcitation(x, gy)
        return (x + y, x - y), x.dot(gx) + y.dot(gy)
