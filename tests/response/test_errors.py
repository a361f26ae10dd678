"""Each root's measured error against its true one, and the climb to finer thresholds and grids."""

import gc
import weakref

import dense
import numpy as np
import pytest
import sweep
from g2 import mole
from pyscf import dft, gto

import spamm_tdscf as st
from spamm_tdscf.response import ladder
from spamm_tdscf.response.grid_shift import GridShift
from spamm_tdscf.response.subspace import Subspace
from spamm_tdscf.runtime import ledger

pytestmark = pytest.mark.filterwarnings("ignore:.*cuts a degenerate set")
GUARD = [pytest.mark.slow, pytest.mark.guard]
TETRAHEDRON = np.array([(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]) / 3**0.5


def assert_covered(td, exact, promise=1e-4):
    error = abs(td.e - exact)
    assert (error <= promise * exact)[td.converged].all() and (td.errors <= promise * exact)[
        td.converged
    ].all()
    assert (error <= np.maximum(3 * td.errors, promise * exact / 10)).all()


def test_an_ordinary_root_stays_on_the_presets_rung():
    mol = mole("C2H4", "6-31g")
    td = st.TDHF(st.RHF(mol)).run()
    assert td.converged[0] and td.thresholds == td.mf.state.accuracy
    assert_covered(td, dense.roots(dense.ground(mol), 1).e)


@pytest.mark.parametrize("atoms", [None, [0, 1]])
def test_the_solvers_spaces_are_gone_before_the_rung_below_is_made(atoms, monkeypatch):
    """Both would set the peak of memory, and Python's collector may not run for minutes."""
    spaces, alive, ritz, below = weakref.WeakSet(), [], Subspace.ritz, ladder.Ladder.rung_below
    monkeypatch.setattr(Subspace, "ritz", lambda self: spaces.add(self) or ritz(self))
    monkeypatch.setattr(ladder.Ladder, "rung_below", lambda self: alive.append(len(spaces)) or below(self))
    mol = gto.M(atom="H 0 0 0; H 0 0 0.8; Li 0 4 0; H 0 4 1.6", basis="3-21g", verbose=0)
    gc.disable()
    try:
        st.TDHF(st.RHF(mol), atoms=atoms).run()
    finally:
        gc.enable()
    assert alive == [0]


def test_a_root_near_an_instability_climbs():
    mol = gto.M(atom="H 0 0 0; H 0 0 1.19", basis="6-31g", verbose=0)
    td = st.TDHF(st.RHF(mol), singlet=False).run()
    assert td.converged[0] and td.thresholds.tau_mtx < td.mf.state.accuracy.tau_mtx
    assert_covered(td, dense.roots(dense.ground(mol), 1, singlet=False).e)


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=GUARD) for n in range(1, 12))])
def test_a_low_triplets_error_covers_its_steps_noise_and_a_fast_scfs_residual(seed):
    """Near an instability both are magnified, and either may be as large on the rung below."""
    rng, accuracy = np.random.default_rng(seed), ("loose", "normal")[seed % 2]
    atoms = sweep.turned("C2H2", rng)
    mol = gto.M(atom=list(zip(atoms.symbols, atoms.positions)), basis=("6-31g", "3-21g")[seed % 2], verbose=0)
    mf, exact = st.RHF(mol, accuracy).run(), dense.roots(dense.ground(mol), 2, singlet=False).e
    for count in 1, 2:
        td = st.TDHF(mf, count, singlet=False, seed=seed).run()
        assert td.converged.all()
        assert_covered(td, exact[:count], sweep.PROMISE[accuracy])


@pytest.mark.parametrize("seed", range(4))
def test_a_root_climbs_although_its_gaps_happen_not_to_move_on_the_rung_below(seed):
    """There both pi levels of HCN are off by the same amount, which its lowest triplet magnifies."""
    mol = mole("HCN", "3-21g")
    td = st.TDHF(st.RHF(mol), 2, singlet=False, seed=seed).run()
    assert td.converged.all()
    assert (abs(td.e - dense.roots(dense.ground(mol), 2, singlet=False).e) < td.errors).all()


@pytest.mark.slow
def test_the_narrower_rung_below_loose_still_shows_the_scfs_residual():
    assert not sweep.faults(10032, many_leaves=1200)


def test_the_next_state_pulls_on_a_root_however_the_model_places_it():
    """Methane's low Rydberg triplets lie a few millihartree apart."""
    for seed in range(3):
        mol = mole("CH4", "6-31+g", shake=0.004 * (1 + seed))
        td = st.TDHF(st.RHF(mol), 2, singlet=False, seed=seed).run()
        assert abs(td.e / dense.roots(dense.ground(mol), 2, singlet=False).e - 1).max() < 5e-6


def test_a_ground_state_with_no_rougher_one_is_measured_against_a_finer():
    mol = mole("H2O")
    peer = dense.ground(mol)
    td = st.TDHF(peer, 2).run()
    assert td.converged.all() and td.thresholds.tau_mtx < 1e-5
    assert_covered(td, dense.roots(peer, 2).e)


def test_thresholds_of_ones_own_are_used_as_they_are():
    given = st.Accuracy(tau_mtx=1e-4)
    assert st.TDHF(st.RHF(mole("H2O"), given)).run().thresholds == given


def test_a_root_that_needs_a_finer_grid_gets_it_and_keeps_its_thresholds():
    mol = gto.M(atom="Li 0 0 0; H 0 0 1.6", basis="sto-3g", verbose=0)
    td = st.TDA(st.RKS(mol, "wb97x")).run()
    assert td.thresholds.grid_level > 3 and td.thresholds.tau_mtx == 1e-5
    assert td._finished().properties.orbitals.ground.inverse_root is td.mf.state.inverse_root
    assert_covered(td, dense.roots(dense.ground(mol, "wb97x", (200, 590)), 1, True, True).e)


@pytest.mark.parametrize(("singlet", "tda"), [(True, False), (False, True)])
def test_the_shift_on_another_grid_is_pyscfs_for_the_same_density(singlet, tda):
    mol, roots = mole("H2O"), []
    td = (st.TDA if tda else st.TDDFT)(st.RKS(mol, "b3lyp", grid_level=0), 3, singlet=singlet).run()
    peer = dft.RKS(mol, xc="b3lyp").set(conv_tol=1e-11)
    peer.grids.level = 0
    density, occupied = peer.run().make_rdm1(), mol.nelectron // 2
    for level in 0, 3:
        peer.grids.reset().level = level
        fock = peer.get_fock(dm=density)
        for block in np.s_[:occupied], np.s_[occupied:]:  # each space on its own, so that the density stays
            orbitals = peer.mo_coeff[:, block]
            peer.mo_energy[block], turn = np.linalg.eigh(orbitals.T @ fock @ orbitals)
            peer.mo_coeff[:, block] = orbitals @ turn
        roots.append(dense.roots(peer, 3, singlet, tda).e)
    properties, expected = td._finished().properties, roots[1] - roots[0]
    shift = GridShift(properties.orbitals, lambda: properties.duals[:3], singlet)(3)
    assert shift.total.diagonal() == pytest.approx(expected, abs=0.03 * abs(expected).max())


def test_a_grid_that_the_next_one_bears_out_does_not_climb(caplog):
    mol = mole("N2")
    with caplog.at_level("INFO", "spamm_tdscf"):
        td = st.TDA(st.RKS(mol, "wb97x"), 3).run()
    assert "grid's error at level 5" in caplog.text and td.thresholds == td.mf.state.accuracy
    assert_covered(td, dense.roots(dense.ground(mol, "wb97x", (200, 590)), 3, True, True).e)


def test_a_region_and_the_rough_rung_reuse_the_ground_states_weights():
    mf = st.RKS(mole("CH3OH", "sto-3g"), "pbe0").run()
    with ledger.recording() as record:
        td = st.TDA(mf, atoms=[1, 3]).run()
    assert td.thresholds == mf.state.accuracy and record.work["box_shells"]
    assert not record.work["partition_steps"]


def test_a_root_that_no_grid_settles_is_not_converged_and_says_why(monkeypatch):
    monkeypatch.setattr(ladder, "FINEST_GRID", 3)
    mol = gto.M(atom="Li 0 0 0; F 0 0 1.564", basis="3-21g", verbose=0)
    with pytest.warns(st.ConvergenceWarning, match="no grid settles"):
        td = st.TDA(st.RKS(mol, "wb97x")).run()
    assert not td.converged[0] and td.errors[0] > 1e-4 * td.e[0]


@pytest.mark.filterwarnings("ignore:.*no grid settles")
@pytest.mark.parametrize(
    ("atoms", "xc"),
    [
        pytest.param("Na 0 0 1.95; O 0 0 0; H 0 0 -0.96", "b3lyp", marks=GUARD),
        pytest.param("Li 0 0 0; F 0 0 1.564", "wb97x", marks=pytest.mark.slow),
    ],
)
def test_a_metal_compounds_grid_is_inside_its_error(atoms, xc):
    mol = gto.M(atom=atoms, basis="6-31g*", verbose=0)
    td = st.TDDFT(st.RKS(mol, xc), 3).run()
    assert_covered(td, dense.roots(dense.ground(mol, xc, (300, 590), td.mf.make_rdm1()), 3).e)


@pytest.mark.slow
def test_a_compact_alkane_keeps_the_promise():
    """At the preset's own thresholds neopentane errs by more than twice the promise."""
    carbons = 1.54 * TETRAHEDRON
    hydrogens = [carbons[i] - 1.09 * TETRAHEDRON[j] for i in range(4) for j in range(4) if i != j]
    atoms = [("C", (0, 0, 0)), *(("C", x) for x in carbons), *(("H", x) for x in hydrogens)]
    mol = gto.M(atom=atoms, basis="def2-svp", verbose=0)
    td = st.TDHF(st.RHF(mol), 3).run()
    assert td.converged.all()
    assert_covered(td, dense.roots(dense.ground(mol), 3).e)


@pytest.mark.parametrize(
    ("name", "count"), [("CH3OH", 5), ("C2H6", 3), pytest.param("CH3CONH2", 5, marks=GUARD)]
)
def test_the_highest_states_rotatory_strength_is_within_two_percent(name, count):
    mol = mole(name, "6-31g", shake=0.05)
    peer = dense.ground(mol)
    exact, occupied = dense.roots(peer, count), mol.nelectron // 2
    holes, particles = np.split(peer.mo_coeff, [occupied], axis=1)
    gradient, angular = (
        np.einsum("kia,nia->nk", holes.T @ mol.intor(kind) @ particles, exact.x - exact.y)
        for kind in ("int1e_ipovlp", "int1e_cg_irxp")
    )
    expected = -(gradient * angular).sum(1) / exact.e
    found = st.TDHF(st.RHF(mol), count).run().rotatory_strength()
    assert found == pytest.approx(expected, abs=0.02 * abs(expected).max())


def test_a_deep_cores_residual_counts():
    """Chromate's triplet is near an instability. A rough rung leaves a residual in chromium's 1s shell."""
    noise = np.random.default_rng(0).uniform(-2e-3, 2e-3, (4, 3))
    atoms = [("Cr", (0, 0, 0)), *(("O", x) for x in 1.65 * TETRAHEDRON + noise)]
    mol = gto.M(atom=atoms, basis="sto-3g", charge=-2, verbose=0)
    td = st.TDHF(st.RHF(mol), singlet=False).run()
    assert td.converged[0] and td.residuals[0] < 0.01
    assert_covered(td, dense.roots(dense.ground(mol, density=td.mf.make_rdm1()), 1, singlet=False).e)
