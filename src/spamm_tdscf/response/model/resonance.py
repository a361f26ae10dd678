"""The preconditioner for a frequency amid the spectrum, where the model's equations are indefinite."""

from collections.abc import Callable

import numpy as np

from spamm_tdscf.matrix import SpammMatrix, combine
from spamm_tdscf.matrix.functions.gaps import ROUGH_CULL, SOLVE_TOLERANCE
from spamm_tdscf.response.iteration import PATIENCE

BLUR = 0.1  # hartree; about the model's error for high states, within which it cannot say what is resonant

Pair = tuple[SpammMatrix, SpammMatrix]  # the real and the imaginary part
Map = Callable[[SpammMatrix], SpammMatrix]


def blurred_inverse(shifted: Map, precondition: Map, gradient: SpammMatrix) -> Pair:
    """(shifted - i BLUR)^-1 gradient, roughly, by conjugate gradients for complex symmetric matrices."""
    size, none = gradient.peak or 1.0, SpammMatrix.zeros(gradient.shape, np.float32)
    r, x, direction = (
        (combine([1 / size], [gradient], ROUGH_CULL, np.float32), none),
        (none, none),
        (none, none),
    )
    start, before = r[0].norm(), complex(1)
    for _ in range(PATIENCE):
        z = precondition(r[0]), precondition(r[1])
        remaining = _dot(r, z)
        direction, before = _added(z, remaining / before, direction), remaining
        image = _added((shifted(direction[0]), shifted(direction[1])), -1j * BLUR, direction)
        if not (remaining and (curvature := _dot(direction, image))):
            break
        x, r = _added(x, remaining / curvature, direction), _added(r, -remaining / curvature, image)
        if np.hypot(r[0].norm(), r[1].norm()) < SOLVE_TOLERANCE * start:
            break
    return x[0] * size, x[1] * size


def _dot(a: Pair, b: Pair) -> complex:
    return complex(a[0].dot(b[0]) - a[1].dot(b[1]), a[0].dot(b[1]) + a[1].dot(b[0]))


def _added(a: Pair, factor: complex, b: Pair) -> Pair:
    real, imaginary = factor.real, factor.imag
    return combine([1.0, real, -imaginary], [a[0], *b]), combine([1.0, imaginary, real], [a[1], *b])
