"""`Excitons`, against dense algebra on PySCF's A and B."""

import warnings
from functools import cache

import dense
import dense_excitons
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as some
from pyscf import gto, qmmm, scf
from scipy.spatial.transform import Rotation
from scipy.stats import ortho_group

import spamm_tdscf as st
from spamm_tdscf.response import orbitals
from spamm_tdscf.response.excitons import solution
from spamm_tdscf.response.excitons.phases import leading_rotation
from spamm_tdscf.runtime import budget, ledger

pytestmark = pytest.mark.filterwarnings("error::spamm_tdscf.SpectrumWarning")

ETHYLENE = [("C", (0, 0, z)) for z in (0.667, -0.667)]
ETHYLENE += [("H", (0, y, z)) for z in (1.238, -1.238) for y in (0.923, -0.923)]
WATER = [("O", (0, 0, 0.117)), ("H", (0, 0.757, -0.469)), ("H", (0, -0.757, -0.469))]
FORMALDEHYDE = [("C", (0, 0, 0)), ("O", (0, 0, 1.21)), ("H", (0, 0.94, -0.58)), ("H", (0, -0.94, -0.58))]
PAIR = [range(6), range(6, 12)]


def placed(atoms, shift=(0, 0, 0), turn=(0, 0, 0)):
    return [(element, Rotation.from_rotvec(turn).apply(r) + shift) for element, r in atoms]


def hydrogen(length, x, turn=0.0):
    return placed([("H", (0, 0, length / 2)), ("H", (0, 0, -length / 2))], (x, 0, 0), (turn, 0, 0))


def molecule(*parts, basis="sto-3g"):
    return gto.M(atom=[atom for part in parts for atom in part], basis=basis, verbose=0)


def solvated_pair(basis="sto-3g"):
    second = placed(ETHYLENE, (4.3, 0.4, 0.5), (0.5, 0.1, 0))
    return molecule(ETHYLENE, second, placed(WATER, (2.1, 3.6, 0), (0.3, 0.8, 0)), basis=basis)


@cache
def solved():
    mol = solvated_pair("3-21g")
    peer = dense.ground(mol)
    return st.Excitons(st.RHF(mol), PAIR).run(), dense_excitons.model(peer, PAIR), peer


def signs_between(model, expected):
    """Those that turn the dense states into ours, from their transition charges."""
    return np.sign(np.einsum("sa,sa->s", model.transition_charges, mulliken(model.mf.mol, expected)))


def mulliken(mol, expected):
    overlap, starts = mol.intor("int1e_ovlp"), mol.aoslice_by_atom()[:, 2]
    populations = ((expected.densities + expected.densities.swapaxes(1, 2)) * overlap).sum(2) / 2
    return np.add.reduceat(populations, starts, axis=1)


def assert_follows(model, expected, promise=1e-4):
    assert model.converged.all()
    np.testing.assert_allclose(model.e, expected.e, rtol=promise)
    np.testing.assert_allclose(model.hamiltonian.diagonal(), expected.hamiltonian.diagonal(), rtol=promise)
    apart = ~np.eye(len(model.e), dtype=bool)
    np.testing.assert_allclose(
        abs(model.hamiltonian[apart]), abs(expected.hamiltonian[apart]), atol=0.3 * promise * model.e[0]
    )


def test_the_hamiltonian_with_its_signs_and_its_errors():
    model, expected, _ = solved()
    assert_follows(model, expected)
    signs = signs_between(model, expected)
    error = abs(model.hamiltonian - np.outer(signs, signs) * expected.hamiltonian)
    assert error[0, 1] < 1e-3 * abs(model.hamiltonian[0, 1])
    assert error.max() < 3 * model.hamiltonian_errors.max() < 1e-4 * model.e[0]
    assert abs(model.e - expected.e).max() < 3 * model.errors.max()
    np.testing.assert_allclose(model.site_shares, expected.shares, atol=1e-3)


def test_dipoles_charges_and_centres():
    model, expected, peer = solved()
    signs, mol = signs_between(model, expected)[:, None], peer.mol
    dipoles = np.einsum("xab,sab->sx", mol.intor("int1e_r"), expected.densities)
    np.testing.assert_allclose(model.site_dipoles, signs * dipoles, atol=3e-3)
    np.testing.assert_allclose(model.transition_charges, signs * mulliken(mol, expected), atol=1e-3)
    np.testing.assert_allclose(model.site_centres, [mol.atom_coords()[s].mean(0) for s in PAIR], atol=0.1)


def test_the_spectra_are_those_of_the_whole_systems_roots():
    model, _, peer = solved()
    roots, mol = dense.roots(peer, 2), peer.mol
    o, v = peer.mo_coeff[:, peer.mo_occ > 0], peer.mo_coeff[:, peer.mo_occ == 0]

    def moments(name, amplitudes):
        return np.sqrt(2) * np.einsum("xia,kia->kx", o.T @ mol.intor(name) @ v, amplitudes)

    strengths = 2 / 3 * roots.e * np.square(moments("int1e_r", roots.x + roots.y)).sum(1)
    np.testing.assert_allclose(model.oscillator_strength(), strengths, atol=3e-3)
    gradient, angular = (moments(name, roots.x - roots.y) for name in ("int1e_ipovlp", "int1e_cg_irxp"))
    rotatory = -(gradient * angular).sum(1) / (2 * roots.e)  # PySCF's derivative is the bra's
    np.testing.assert_allclose(model.rotatory_strength(), rotatory, rtol=0.01)


@pytest.mark.parametrize(
    ("xc", "tda", "nstates"),
    [("hf", True, 2), pytest.param("camb3lyp", False, 1, marks=[pytest.mark.slow, pytest.mark.guard])],
)
def test_methods_and_several_states(xc, tda, nstates):
    mol = molecule(
        FORMALDEHYDE, placed(FORMALDEHYDE, (3.9, 0.5, 0.3), (0.7, 0.2, 0)), placed(WATER, (0, 0, 4.2))
    )
    sites, mf = [range(4), range(4, 8)], st.RHF(mol) if xc == "hf" else st.RKS(mol, xc, grid_level=2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", st.SpectrumWarning)  # the next state lies near the second
        model = st.Excitons(mf, sites, nstates, tda).run()
    assert_follows(model, dense_excitons.model(dense.ground(mol, xc, 2), sites, nstates, tda))


def test_sites_that_are_bonded_into_one_molecule_among_point_charges():
    chain = (
        "O -2.95 .62 .1; C -1.83 .17 0; H -1.66 -.93 -.1; C -.55 1.0 0; H -.58 1.66 .88; H -.58 1.65 -.88;"
    )
    chain += "C .72 .13 0; H .74 -.53 .88; H .74 -.52 -.88; C 2.0 .97 0; H 1.84 2.07 .1; O 3.12 .51 -.1"
    mol, sites = gto.M(atom=chain, basis="sto-3g", verbose=0), [[0, 1, 2], [9, 10, 11]]
    places, charges = np.array([[-9.0, 2, 1], [3, 7, 2]]), np.array([0.5, -0.4])
    peer = qmmm.mm_charge(scf.RHF(mol), places, charges, unit="bohr").run(conv_tol=1e-12)
    cut = pytest.warns(st.SpectrumWarning, match=r"edge of site \d cuts\. Add its neighbouring atoms")
    with pytest.warns(st.InputWarning, match="splits an occupied orbital"), cut:
        model = st.Excitons(st.RHF(mol, point_charges=(charges, places)), sites).run()
    assert_follows(model, dense_excitons.model(peer, sites))


def test_a_solvent_screens_the_coupling():
    mol, sites = molecule(hydrogen(0.9, 0), hydrogen(0.92, 4.5), basis="3-21g"), [[0, 1], [2, 3]]
    peer = scf.RHF(mol).PCM().run(conv_tol=1e-11)
    roots = peer.TDA().run(nstates=2, conv_tol=1e-7).e
    wet, dry = (st.Excitons(st.RHF(mol, solvent=x), sites, tda=True).run() for x in ((78.3553, 1.78), None))
    np.testing.assert_allclose(wet.e, roots, rtol=2e-4)
    assert 0.5 < wet.hamiltonian[0, 1] / dry.hamiltonian[0, 1] < 0.95


@pytest.mark.parametrize(
    ("accuracy", "promise"), [("loose", 1e-3), ("tight", 1e-6), (st.Accuracy(1e-6), 1e-5)]
)
def test_each_accuracy_keeps_its_promise(accuracy, promise):
    mol = solvated_pair()
    model = st.Excitons(st.RHF(mol, accuracy=accuracy), PAIR).run()
    assert_follows(model, dense_excitons.model(dense.ground(mol), PAIR), promise)


def test_signs_do_not_depend_on_the_seed_the_pose_or_the_order_of_the_sites():
    """The second state of each site has no dipole, and no charges."""
    parts = [placed(FORMALDEHYDE, (4.5 * k, 0, 0.3 * k), (0.4 * k, 0, 0)) for k in range(2)]
    sites, found = [range(4), range(4, 8)], []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", st.SpectrumWarning)
        for seed, shift, order in (0, 0, 1), (1, 30, 1), (2, 0, -1):
            mf = st.RHF(molecule(*(placed(part, (shift, 0, 0)) for part in parts)))
            model = st.Excitons(mf, sites[::order], 2, True, seed=seed).run()
            found.append(model.site_dipoles.reshape(2, 2, 3)[::order])
            found.append(model.hamiltonian.reshape(2, 2, 2, 2)[::order, :, ::order])
    for other in 2, 4:
        np.testing.assert_allclose(found[other], found[0], atol=3e-3)
        np.testing.assert_allclose(found[other + 1], found[1], atol=1e-5)
    assert abs(found[1][0, 0, 1, 0]) > 1e-5


@given(some.integers(1, 3), some.integers(0, 10**6))
@settings(max_examples=30, deadline=None, derandomize=True)
def test_the_convention_undoes_any_mixture_of_a_degenerate_set(count, seed):
    values = np.random.default_rng(seed).normal(size=(count, 7))
    mixed = (ortho_group.rvs(count, random_state=seed) if count > 1 else -np.ones((1, 1))) @ values
    turn = leading_rotation(mixed)
    np.testing.assert_allclose(turn @ turn.T, np.eye(count), atol=1e-9)
    np.testing.assert_allclose(turn @ mixed, leading_rotation(values) @ values, atol=1e-9)


def test_a_resonant_molecule_that_is_no_site_is_named_and_the_root_is_still_true():
    mol = molecule(hydrogen(0.9, 0), hydrogen(0.901, 4.5), hydrogen(0.9, 40), basis="3-21g")
    with pytest.warns(
        st.SpectrumWarning, match=r"excitation of the atoms around H3, H4\. Make those atoms a site"
    ):
        model = st.Excitons(st.RHF(mol), [[0, 1], [4, 5]]).run()
    assert_follows(model, dense_excitons.model(dense.ground(mol), [[0, 1], [4, 5]]))


def test_a_sites_next_state_among_the_excitons_is_named():
    mol = molecule(hydrogen(1.0, 0), hydrogen(0.95, 5), hydrogen(0.9, 20), basis="3-21g")
    level = dense.roots(dense.ground(mol), 2).e[1] * 27.2114
    with pytest.warns(
        st.SpectrumWarning, match=rf"further state of site 1 near {level:.2f} eV.*nstates above 1"
    ):
        st.Excitons(st.RHF(mol), [range(4), [4, 5]]).run()
    assert st.Excitons(st.RHF(mol), [[0, 1], [2, 3], [4, 5]]).run().converged.all()


@pytest.mark.parametrize("last_in_float32", [1e-6, 5e-5])
def test_a_resonance_with_another_sites_next_state_is_within_the_error(last_in_float32, monkeypatch):
    """The states that the space hands on from rung to rung may have to change their precision."""
    monkeypatch.setattr(orbitals, "allows_single", lambda tau, _: tau > last_in_float32)
    atoms = "Cl 0.572 0.163 -0.237; H -0.572 -0.163 0.237; Cl -1.250 -0.788 -4.274; H -2.423 -1.296 -4.345"
    mol = gto.M(atom=atoms, basis="sto-3g", verbose=0)
    sites = np.arange(mol.natm).reshape(-1, 2).tolist()
    with pytest.warns(st.SpectrumWarning):
        model = st.Excitons(st.RHF(mol), sites).run()
    assert model.converged.all()
    np.testing.assert_allclose(model.e, dense_excitons.model(dense.ground(mol), sites).e, rtol=1e-5)


def test_a_charge_transfer_is_named():
    mol = molecule(WATER, placed([("F", (0, 0, 0.7)), ("F", (0, 0, -0.7))], (5, 0, 0)))
    with pytest.warns(st.SpectrumWarning) as caught:
        st.Excitons(st.RKS(mol, "pbe0", grid_level=1), [[0, 1, 2], [3, 4]], tda=True).run()
    assert any("site 1 is a charge transfer to site 2" in str(warning.message) for warning in caught)


def test_it_resumes_after_any_step_and_refuses_other_sites():
    mf, snapshots = st.RHF(solvated_pair()), []
    whole = st.Excitons(mf, PAIR, callback=lambda step: snapshots.append(step.snapshot())).run()
    for snapshot in snapshots[0], snapshots[-2], whole.snapshot():
        with ledger.recording() as record:
            resumed = st.Excitons(mf, PAIR).run(restart=snapshot)
        np.testing.assert_allclose(resumed.hamiltonian, whole.hamiltonian, atol=1e-5)
        assert resumed.converged.all() and resumed.n_builds <= whole.n_builds + 4
    assert not record.work["quartets"]
    with pytest.raises(st.InputError, match="choice of sites"):
        st.Excitons(mf, PAIR[::-1]).run(restart=snapshots[0])


def test_a_resumed_run_still_names_the_states_that_its_first_space_saw():
    mol, snapshots = molecule(hydrogen(0.9, 0), hydrogen(0.901, 4.5), hydrogen(0.9, 40), basis="3-21g"), []
    mf, sites = st.RHF(mol), [[0, 1], [4, 5]]
    with pytest.warns(st.SpectrumWarning):
        whole = st.Excitons(mf, sites, callback=lambda step: snapshots.append(step.snapshot())).run()
    with pytest.warns(st.SpectrumWarning, match="around H3, H4"):
        resumed = st.Excitons(mf, sites).run(restart=snapshots[-1])
    assert resumed.resonances == whole.resonances
    assert_follows(resumed, dense_excitons.model(dense.ground(mol), sites))


def test_a_space_that_is_short_of_memory_collapses_and_gives_the_same_hamiltonian(monkeypatch):
    (model, expected, _), collapses, shrink = solved(), [], solution.SiteSpace.shrink
    monkeypatch.setattr(budget, "is_short_of", lambda size, economy: "subspace" in economy)
    monkeypatch.setattr(solution.SiteSpace, "shrink", lambda self: collapses.append(shrink(self)))
    assert_follows(st.Excitons(model.mf, PAIR).run(), expected)
    assert collapses


def test_too_few_iterations_are_not_called_converged():
    with pytest.warns(st.ConvergenceWarning, match="own states of site 1, 2"):
        model = st.Excitons(st.RHF(solvated_pair()), PAIR, max_cycle=1).run()
    assert not model.converged.any()


@pytest.mark.parametrize(
    ("sites", "options", "cause"),
    [
        ([], {}, "sites must be lists of atoms"),
        ([0, 1], {}, "each site must be a list"),
        ([[0, 1], [1, 2]], {}, "sites must not overlap, but atom 1"),
        ([[0, 15]], {}, "from 0 to 14"),
        ([range(6), [13]], {}, "site 2: the region has no hole"),
        ([range(12, 15)], {"nstates": 100}, "more states than site 1 has"),
        (PAIR, {"nstates": 0}, "nstates must be"),
        (PAIR, {"tda": "no"}, "tda must be"),
    ],
)
def test_bad_input_is_refused(sites, options, cause):
    with pytest.raises(st.InputError, match=cause):
        st.Excitons(st.RHF(solvated_pair()), sites, **options).run()


def row(count):
    mol = molecule(*(placed(ETHYLENE, (4.0 * k, 0, 0)) for k in range(count)))
    return mol, np.arange(6 * count).reshape(count, 6)


@pytest.mark.slow
def test_a_stack_whose_images_leave_far_sites_out(monkeypatch):
    """Far couplings are there all the same, and what is lost is in the errors."""
    monkeypatch.setattr(solution, "COHERENCE", 0.01)  # so that the first images reach too short
    mol, sites = row(10)
    model, expected = st.Excitons(st.RHF(mol), sites).run(), dense_excitons.model(dense.ground(mol), sites)
    assert_follows(model, expected)
    np.testing.assert_allclose(model.hamiltonian[0], abs(expected.hamiltonian[0]), rtol=0.02, atol=5e-7)
    assert abs(model.e - expected.e).max() < 2 * model.errors.max()


@pytest.mark.slow
def test_work_is_linear_in_the_number_of_sites():
    works = []
    for mol, sites in map(row, (24, 48)):
        mf = st.RHF(mol).run()
        with ledger.recording() as record:
            assert st.Excitons(mf, sites).run().converged.all()
        works.append(record.work)
    for kind in "quartets", "leaf_products", "coulomb_near":
        assert works[1][kind] < 2.25 * works[0][kind], kind
