"""The SIMD building blocks that have one form for AVX-512 and another for every other CPU."""

import ctypes

import numpy as np
import pytest

from spamm_tdscf.kernels.simd import native
from spamm_tdscf.kernels.simd.lanes import LOOKUP, Lanes

TABLES = np.random.default_rng(0).random((7, LOOKUP))


def look_up(builder, arguments, bits, portable):
    v = Lanes(builder, bits)
    v.avx512 &= not portable
    places, out = map(v.floats, arguments)
    for n, entries in enumerate(v.lookup(TABLES, v.whole(v.load(places)))):
        v.store(entries, out, n)


@pytest.mark.parametrize("portable", [False, True])
@pytest.mark.parametrize("bits", [32, 64])
def test_each_lane_finds_its_entries(bits, portable, monkeypatch, tmp_path):
    monkeypatch.setattr(native, "cache_folder", lambda module: tmp_path)
    address = native.routine("pp")(look_up)(bits, portable)
    run = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)(address)
    for chosen in np.random.default_rng(1).permutation(LOOKUP).reshape(-1, 512 // bits):
        places = chosen.astype(f"float{bits}")
        found = np.zeros((len(TABLES), len(chosen)), places.dtype)
        run(places.ctypes.data, found.ctypes.data)
        assert np.array_equal(found, TABLES[:, chosen].astype(places.dtype))
