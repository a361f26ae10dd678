"""A model of the operators A and B that needs no integrals, and the preconditioner made from it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from spamm_tdscf.fock.model_fields import ModelFields
from spamm_tdscf.matrix import SpammMatrix, combine, gram, products
from spamm_tdscf.matrix.functions.gaps import (
    FACTOR_CULL,
    ROUGH_CULL,
    ROUGH_TAU,
    STEP_SLACK,
    InverseGaps,
    without_occupied,
)
from spamm_tdscf.matrix.sites import column_squares, row_means
from spamm_tdscf.response.analysis.properties import Exciton, exciton
from spamm_tdscf.response.duals import Dual, at_unit_peak, excitation_parts
from spamm_tdscf.response.iteration import Correction, Preconditioner, Residual
from spamm_tdscf.response.model.resonance import blurred_inverse
from spamm_tdscf.response.operator import Liouvillian
from spamm_tdscf.runtime import ledger
from spamm_tdscf.runtime.side_by_side import Item, Result, side_by_side

MODEL_ERROR = 0.02  # hartree; about how far the model may misplace a low root
DEEP = 0.4  # hartree above the gap; about half the width of the valence band


class Model:
    """A with G replaced by a damped Coulomb law: Hartree-Fock with zero differential overlap.

    It works on amplitudes in float32, at rough thresholds.
    """

    def __init__(self, operator: Liouvillian) -> None:
        ground, share = operator.ground, operator.ground.exchange
        self.basis, self.singlet, self.size = ground.basis, operator.singlet, operator.orbitals.size
        self.channels, self.exchange = operator.channels, share
        orbitals = operator.orbitals
        self.holes = combine([1.0], [orbitals.holes], ROUGH_CULL, np.float32)
        self.columns, self.has_region = self.holes.T, orbitals.is_local
        self._occupied = self.holes, self.columns
        if orbitals.restricted:
            occupied = combine([1.0], [orbitals.occupied], ROUGH_CULL, np.float32)
            self._occupied = occupied, occupied.T
        self.depth = orbitals.depth  # of an edge; `divide_by_gaps` leaves it out of the gaps
        self.gap, self._width = orbitals.spectrum.gap, orbitals.spectrum.highest - orbitals.spectrum.lowest
        self._law = ModelFields(
            self.basis, share, self.singlet, column_squares(self.holes) > 0, bool(self.depth)
        )
        self.make_factors(operator)

    def make_factors(self, operator: Liouvillian) -> None:
        """The large ones, unless it has them. The operator may be that of another rung."""
        if "levels" in vars(self):
            return
        orbitals = operator.orbitals
        holes = orbitals.holes.astype(np.float32) if orbitals.restricted else None
        self.inverse_gaps = InverseGaps(
            operator.levels, orbitals.occupied, orbitals.spectrum, holes, self.depth
        )
        self.levels = operator.levels.rough()

    def drop_factors(self) -> None:
        del self.inverse_gaps, self.levels

    def __call__(self, x: SpammMatrix, shift: float = 0.0, slack: float = 1.0) -> SpammMatrix:
        """(A - shift) x, not projected on the virtual space: products with vectors in it do not need that."""
        ledger.count("model_applications", 1)
        cull = slack * ROUGH_CULL
        terms = [*self.levels.times_gaps(x), *((1.0, self.holes, g) for g in self._fields(x, cull))]
        image = products(terms, cull, cull)
        return combine([1.0, -shift], [image, x], cull) if shift else image

    def energy(self, dual: Dual) -> float:
        """Where the model puts a root, which may be far from where it is."""
        (x,) = at_unit_peak((excitation_parts(dual)[0].astype(np.float32),))
        return x.dot(self(x)) / x.dot(x)

    def side_by_side(self, work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """`map`, for work on an amplitude each."""
        return side_by_side(work, items, self.holes.nbytes)

    def deexcitation(self, x: SpammMatrix, gradient: SpammMatrix | None = None) -> SpammMatrix:
        """The Y that goes with an X: (A + omega)^-1 (gradient - B x), with the orbital gaps for A + omega."""
        cull = ROUGH_CULL * x.peak
        force = products([(-1.0, self.holes, g.T) for g in self._fields(x.astype(np.float32), cull)], cull)
        force = force if gradient is None else force + gradient
        if self.depth:  # A + omega is then nearly a number
            return self.project(force / (force.peak or 1.0)) * (force.peak / (2 * self.gap))
        return self.divide_by_gaps(force)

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
        """What it misses stays in the vector, and no later step removes it."""
        return without_occupied(x.astype(np.float32), *self._occupied, slack * FACTOR_CULL, slack * ROUGH_TAU)

    def preconditioner(self, shift: float, lifts: Sequence[SpammMatrix] = ()) -> Preconditioner:
        """With a `shift` at which the model's equations are positive, once they have gained the `lifts`.

        Each of those adds its outer product.
        """

        def corrected(residual: Residual) -> Correction:
            dual, frequency = residual
            return (
                self._deep_correction(*residual)
                if self.is_deep(frequency)
                else self.correction(dual, min(shift, frequency), lifts)
            )

        return partial(self.side_by_side, corrected)

    def is_deep(self, frequency: ArrayLike) -> np.ndarray:
        """Whether so many of the model's roots lie below that its positive equations are no guide."""
        return np.greater(frequency, self.gap + DEEP)

    def _deep_correction(self, gradient: Dual, frequency: float) -> Correction:
        """The blurred inverse's real part mends what is off resonance, and its imaginary part the rest."""
        levels, (gx, gy) = self.levels.occupied.diagonal(), excitation_parts(gradient)
        # Holes far above the frequency answer against the field, and those of a core edge like a valence.
        distances, signs = abs(levels - frequency) + DEEP, np.where(frequency - levels > 4 * DEEP, -1, 1)

        def shifted(x: SpammMatrix) -> SpammMatrix:
            size = x.peak or 1.0
            return self.project(self(x / size, frequency)) * size

        real, imaginary = blurred_inverse(
            shifted, lambda x: self.inverse_gaps.with_levels(x, distances).scaled(signs), gx
        )
        x, y = real + imaginary, self.inverse_gaps.with_levels(gy, levels + frequency)
        return Correction((x + y, x - y), abs(real.dot(gx)) + y.dot(gy))

    def correction(
        self, gradient: Dual, shift: float, lifts: Sequence[SpammMatrix] = (), margin: float = MODEL_ERROR
    ) -> Correction:
        """Its gain is by how much the step would lower omega times p . q.

        The model's roots, once lifted, lie the `margin` above the `shift`.
        """

        def lifted(x: SpammMatrix) -> SpammMatrix:
            weights = [1.0, -shift, *gram([x], lifts)[0]]
            return combine(weights, [self(x, slack=STEP_SLACK), x, *lifts], STEP_SLACK * ROUGH_CULL)

        gx, gy = excitation_parts(gradient)
        x = self._with_cores(self.inverse_gaps.solve(lifted, gx, margin / 2), gx)
        if len(gradient) == 1:
            return Correction((x,), x.dot(gx))
        y = self._with_cores(self.deexcitation(x, gy), gy)
        return Correction((x + y, x - y), x.dot(gx) + y.dot(gy))

    def _with_cores(self, step: SpammMatrix, gradient: SpammMatrix) -> SpammMatrix:
        """Rough thresholds drop a deep core's step, and its error too. No gap exceeds the spectrum."""
        if self.depth:  # all holes of an edge are equally deep, so none is dropped
            return step
        drop = ROUGH_CULL * max(step.peak, gradient.peak / self._width)
        return combine([1.0, 1 / self._width], [step, gradient], drop, np.float32)
