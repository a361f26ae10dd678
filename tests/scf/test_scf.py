"""The ground state against PySCF."""

import tracemalloc

import numpy as np
import pytest
import scipy.linalg
from pyscf import dft, gto, scf

from spamm_tdscf import Accuracy, structures
from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.errors import ConvergenceError, ConvergenceWarning, InputError
from spamm_tdscf.runtime import ledger, threads
from spamm_tdscf.scf import RHF, RKS, ground_state
from spamm_tdscf.scf.guess import atomic_densities

WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"


def molecule(atom=WATER, basis="3-21g", **options):
    return gto.M(atom=atom, basis=basis, verbose=0, **options)


def solved(mf):
    return mf.run(conv_tol=1e-12, conv_tol_grad=1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"basis": "6-31g*", "cart": True},
        {"atom": "He", "basis": "sto-3g"},
        {"atom": "Ne", "basis": "sto-3g"},
        {"atom": "H 0 0 0; H 0 0 0.74", "basis": "sto-3g"},
        {"atom": "H 0 0 0; H 0 0 4", "basis": "6-31g"},
        {"atom": "O 0 0 0; H 0 0 0.96", "basis": "6-31+g", "charge": -1},
        {"atom": "Li 0 0 0; F 0 0 1.6; ghost-O 0 2 0"},
        {"atom": "Na 0 0 0; Cl 0 0 2.4", "basis": "lanl2dz", "ecp": "lanl2dz"},
        {"atom": "I 0 0 0; H 0 0 1.61"},  # a core level at -1,170 hartree
        {"basis": "unc-6-31g"},  # and empty levels as far up
    ],
    ids=lambda options: " ".join(map(str, options.values())),
)
def test_same_solution_as_pyscf(options):
    mol = molecule(**options)
    theirs, ours = solved(scf.RHF(mol)), RHF(mol, "tight").run()
    assert ours.converged
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-7)
    np.testing.assert_allclose(ours.make_rdm1(), theirs.make_rdm1(), atol=1e-5)
    state = ours.state
    np.testing.assert_allclose(np.linalg.eigvalsh(state.fock.to_dense()), theirs.mo_energy, atol=1e-5)
    if state.occupied < mol.nao:
        edges = theirs.mo_energy[state.occupied - 1 : state.occupied + 1]
        np.testing.assert_allclose(state.spectrum[1:3], edges, atol=0.1 * np.ptp(edges))


@pytest.mark.parametrize("atom", ["O 0 0 0; O 0 0 1.21", "C", "H 0 0 0; H 0 0 12"])
def test_a_guess_without_a_gap_ends_in_an_aufbau_solution(atom):
    mol = molecule(atom, "6-31g")
    ours, theirs = RHF(mol).run(), scf.RHF(mol)
    assert ours.converged
    density = ours.make_rdm1()
    orbitals = scipy.linalg.eigh(theirs.get_fock(dm=density), theirs.get_ovlp())[1][:, : mol.nelectron // 2]
    np.testing.assert_allclose(density, 2 * orbitals @ orbitals.T, atol=2e-3)
    assert ours.e_tot == pytest.approx(theirs.energy_tot(density), abs=1e-5)
    assert ours.e_tot < theirs.kernel() + 1e-5


def test_a_stalled_iteration_is_rescued(caplog):
    mol = molecule("Fe 0 0 0; O 0 0 1.62")
    with caplog.at_level("INFO", "spamm_tdscf"):
        ours = RHF(mol).run()
    assert "stalled" in caplog.text
    assert ours.converged
    assert ours.e_tot == pytest.approx(scf.RHF(mol).kernel(ours.make_rdm1()), abs=2e-4)


@pytest.mark.parametrize(("accuracy", "error"), [("loose", 1e-4), ("normal", 1e-5), ("tight", 1e-7)])
def test_a_chain_of_many_leaves(polyyne, accuracy, error):
    ours = RHF(polyyne.mol, accuracy).run()
    assert ours.e_tot == pytest.approx(polyyne.e_tot, abs=error * polyyne.mol.natm)
    root = scipy.linalg.sqrtm(polyyne.get_ovlp())
    assert abs(root @ (ours.make_rdm1() - polyyne.make_rdm1()) @ root).max() < 10 * error
    density = ours.state.density
    assert (density @ density - density).max_abs() < error
    assert ours.n_iterations <= 20
    assert {"setup", "scf", "exchange", "coulomb", "algebra"} <= set(ours.timings)


@pytest.fixture(scope="module")
def polyyne():
    mol = structures.polyyne(10, basis="3-21g")
    mol.verbose = 0
    return solved(scf.RHF(mol))


@pytest.mark.parametrize("xc", ["hf", "lda,vwn", "b3lyp", "cam-b3lyp"])
def test_kohn_sham(xc):
    theirs, ours = solved(dft.RKS(molecule(), xc)), RKS(molecule(), xc, "tight", grid_level=3).run()
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-6)
    np.testing.assert_allclose(ours.make_rdm1(sparse=True).toarray(), theirs.make_rdm1(), atol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"atom": "Fe 0 0 0; Br 0 0 2.3; Br 0 0 -2.3", "basis": "cc-pvdz"},
        {"atom": "Au 0 0 0; Au 0 0 2.5", "basis": "def2-svp", "ecp": "def2-svp", "cart": True},
    ],
)
def test_atomic_densities_hold_every_electron(options):
    mol = molecule(**options)
    basis = Basis(mol)
    density = basis.to_pyscf(atomic_densities(basis)).toarray()
    populations = 2 * np.diag(density @ mol.intor("int1e_ovlp"))
    np.testing.assert_allclose(np.add.reduceat(populations, mol.aoslice_by_atom()[:, 2]), mol.atom_charges())


def test_work_and_memory_are_linear():
    RHF(molecule("H 0 0 0; H 0 0 0.74", "sto-3g"), "loose").run()  # loads the kernels
    costs = []
    for atoms in (600, 1800):
        chain = molecule([("H", (0, 0, 1.3 * n - 0.5 * (n % 2))) for n in range(atoms)], "sto-3g")
        tracemalloc.start()
        with ledger.recording() as record:
            mf = RHF(chain, "loose").run()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        work = [record.work[kind] / mf.n_iterations for kind in ("leaf_products", "leaves", "quartets")]
        costs.append([*work, peak])
    assert (np.divide(costs[1], costs[0]) < 3.6).all()


def test_a_nearly_dependent_basis(caplog):
    caplog.set_level("INFO", "spamm_tdscf")
    mol = molecule(WATER + "; ghost-H 0 0.7577 -0.4692")
    theirs, ours = scf.RHF(mol), RHF(mol).run()
    assert ours.converged
    assert ours.state.smallest_overlap == pytest.approx(np.linalg.eigvalsh(theirs.get_ovlp())[0], rel=0.05)
    assert ours.state.smallest_overlap < 3e-8
    # Nearly the same space, but well enough conditioned for PySCF to keep every function.
    apart = scf.RHF(molecule(WATER + "; ghost-H 0 0.7672 -0.4692"))
    assert ours.e_tot == pytest.approx(apart.kernel(), abs=1e-4)
    with pytest.raises(InputError, match="too nearly linearly dependent for this accuracy"):
        RHF(mol, "tight").run()
    assert ours.n_dependent == 0 and "is kept; PySCF drops" in caplog.text


def test_the_papers_loose_thresholds_do_not_stall(caplog):
    mol = molecule(structures.ppv(2).atom, "6-31g**")
    with caplog.at_level("INFO", "spamm_tdscf"):
        ours = RHF(mol, Accuracy(1e-4, 1e-5, scf_tolerance=4e-6)).run()
    assert ours.converged and "stalled" not in caplog.text
    assert ours.e_tot == pytest.approx(-537.1536134, abs=5e-3)  # PySCF


def test_the_thread_count_changes_nothing(monkeypatch):
    energies = []
    for count in (1, 3):
        monkeypatch.setattr(threads, "_limit", count)
        energies.append(RHF(structures.ppv(3, basis="3-21g"), "loose").kernel())
    assert energies[0] == energies[1]


def test_an_unconverged_state_is_flagged_and_refused():
    with pytest.warns(ConvergenceWarning, match="2 cycles"):
        mf = RHF(molecule(), max_cycle=2).run()
    assert not mf.converged
    assert mf.e_tot == pytest.approx(scf.RHF(mf.mol).energy_tot(mf.make_rdm1()), abs=1e-4)
    with pytest.raises(InputError, match="not converged"):
        ground_state(mf)


def test_a_pure_functional_without_a_gap_says_so():
    with pytest.raises(ConvergenceError, match="no gap"):
        RKS(molecule("O 0 0 0; O 0 0 1.21"), "lda,vwn", "loose").run()


def test_restart(polyyne):
    snapshots = []
    whole = RHF(polyyne.mol, callback=lambda step: snapshots.append(step.snapshot())).run()
    assert len(snapshots) == whole.n_iterations
    for snapshot in (snapshots[1], snapshots[-3], snapshots[-1]):
        resumed = RHF(polyyne.mol)
        resumed.restart = snapshot
        assert resumed.kernel() == pytest.approx(polyyne.e_tot, abs=1e-5)
        assert resumed.n_iterations <= whole.n_iterations + 2
    finished = RHF(polyyne.mol)
    finished.restart = whole.snapshot()
    with ledger.recording() as record:
        assert finished.kernel() == whole.e_tot
    assert finished.converged
    assert not record.work["quartets"]
    for other in (RHF(molecule()), RKS(polyyne.mol, "pbe")):
        other.restart = whole.snapshot()
        with pytest.raises(InputError, match="another molecule, basis or functional"):
            other.run()


def test_the_state_follows_the_accuracy_that_is_asked_for(polyyne):
    mf = RHF(polyyne.mol, "loose")
    state = ground_state(mf, "tight")
    assert state.energy == pytest.approx(polyyne.e_tot, abs=1e-6)
    assert (state.accuracy.epsilon, mf.state.accuracy.epsilon) == (1e-6, 1e-3)
    given = Accuracy(1e-3, 1e-4)
    looser = ground_state(mf, given)
    assert looser.density is mf.state.density
    assert looser.accuracy.tau_2e == 1e-4 > mf.state.accuracy.tau_2e
    quartets = []
    for ground in (looser, mf.state):
        with ledger.recording() as record:
            ground.response(singlet=True)([ground.density], 1.0)
        quartets.append(record.work["quartets"])
    assert quartets[0] < quartets[1]


def test_pyscf_ground_states_are_adopted():
    mol = molecule(symmetry=True)
    for theirs in (scf.RHF(mol).run(), scf.RHF(mol).newton().run(), dft.RKS(mol, "pbe0").run()):
        state = ground_state(theirs, "tight")
        assert state.energy == pytest.approx(theirs.e_tot, abs=1e-6)
    assert (state.exchange.full, state.grid_level) == (0.25, 3)


def in_a_field(mol):
    mf, core = scf.RHF(mol), scf.hf.get_hcore(mol) + 0.01 * mol.intor("int1e_r")[2]
    mf.get_hcore = lambda *_: core
    return mf.run()


def without_exchange(mol):
    mf, get_jk = scf.RHF(mol), scf.RHF(mol).get_jk
    mf.get_jk = lambda *args, **kwargs: np.array(get_jk(*args, **kwargs)) * [[[1]], [[0.9]]]
    return mf.run()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda mol: scf.UHF(mol), "UHF"),
        (lambda mol: scf.ROHF(mol), "ROHF"),
        (lambda mol: scf.GHF(mol), "GHF"),
        (lambda mol: scf.RHF(mol), "not converged"),
        (lambda mol: scf.RHF(mol).density_fit(), "density fitting"),
        (lambda mol: scf.RHF(mol).x2c(), "X2C"),
        (lambda mol: scf.RHF(mol).ddCOSMO(), "solvent model ddCOSMO"),
        (lambda mol: scf.addons.smearing(scf.RHF(mol), sigma=0.1).run(), "fractional"),
        (in_a_field, "get_hcore"),
        (without_exchange, "plain Hamiltonian"),
        (lambda mol: mol, "expected a ground state"),
    ],
)
def test_other_hamiltonians_are_refused(make, cause):
    with pytest.raises(InputError, match=cause):
        ground_state(make(molecule()))


@pytest.mark.parametrize(
    ("misuse", "cause"),
    [
        (lambda: RHF(molecule(spin=2)), "open shell"),
        (lambda: RHF("water.xyz"), "Mole"),
        (lambda: RHF(molecule(), "sloppy"), "accuracy"),
        (lambda: RHF(molecule(), max_cycle=0), "max_cycle"),
        (lambda: RHF(molecule(), callback=1), "callback"),
        (lambda: RHF(molecule()).make_rdm1(), "run"),
        (lambda: RKS(molecule(), "no such"), "functional"),
        (lambda: RKS(molecule(), "pbe", grid_level=12), "grid_level"),
        (
            lambda: RHF(molecule("He 0 0 0; ghost-He 0 0 0", "sto-3g", charge=-2)).run(),
            "linearly independent",
        ),
    ],
)
def test_misuse_is_named(misuse, cause):
    with pytest.raises(InputError, match=cause):
        misuse()


def test_deep_core_levels_leave_no_floor_under_the_residual(caplog):
    """Truncating the density costs its threshold times a core level, 490 hartree for bromine."""
    row = [(symbol, (0, y, 3.6 * k)) for k in range(6) for symbol, y in (("Br", 0), ("H", 1.41))]
    with caplog.at_level("INFO", "spamm_tdscf"):
        mf = RHF(molecule(row), Accuracy(1e-4, 1e-8, scf_tolerance=4e-5), max_cycle=12).run()
    assert mf.converged and "stalled" not in caplog.text
    assert (np.diff(np.log(mf.residuals[-4:])) < -0.5).all()


def test_the_model_saves_cycles_and_leaves_the_answer(monkeypatch):
    mol = structures.ppv(2, "3-21g")
    foreseeing = RHF(mol, "tight").run()
    monkeypatch.setattr("spamm_tdscf.scf.iteration.rotation.LARGEST_ANSWER", 0)
    plain = RHF(mol, "tight").run()
    assert foreseeing.n_iterations <= 0.8 * plain.n_iterations
    assert foreseeing.e_tot == pytest.approx(plain.e_tot, abs=1e-7)
