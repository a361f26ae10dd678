import warnings

import dense
import numpy as np
import pytest
from g2 import mole
from pyscf import gto, scf

import spamm_tdscf as st
from spamm_tdscf.errors import SpectrumWarning
from spamm_tdscf.response.model.coulomb_model import Model
from spamm_tdscf.response.operator import Liouvillian
from spamm_tdscf.response.orbitals import Orbitals
from spamm_tdscf.response.solvers.polarization import polarization_guess

pytestmark = pytest.mark.filterwarnings("ignore:.*cuts a degenerate set")
STRETCHED = "H 0 0 0; H 0 0 2.5"


@pytest.fixture(scope="module")
def formaldehyde():
    mol = mole("H2CO", shake=0.05)
    return st.RHF(mol, "tight").run(), dense.ground(mol)


@pytest.fixture(scope="module")
def polyyne():
    return st.RHF(st.structures.polyyne(10, basis="3-21g")).run()


@pytest.mark.parametrize("method", [st.TDHF, st.TDA])
def test_properties_match_dense_x_and_y(formaldehyde, method):
    mf, peer = formaldehyde
    td, exact, mol = method(mf, nstates=3).run(), dense.roots(peer, 3, True, method is st.TDA), mf.mol
    np.testing.assert_allclose(td.e, exact.e, rtol=1e-6)
    o, v = peer.mo_coeff[:, peer.mo_occ > 0], peer.mo_coeff[:, peer.mo_occ == 0]
    values, vectors = np.linalg.eigh(peer.get_ovlp())
    root = vectors * np.sqrt(values) @ vectors.T
    on_atom = np.repeat(np.eye(mol.natm), np.diff(mol.aoslice_by_atom()[:, 2:]).ravel(), axis=0)
    for state, (e, x, y) in enumerate(zip(*exact)):
        density = np.sqrt(2) * (o @ x @ v.T + v @ y.T @ o.T)
        found = td.transition_density(state).toarray()
        sign = np.sign(np.vdot(found, density))
        np.testing.assert_allclose(sign * found, density, atol=3e-3)
        dipole = np.einsum("kij,ij->k", mol.intor("int1e_r"), density)
        np.testing.assert_allclose(sign * td.transition_dipole()[state], dipole, atol=2e-3)
        assert td.oscillator_strength()[state] == pytest.approx(2 / 3 * e * dipole @ dipole, abs=5e-4)
        total = (x**2 + y**2).sum()
        weights = on_atom.T @ sum((root @ o @ z @ v.T @ root) ** 2 for z in (x, y)) @ on_atom / total
        np.testing.assert_allclose(td.populations(state), [weights.sum(1), weights.sum(0)], atol=1e-3)
        size = np.sqrt((weights * gto.inter_distance(mol) ** 2).sum())
        assert td.exciton_size(state) == pytest.approx(size, rel=1e-3)
        hole, electron = o @ (x @ x.T + y @ y.T) @ o.T, v @ (x.T @ x + y.T @ y) @ v.T
        np.testing.assert_allclose(td.hole_density(state).toarray(), hole / total, atol=3e-3)
        np.testing.assert_allclose(td.electron_density(state).toarray(), electron / total, atol=3e-3)


def test_triplets_are_exactly_dark(formaldehyde):
    td = st.TDA(formaldehyde[0], nstates=2, singlet=False).run()
    assert not td.oscillator_strength().any() and not td.transition_dipole().any()


@pytest.mark.parametrize("guess", ["model", "random"])
@pytest.mark.parametrize("solver", ["preconditioned", "quirqi", "rqi"])
@pytest.mark.parametrize("method", [st.TDHF, st.TDA])
def test_every_solver_finds_the_two_lowest_roots(method, solver, guess):
    mol = mole("H2O")
    td = method(st.RHF(mol), nstates=2, solver=solver, guess=guess).run()
    exact = dense.roots(dense.ground(mol), 2, True, method is st.TDA).e
    assert td.converged.all() and len(td.history) == td.n_iterations
    np.testing.assert_allclose(td.e, exact, rtol=1e-4)


# By dense diagonalisation, the polyyne's lowest root is 0.11747854, and dark.
def test_the_lowest_singlet_takes_few_builds(polyyne):
    td = st.TDHF(polyyne).run()
    assert td.e[0] == pytest.approx(0.11747854, rel=1e-4)
    assert td.converged[0] and td.n_iterations <= 12 and td.n_builds <= 18


def test_quirqi_finds_the_dark_root_from_a_random_guess(polyyne):
    td = st.TDHF(polyyne, solver="quirqi", guess="random").run()
    assert td.converged[0] and td.e[0] == pytest.approx(0.11747854, rel=1e-4)


def test_the_polarization_guess_does_not_hide_dark_roots_silently(polyyne):
    assert st.TDHF(polyyne, guess="polarization").kernel()[0] == pytest.approx(0.11747854, rel=1e-4)
    with pytest.warns(SpectrumWarning, match="orthogonal to dark states"):
        st.TDHF(st.RHF(mole("H2O")), solver="quirqi", guess="polarization").run()


@pytest.mark.parametrize("tamm_dancoff", [False, True])
def test_the_polarization_guess_is_the_coupled_response(formaldehyde, tamm_dancoff):
    mf, peer = formaldehyde
    axis, step = np.linalg.svd(mf.mol.atom_coords() - mf.mol.atom_coords().mean(0))[2][0], 1e-3
    position, densities = np.tensordot(axis, mf.mol.intor("int1e_r"), 1), []
    for strength in (step, -step):
        shifted = scf.RHF(mf.mol)
        shifted.get_hcore = lambda *_, strength=strength: peer.get_hcore() + strength * position
        densities.append(shifted.run(conv_tol=1e-13).make_rdm1())
    operator = Liouvillian(Orbitals(mf.state), True, tamm_dancoff)
    (guess,) = polarization_guess(operator, Model(operator))
    v, z = operator.orbitals.over_functions(guess[0]), operator.inverse_root
    ours, theirs = mf.state.basis.to_pyscf(z @ (v + v.T) @ z).toarray(), densities[1] - densities[0]
    assert len(guess) == operator.channels
    assert abs(np.vdot(ours, theirs)) > 0.995 * np.linalg.norm(ours) * np.linalg.norm(theirs)


def test_degenerate_partners_both_appear_and_a_cut_is_reported():
    mf = st.RHF(mole("CO", "cc-pvdz")).run()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        td = st.TDHF(mf, nstates=2).run()
    assert td.e[0] == pytest.approx(td.e[1], rel=1e-4)
    assert td.oscillator_strength()[0] == pytest.approx(td.oscillator_strength()[1], rel=2e-2)
    with pytest.warns(SpectrumWarning, match="cuts a degenerate set"):
        st.TDHF(mf, nstates=1).run()


def test_roots_do_not_depend_on_their_number_or_the_seed():
    mol = mole("C6H6")
    mf, exact = st.RHF(mol).run(), dense.roots(dense.ground(mol), 5).e
    for seed, count in enumerate([1, 3, 5, 5]):
        np.testing.assert_allclose(st.TDHF(mf, count, seed=seed).kernel(), exact[:count], rtol=1e-4)


def test_the_lowest_of_many_like_chromophores_is_found():
    """Their roots are closer together than the model can rank them."""
    rng = np.random.default_rng(3)
    atoms = []
    for k in range(14):
        start, direction = np.array([5.0 * k, 0, 0]), rng.normal(size=3)
        atoms += [
            ("H", start),
            ("H", start + (0.74 + 0.004 * rng.random()) * direction / np.linalg.norm(direction)),
        ]
    mol = gto.M(atom=atoms, basis="3-21g", verbose=0)
    mf, exact = st.RHF(mol).run(), dense.roots(dense.ground(mol), 1, singlet=False).e
    for seed in range(2):
        td = st.TDHF(mf, singlet=False, seed=seed).run()
        assert td.converged[0] and td.e[0] == pytest.approx(exact[0], rel=1e-4)


@pytest.mark.parametrize("solver", ["preconditioned", "quirqi", "rqi"])
def test_an_imaginary_root_raises_and_tda_returns_the_negative_one(solver):
    mol = gto.M(atom=STRETCHED, basis="6-31g", verbose=0)
    mf = st.RHF(mol).run()
    with pytest.raises(st.InstabilityError, match="TDA"):
        st.TDHF(mf, singlet=False, solver=solver).run()
    with pytest.warns(SpectrumWarning, match="negative"):
        td = st.TDA(mf, singlet=False, solver=solver).run()
    assert td.e[0] == pytest.approx(dense.roots(dense.ground(mol), 1, False, True).e[0], rel=1e-4)


def test_conjugated_molecules_are_triplet_unstable():
    with pytest.raises(st.InstabilityError, match="triplet"):
        st.TDHF(st.RHF(st.structures.ppv(2, basis="3-21g")), singlet=False).run()


def test_a_small_root_near_an_instability_keeps_the_promise():
    mol = gto.M(atom="H 0 0 0; H 0 0 1.19", basis="6-31g", verbose=0)
    exact = dense.roots(dense.ground(mol), 1, singlet=False).e[0]
    assert exact < 0.015
    assert st.TDHF(st.RHF(mol), singlet=False).kernel()[0] == pytest.approx(exact, rel=1e-4)


def test_all_roots_of_a_tiny_space():
    mol = mole("H2O", "sto-3g")
    td = st.TDHF(st.RHF(mol), nstates=10).run()
    assert td.converged.all()
    np.testing.assert_allclose(td.e, dense.roots(dense.ground(mol), 10).e, rtol=1e-4)


def test_an_unconverged_root_is_returned_flagged_and_warned_about(polyyne):
    with pytest.warns(st.ConvergenceWarning, match="max_cycle"):
        td = st.TDHF(polyyne, max_cycle=2).run()
    assert not td.converged[0] and td.n_iterations == 2
    assert 1e-5 < td.e[0] - 0.11747854 < td.errors[0]


def test_a_solver_resumes_from_a_snapshot_and_starts_from_a_result(polyyne):
    snapshots = []
    whole = st.TDHF(polyyne, callback=lambda step: snapshots.append(step.snapshot())).run()
    resumed = st.TDHF(polyyne)
    resumed.restart = snapshots[2]
    assert resumed.kernel()[0] == pytest.approx(whole.e[0], rel=5e-5) and resumed.converged[0]
    assert resumed.n_builds - whole.history[2].n_builds < whole.n_builds
    resumed.restart = whole.snapshot()
    assert resumed.run().n_builds == whole.n_builds and resumed.e[0] == whole.e[0]
    with pytest.raises(st.InputError, match="another"):
        other = st.TDA(polyyne)
        other.restart = whole.snapshot()
        other.run()
    again = st.TDHF(polyyne, guess=whole).run()
    assert again.history[0].energies[0] == pytest.approx(whole.e[0], rel=5e-5)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"nstates": 0}, "nstates"),
        ({"nstates": 11}, "more roots than exist"),
        ({"solver": "davidson"}, "solver"),
        ({"guess": "dipole"}, "guess"),
        ({"accuracy": "best"}, "accuracy"),
        ({"max_cycle": 0}, "max_cycle"),
    ],
)
def test_bad_options_are_refused_before_any_work(options, cause):
    with pytest.raises(st.InputError, match=cause):
        st.TDHF(st.RHF(mole("H2O", "sto-3g")), **options)


@pytest.mark.parametrize(
    ("atoms", "basis"),
    [
        ("He 0 0 0", "3-21g"),
        ("Ne 0 0 0", "3-21g"),
        ("H 0 0 0; H 0 0 0.74", "sto-3g"),
        ("He 0 0 0; Be 0 0 80", "3-21g"),
    ],
)
def test_atoms_and_far_fragments(atoms, basis):
    mol = gto.M(atom=atoms, basis=basis, verbose=0)
    assert st.TDHF(st.RHF(mol)).kernel() == pytest.approx(dense.roots(dense.ground(mol), 1).e, rel=1e-4)


def test_a_guess_from_another_basis_is_refused_before_the_ground_state():
    mf = st.RHF(mole("H2O"))
    with pytest.raises(st.InputError, match="another molecule or basis"):
        st.TDHF(mf, guess=st.TDHF(st.RHF(mole("H2O", "sto-3g"))).run()).run()
    assert mf.e_tot is None


def test_a_snapshot_of_another_pose_or_solver_is_refused():
    mol = mole("H2O", "sto-3g")
    snapshot = st.TDHF(st.RHF(mol)).run().snapshot()
    turned = mol.set_geom_(mol.atom_coords()[:, ::-1], unit="bohr", inplace=False)
    for td in (st.TDHF(st.RHF(turned)), st.TDHF(st.RHF(mol), solver="quirqi")):
        td.restart = snapshot
        with pytest.raises(st.InputError, match="another"):
            td.run()


def test_charge_transfer_across_empty_space_is_found():
    """From Be to a far Li+, each beside enough H2 that they share no leaf."""
    atoms = [("Be", (-30, 0, 8)), ("Li", (90, 0, 8))]
    for centre in (0, 60):
        for k in range(8):
            y, z = 3.2 * (k % 5 - 2), 3.2 * (k // 5 - 1.5)
            atoms += [("H", (centre, y, z + 8)), ("H", (centre + 0.74, y, z + 8))]
    mol = gto.M(atom=atoms, basis="3-21g", charge=1, verbose=0)
    td = st.TDHF(st.RHF(mol)).run()
    assert td.e == pytest.approx(dense.roots(dense.ground(mol), 1).e, rel=1e-4)
    hole, electron = td.populations(0)
    assert hole[0] > 0.9 and electron[1] > 0.9


def test_charge_transfer_is_found_far_above_the_models_local_roots():
    """The model has water's own state at 0.24 hartree, for 0.34. Neon keeps the two ends' leaves apart."""
    atoms = [("O", (-30, 0, 0)), ("Na", (90, 0, 0)), ("H", (-30, 0.757, 0.586)), ("H", (-30, -0.757, 0.586))]
    atoms += [("Ne", (x, 4 * y, 4 * z)) for x in (0, 60) for y, z in np.ndindex(3, 3)]
    mol = gto.M(atom=atoms, basis="3-21g", charge=1, verbose=0)
    levels, occupied = scf.RHF(mol).run().mo_energy, mol.nelectron // 2
    transfer = (
        levels[occupied] - levels[occupied - 1] - 1 / np.linalg.norm(mol.atom_coord(0) - mol.atom_coord(1))
    )
    assert st.TDHF(st.RHF(mol)).run().e == pytest.approx([transfer], rel=1e-4)


def test_pyscfs_habits_work_and_what_is_missing_names_its_substitute(capsys):
    mol = mole("H2O", "sto-3g")
    mf, theirs = st.RHF(mol).run(), dense.ground(mol).TDA().run(nstates=3)
    td = mf.TDA().run(nstates=3)
    assert td.e_tot == pytest.approx(theirs.e_tot, abs=2e-4) and type(mf.TDHF()) is st.TDHF
    assert len(mf.TDDFT().kernel(nstates=2)) == 2
    td.analyze()
    assert f"state 0: {theirs.e[0] * 27.2114:.2f}" in capsys.readouterr().out
    for ours, name, advice in ((mf, "mo_coeff", "make_rdm1"), (td, "xy", "transition_density")):
        with pytest.raises(AttributeError, match=advice):
            getattr(ours, name)
