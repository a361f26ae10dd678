"""The test that no root was missed, on roots that the model misplaces or cannot tell apart."""

import dense
import numpy as np
import planted
import pytest
from g2 import mole
from pyscf import gto
from scipy.optimize import curve_fit

import spamm_tdscf as st
from spamm_tdscf.response.model import band
from spamm_tdscf.response.operator import Liouvillian
from spamm_tdscf.response.orbitals import Orbitals

pytestmark = pytest.mark.filterwarnings("ignore:.*cuts a degenerate set")
GUARD = [pytest.mark.slow, pytest.mark.guard]


@pytest.mark.parametrize(
    ("risk", "seeds"),
    [
        (0.01, 25),
        pytest.param(0.01, 2000, marks=pytest.mark.slow),
        pytest.param(0.001, 10_000, marks=pytest.mark.slow),
    ],
)
def test_planted_roots_are_missed_less_often_than_the_stated_chance(risk, seeds):
    assert sum(planted.is_missed(seed, risk) for seed in range(seeds)) < risk * seeds


def test_planted_roots_are_missed_without_the_test():
    assert all(planted.is_missed(seed, risk=1e3) for seed in range(5))


def with_guest(chain, height):
    """N2O, whose lowest state the model puts far too high, above the chain's middle."""
    centre = chain.atom_coords("angstrom").mean(0) + np.array([0, height, height])
    guest = [(symbol, centre + np.array([x, 0, 0])) for symbol, x in (("N", -1.19), ("N", 0), ("O", 1.19))]
    host = list(zip(chain.elements, chain.atom_coords("angstrom")))
    return (gto.M(atom=atoms, basis="sto-3g", verbose=0) for atoms in (host + guest, guest))


@pytest.mark.parametrize(("rings", "seeds"), [(3, 1), pytest.param(8, 3, marks=GUARD)])
def test_a_guests_root_under_a_chains_is_found(rings, seeds):
    both, guest = with_guest(st.structures.ppv(rings, "sto-3g"), 8.0)
    mf, alone = st.RHF(both).run(), dense.roots(dense.ground(guest), 1).e
    for seed in range(seeds):
        td = st.TDHF(mf, seed=seed).run()
        assert td.converged[0] and td.e == pytest.approx(alone, rel=1e-3) and td.complete_below == td.e[0]


def test_in_a_band_the_test_is_lowered_and_says_so(monkeypatch):
    monkeypatch.setattr(band, "LONG", 3.0)
    mol = st.structures.ppv(2, "sto-3g")
    td = st.TDA(st.RHF(mol)).run()
    assert td.converged[0] and td.complete_below == pytest.approx(td.e[0] - 0.003)
    assert td.e == pytest.approx(dense.roots(dense.ground(mol), 1, True, True).e, rel=1e-4)


def test_an_unfinished_test_leaves_no_root_converged():
    mf = st.RHF(mole("H2O")).run()
    whole = st.TDHF(mf).run()
    with pytest.warns(st.ConvergenceWarning):
        td = st.TDHF(mf, max_cycle=whole.n_iterations - 2).run()
    assert not td.converged[0] and td.complete_below == -np.inf


@pytest.fixture(scope="module")
def cube():
    """An H2 on each corner. Their eight triplets lie within 0.003 hartree."""
    corners = 5.0 * np.array(list(np.ndindex(2, 2, 2)))
    bonds = [(0, 0, 0.74 + 4e-4 * k) for k in range(8)]
    atoms = [("H", place) for corner, bond in zip(corners, bonds) for place in (corner, corner + bond)]
    mol = gto.M(atom=atoms, basis="3-21g", verbose=0)
    return st.RHF(mol).run(), dense.roots(dense.ground(mol), 1, False, True).e


def test_the_lowest_of_eight_close_roots_is_found(cube):
    mf, exact = cube
    td = st.TDA(mf, singlet=False).run()
    assert td.converged[0] and td.e == pytest.approx(exact, rel=1e-4)


def test_the_lowest_of_44_close_roots_is_found():
    """Each H2 has one triplet, and all lie within 0.002 hartree."""
    atoms = [("H", (6.0 * k, y, 0)) for k in range(44) for y in (0, 0.74 + 2e-5 * k)]
    td = st.TDA(st.RHF(gto.M(atom=atoms, basis="sto-3g", verbose=0)), singlet=False).run()
    longest = dense.ground(gto.M(atom=atoms[-2:], basis="sto-3g", verbose=0))
    assert td.converged[0] and td.e == pytest.approx(dense.roots(longest, 1, False, True).e, rel=1e-4)


def test_the_papers_solver_hands_close_roots_to_davidson(cube):
    """On its own it stops on a mixture of the triplets, which is too high."""
    mf, exact = cube
    td = st.TDA(mf, singlet=False, solver="quirqi").run()
    assert td.converged[0] and td.e == pytest.approx(exact, rel=1e-4)


@pytest.mark.slow
def test_quirqi_ends_on_cyclobutanes_lowest_root():
    """On its own it stops at 0.44905."""
    mol = mole("cyclobutane")
    td = st.TDHF(st.RHF(mol), solver="quirqi").run()
    assert td.converged[0] and td.e == pytest.approx(dense.roots(dense.ground(mol), 1).e, rel=1e-4)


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
        (5, 3, [7]),
        pytest.param(3, 1, range(3, 6), marks=pytest.mark.slow),
        pytest.param(3, 3, range(3, 6), marks=pytest.mark.slow),
        pytest.param(5, 3, range(12), marks=pytest.mark.slow),
        pytest.param(8, 1, range(6), marks=GUARD),
    ],
)
def test_triplets_that_the_model_ranks_far_too_high_are_found(molecules, count, seeds):
    mol = carbon_monoxides(molecules)
    mf, exact = st.RHF(mol, "loose").run(), dense.roots(dense.ground(mol), count, singlet=False).e
    for seed in seeds:
        td = st.TDHF(mf, count, singlet=False, seed=seed).run()
        assert td.converged.all() and td.e == pytest.approx(exact, rel=1e-3)


def test_a_run_resumed_in_mid_iteration_is_tested_afresh():
    mol = carbon_monoxides(5)
    mf, exact = st.RHF(mol, "loose").run(), dense.roots(dense.ground(mol), 3, singlet=False).e
    with pytest.warns(st.ConvergenceWarning):
        interrupted = st.TDHF(mf, 3, singlet=False, seed=7, max_cycle=3).run()
    td = st.TDHF(mf, 3, singlet=False, seed=7)
    td.restart = interrupted.snapshot()
    td.run()
    assert td.converged.all() and td.e == pytest.approx(exact, rel=1e-3)


@pytest.mark.slow
def test_a_band_whose_kinds_the_model_confuses_converges():
    """A polyyne has three bands in one place in the model. Its edge follows from short chains."""
    lengths = np.array([12, 16, 20, 24])
    short = [dense.roots(dense.ground(st.structures.polyyne(int(n), "sto-3g")), 1).e[0] for n in lengths]
    (edge, stiffness, ends), _ = curve_fit(
        lambda n, e, c, a: e + c / (n + a) ** 2, lengths, short, (0.1, 1, 1)
    )
    ground = st.RHF(st.structures.polyyne(192, "sto-3g"), "loose").run()
    runs = [st.TDHF(ground, seed=seed).run() for seed in range(3)]
    assert np.ptp([td.e[0] for td in runs]) < 1e-3 * edge  # the next of the band lies three times as far
    for td in runs:
        assert td.converged.all() and td.e[0] == pytest.approx(edge + stiffness / (192 + ends) ** 2, rel=3e-3)


def test_small_steps_see_as_many_integrals_at_the_papers_thresholds_as_at_a_preset():
    """With fewer, their noise fails the test on a long chain, and it starts over."""

    def relative_threshold(accuracy):
        operator = Liouvillian(Orbitals(st.RHF(mole("H2O"), accuracy).run().state), True, False)
        return operator.ground.accuracy.tau_2e * operator.slack / operator.smallest_step

    assert relative_threshold(st.Accuracy(1e-4, 1e-5)) == pytest.approx(relative_threshold("normal"))
