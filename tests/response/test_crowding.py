"""More like chromophores than the solver compares."""

import warnings

import dense
import numpy as np
import pytest
from ase.build import molecule
from ase.data import s22
from pyscf import gto

import spamm_tdscf as st
from spamm_tdscf.response.model.coulomb_model import Model
from spamm_tdscf.response.model.guess import RIVAL_WINDOW, Guesses
from spamm_tdscf.response.operator import Liouvillian
from spamm_tdscf.response.orbitals import Orbitals


@pytest.mark.parametrize(
    ("molecules", "warned"), [pytest.param(30, False, marks=pytest.mark.slow), (44, True)]
)
def test_the_warning_comes_only_past_36_close_states(molecules, warned):
    """Each H2 has one triplet, and all lie within 0.002 hartree."""
    atoms = [("H", (6.0 * k, y, 0)) for k in range(molecules) for y in (0, 0.74 + 2e-5 * k)]
    mol = gto.M(atom=atoms, basis="sto-3g", verbose=0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        td = st.TDA(st.RHF(mol), singlet=False).run()
    crowding = [w.category for w in caught if "more than 36 states" in str(w.message)]
    assert crowding == [st.SpectrumWarning] * warned
    longest = dense.ground(gto.M(atom=atoms[-2:], basis="sto-3g", verbose=0))
    assert td.e[0] == pytest.approx(dense.roots(longest, 1, False, True).e[0], rel=1e-4)


def test_the_model_places_a_donor_an_acceptor_and_a_free_water_alike():
    """In a liquid only the rivals are followed, so the model must rank like molecules within their window."""
    dimer = s22.create_s22_system("Water_dimer")
    cluster = dimer + molecule("H2O")
    cluster.positions[6:] += (0, 0, 8)
    mol = gto.M(atom=list(zip(cluster.symbols, cluster.positions)), basis="3-21g", verbose=0)
    model = Model(Liouvillian(Orbitals(st.RHF(mol).run().state), singlet=True, tamm_dancoff=True))
    levels = Guesses(model, np.random.default_rng(0), wanted=3).lowest().levels[:3]
    offsets = levels - dense.roots(dense.ground(mol), 3, True, True).e
    assert np.ptp(offsets) < RIVAL_WINDOW and abs(offsets).max() < model.error


def test_the_models_settled_roots_keep_no_history():
    """In a large liquid, the search for spares would otherwise hold more than the solver ever does."""
    mol, sizes = st.structures.ppv(2, "sto-3g"), []
    model = Model(Liouvillian(Orbitals(st.RHF(mol, "loose").run().state), singlet=True, tamm_dancoff=True))
    roots = Guesses(model, np.random.default_rng(0), wanted=1).lowest()
    roots.find(1, 20)
    ritz = roots._space.ritz
    roots._space.ritz = lambda: sizes.append(len(roots._space)) or ritz()
    roots.find(1, 24)
    assert len(roots.levels) == 24 and max(sizes) < 3 * 24
