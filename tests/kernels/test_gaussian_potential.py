"""Both forms of the Boys function, against SciPy's incomplete gamma function."""

import ctypes

import numpy as np
import pytest
from scipy.special import gamma, gammainc

from spamm_tdscf.kernels.integrals.gaussian_potential import potential, with_powers
from spamm_tdscf.kernels.simd import native
from spamm_tdscf.kernels.simd.lanes import Lanes


def derivatives(builder, arguments, bits, order):
    v = Lanes(builder, bits)
    v.avx512 = False  # which has the table at every order
    squares, out = map(v.floats, arguments)
    form = potential(v, order)
    x, root = form.argument(v.load(squares), v.constant(1))
    for n, value in enumerate(with_powers(form.factors(x), root, root * root)):
        v.store(value, out, n)


@pytest.mark.parametrize(("bits", "tolerance"), [(32, 6e-7), (64, 3e-14)])
@pytest.mark.parametrize("order", [0, 1, 2, 3, 4, 5, 6, 8, 12])
def test_each_derivative_is_right_at_all_distances(bits, tolerance, order, monkeypatch, tmp_path):
    """An integral has f_n times up to r^n, so errors count against the largest value of that."""
    monkeypatch.setattr(native, "cache_folder", lambda module: tmp_path)
    run = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 2)(native.routine("pp")(derivatives)(bits, order))
    t = np.append(np.linspace(1e-3, 60, 1600), np.geomspace(60, 1e4, 160)).astype(f"float{bits}")
    t = t.reshape(-1, 1, 512 // bits)
    found = np.zeros((len(t), order + 1, t.shape[-1]), t.dtype)
    for squares, out in zip(t, found):
        run(squares.ctypes.data, out.ctypes.data)
    t, n = t.astype(float), np.arange(order + 1)[:, None]
    exact = (-2.0) ** n * gamma(n + 0.5) * gammainc(n + 0.5, t) / (np.pi**0.5 * t ** (n + 0.5))
    errors, sizes = ((abs(x) * t ** (n / 2)).max((0, 2)) for x in (found - exact, exact))
    assert (errors < tolerance * (1 + n[:, 0]) * sizes).all(), errors / sizes
