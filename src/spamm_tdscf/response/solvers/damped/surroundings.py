"""The field that a region feels, with that of the surroundings which the field has polarised."""

from collections.abc import Iterator, Sequence
from copy import copy
from itertools import islice

import numpy as np

from spamm_tdscf.matrix import SpammMatrix, combine, products
from spamm_tdscf.matrix.spamm import CULLING
from spamm_tdscf.response.duals import Dual, PackedDual, peak
from spamm_tdscf.response.iteration import PATIENCE
from spamm_tdscf.response.model.coulomb_model import Model
from spamm_tdscf.response.operator import Liouvillian
from spamm_tdscf.response.solvers.damped.curve import Curve
from spamm_tdscf.response.solvers.damped.solver import DampedResponse, Tolerance


class _Outside(Liouvillian):
    """The operator with only the holes that are not among those `inside`."""

    def __init__(self, whole: Liouvillian, inside: SpammMatrix) -> None:
        vars(self).update(vars(copy(whole)))
        self._rows = products([(1.0, inside, whole.orbitals.columns)], CULLING * self.tau)

    def outside(self, dual: Dual) -> Dual:
        cull = CULLING * self.tau * peak(dual)
        inner = (products([(1.0, self._rows, x.astype(self.dtype))], cull) for x in dual)
        return tuple(x - products([(1.0, self._rows.T, part)], cull) for x, part in zip(dual, inner))

    def annihilate(self, dual: Dual) -> Dual:
        return super().annihilate(self.outside(dual))

    def images(self, duals: Sequence[Dual | PackedDual]) -> Iterator[Dual]:
        return map(self.outside, super().images(duals))


def local_fields(
    operator: Liouvillian, model: Model, inside: SpammMatrix, fields: list[SpammMatrix], tolerance: Tolerance
) -> list[SpammMatrix]:
    """d - K u on the holes `inside`, where u is the static response of all other holes alone.

    The whole system's response to that has the region's bands at their true energies and strengths. At zero
    frequency it is what the region adds to the polarizability.
    """
    outer = _Outside(operator, inside)
    sources = [outer.outside((d,))[0].filter(operator.tau * d.peak) for d in fields]
    # The local field errs in first order, where the polarizability does in second.
    strict = Tolerance(0.0, tolerance.relative / 30)
    solver = DampedResponse(outer, model, sources, Curve(np.zeros(1, complex), len(fields)), strict)
    for _ in islice(solver.run(), PATIENCE):
        pass
    if len(solver.space):
        responses = list(solver.space.combinations(solver.solutions(0).real))
        operator.n_builds = outer.n_builds
        fields = [d - image[0] for d, image in zip(fields, operator.images(responses))]
    return [combine([1.0, -1.0], [d, *outer.outside((d,))], operator.orbitals.tau) for d in fields]
