"""An earlier ground state as the guess."""

import gc
import weakref

import numpy as np
import pytest
from pyscf import gto
from scipy.spatial.transform import Rotation

import spamm_tdscf as st

WATER = np.array([[0, 0, 0.117], [0, 0.757, -0.469], [0, -0.757, -0.469]])
DIMER = np.vstack([WATER, WATER[:, [1, 2, 0]] + [0.3, 0.2, 3.0]])


def waters(positions, basis="6-31g*", **options):
    return gto.M(atom=list(zip("OHH" * 2, positions)), basis=basis, verbose=0, **options)


@pytest.mark.parametrize("cart", [False, True])
def test_a_turned_and_shaken_molecule_needs_fewer_cycles(cart):
    first, rng = st.RHF(waters(DIMER, cart=cart)).run(), np.random.default_rng(1)
    turned = Rotation.random(random_state=2).apply(DIMER) + 5
    for shake, saved in (0.0, 4), (0.003, 1):
        mol = waters(turned + shake * rng.normal(size=turned.shape), cart=cart)
        mf = st.RHF(mol, guess=first).run()
        assert mf.e_tot == pytest.approx(mol.RHF().run().e_tot, abs=2e-5)
        assert mf.n_iterations <= first.n_iterations - saved + cart


@pytest.mark.parametrize("order", [[3, 1, 2, 0, 4, 5], [3, 4, 5, 0, 1, 2]])
def test_any_geometry_and_another_functional(order):
    mol = waters(DIMER[order], "3-21g")
    mf = st.RKS(mol, "b3lyp", guess=st.RHF(waters(DIMER, "3-21g")).run()).run()
    theirs = mol.RKS(xc="b3lyp").run()
    assert mf.e_tot == pytest.approx(theirs.e_tot, abs=1e-4)
    assert mf.TDA().run().e == pytest.approx(theirs.TDA().run(nstates=3).e[:1], rel=1e-4)


def test_a_series_keeps_no_earlier_state_alive():
    first = st.RHF(waters(WATER, "sto-3g")).run()
    second, alive = st.RHF(waters(1.01 * WATER, "sto-3g"), guess=first).run(), weakref.ref(first)
    del first
    gc.collect()
    assert alive() is None
    second.mol = waters(WATER, "sto-3g", charge=2)
    assert second.run(guess=second).e_tot == pytest.approx(second.mol.RHF().run().e_tot, abs=1e-5)


def test_what_is_no_guess():
    first = st.RHF(waters(WATER, "3-21g"))
    with pytest.raises(st.InputError, match="has run"):
        st.RHF(first.mol, guess=first)
    for mol, cause in (waters(DIMER, "3-21g"), "other atoms"), (waters(WATER, "6-31g"), "another basis"):
        with pytest.raises(st.InputError, match=cause):
            st.RHF(mol, guess=first.run())
