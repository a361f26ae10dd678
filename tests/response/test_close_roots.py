"""The safeguards for roots that lie closer together than the model, or a single vector, can sort out."""

import warnings

import dense
import numpy as np
import pytest
from g2 import mole
from pyscf import gto

import spamm_tdscf as st
from spamm_tdscf.response.model.guess import Guesses
from spamm_tdscf.response.solvers import davidson

pytestmark = pytest.mark.filterwarnings("ignore:.*cuts a degenerate set")


@pytest.fixture(scope="module")
def cube():
    """An H2 on each corner. Their eight triplets lie within 0.003 hartree."""
    corners = 5.0 * np.array(list(np.ndindex(2, 2, 2)))
    bonds = [(0, 0, 0.74 + 4e-4 * k) for k in range(8)]
    atoms = [("H", place) for corner, bond in zip(corners, bonds) for place in (corner, corner + bond)]
    mol = gto.M(atom=atoms, basis="3-21g", verbose=0)
    return st.RHF(mol).run(), dense.roots(dense.ground(mol), 1, False, True).e


@pytest.mark.parametrize(("most_rivals", "warned"), [(36, False), (6, True)])
def test_davidson_finds_a_cluster_that_the_model_missed(cube, monkeypatch, most_rivals, warned):
    """It begins with three vectors, and adds guards until one is clear of the cluster or it must warn."""
    monkeypatch.setattr(Guesses, "_count_candidates", lambda self, roots: (self.wanted, self.wanted))
    monkeypatch.setattr(davidson, "MOST_RIVALS", most_rivals)
    mf, exact = cube
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        td = st.TDA(mf, singlet=False, accuracy=mf.state.accuracy).run()  # the preset would solve twice
    crowding = [w.category for w in caught if f"states lie within {davidson.CLUSTER}" in str(w.message)]
    assert crowding == [st.SpectrumWarning] * warned
    assert td.converged[0] and td.e == pytest.approx(exact, rel=1e-4)
    assert len(td._finished().roots.vectors()) > (most_rivals if warned else 8)


def test_the_papers_solver_hands_close_roots_to_davidson(cube, caplog):
    """On its own it stops on a mixture of the triplets, which is too high."""
    mf, exact = cube
    with caplog.at_level("INFO", "spamm_tdscf"):
        td = st.TDA(mf, singlet=False, solver="quirqi").run()
    assert "other roots lie close" in caplog.text
    assert td.converged[0] and td.e == pytest.approx(exact, rel=1e-4)


@pytest.mark.slow
def test_quirqi_ends_on_cyclobutanes_lowest_root():
    """On its own it stops at 0.44905."""
    td = st.TDHF(st.RHF(mole("cyclobutane")), solver="quirqi").run()
    assert td.converged[0] and td.e[0] == pytest.approx(0.448799, rel=1e-4)  # by dense diagonalisation


def carbon_monoxides(count):
    """Each has a ππ* triplet that the model puts 0.12 hartree too high, and that Y takes to the bottom."""
    bonds = [(4.5 * k, 0.3 * k * k, 1.15 + 0.0023 * k) for k in range(count)]
    atoms = [atom for x, y, z in bonds for atom in (("C", (x, y, 0)), ("O", (x, y, z)))]
    return gto.M(atom=atoms, basis="sto-3g", verbose=0)


@pytest.mark.parametrize(
    ("molecules", "count", "seeds"),
    [
        (3, 1, range(3)),
        (3, 3, range(3)),
        (5, 3, [7]),  # guards alone miss a root with this seed
        pytest.param(3, 1, range(3, 6), marks=pytest.mark.slow),
        pytest.param(3, 3, range(3, 6), marks=pytest.mark.slow),
        pytest.param(5, 3, range(12), marks=pytest.mark.slow),
        pytest.param(8, 1, range(6), marks=pytest.mark.slow),
    ],
)
def test_triplets_that_the_model_ranks_far_too_high_are_found(molecules, count, seeds):
    mol = carbon_monoxides(molecules)
    mf, exact = st.RHF(mol, "loose").run(), dense.roots(dense.ground(mol), count, singlet=False).e
    for seed in seeds:
        td = st.TDHF(mf, count, singlet=False, seed=seed).run()
        assert td.converged.all() and td.e == pytest.approx(exact, rel=1e-3)


def test_a_run_resumed_in_mid_iteration_still_probes_for_missed_roots(caplog):
    mol = carbon_monoxides(5)
    mf, exact = st.RHF(mol, "loose").run(), dense.roots(dense.ground(mol), 3, singlet=False).e
    with pytest.warns(st.ConvergenceWarning):
        interrupted = st.TDHF(mf, 3, singlet=False, seed=7, max_cycle=3).run()
    td = st.TDHF(mf, 3, singlet=False, seed=7)
    td.restart = interrupted.snapshot()
    with caplog.at_level("INFO", "spamm_tdscf"):
        caplog.clear()
        td.run()
    assert "searches for them from noise" in caplog.text
    assert td.converged.all() and td.e == pytest.approx(exact, rel=1e-3)


@pytest.mark.slow
def test_a_band_whose_kinds_the_model_confuses_converges():
    """A polyyne has three bands in one place in the model. Commit 655e3d3 gives 0.106876."""
    ground = st.RHF(st.structures.polyyne(192, "sto-3g"), "loose").run()
    for seed in range(3):
        td = st.TDHF(ground, seed=seed, max_cycle=30).run()
        assert td.converged.all() and td.e[0] == pytest.approx(0.106876, rel=1e-3)
