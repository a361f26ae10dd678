"""Polarizabilities and spectra against sums over all of PySCF's dense roots."""

import dense
import numpy as np
import pytest
from g2 import mole
from pyscf import gto, scf

import spamm_tdscf as st

EV = 27.211386245988
WINDOW, DAMPING = np.linspace(6, 16, 81) / EV, 0.3 / EV


def sum_over_roots(peer, z, matrices=None, holes=slice(None)):
    a, b = (m[holes, :, holes] for m in matrices or dense.matrices(peer))
    roots = dense.solve(a, b, a.shape[0] * a.shape[1], False)
    occupied, virtual = peer.mo_coeff[:, peer.mo_occ > 0][:, holes], peer.mo_coeff[:, peer.mo_occ == 0]
    moments = np.einsum("kia,nia->nk", occupied.T @ peer.mol.intor("int1e_r") @ virtual, roots.x + roots.y)
    weights = 4 * roots.e / (roots.e**2 - np.atleast_1d(z)[:, None] ** 2)
    return np.einsum("zn,nk,nl->zkl", weights, moments, moments)


def mean(alpha):
    return np.trace(alpha, axis1=1, axis2=2) / 3


def assert_promise_kept(mf, peer, matrices=None, holes=slice(None), **options):
    matrices = matrices or dense.matrices(peer)
    damped, static = (
        st.Polarizability(mf, WINDOW, DAMPING, **options).run(),
        st.Polarizability(mf, **options).run(),
    )
    expected = sum_over_roots(peer, WINDOW + 1j * DAMPING, matrices, holes)
    assert damped.converged.all() and static.converged.all()
    assert abs(damped.alpha - expected).max() < 0.01 * mean(expected).imag.max()
    expected = sum_over_roots(peer, 0.0, matrices, holes)
    assert abs(static.alpha - expected).max() < 3e-4 * mean(expected).real[0]
    return damped


@pytest.fixture(scope="module")
def formaldehyde():
    """Turned, so that the tensor is not diagonal, and far from the origin."""
    mol = mole("H2CO", "6-31g")
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0]
    mol = mol.set_geom_(mol.atom_coords() @ turn + 300, unit="bohr", inplace=False)
    return st.RHF(mol).run(), dense.ground(mol)


@pytest.fixture(scope="module")
def spectrum(formaldehyde):
    return st.Polarizability(formaldehyde[0], WINDOW, DAMPING, n_peaks=2).run()


def test_hartree_fock_matches_the_sum_over_all_roots(formaldehyde):
    assert_promise_kept(*formaldehyde)


def test_a_hybrid_matches_the_sum_over_all_roots():
    mol = mole("H2O", "6-31g")
    assert_promise_kept(st.RKS(mol, "b3lyp").run(), dense.ground(mol, "b3lyp"))


def test_a_solvent_responds_with_its_optical_constant():
    mol = mole("H2O", "6-31g")
    peer, fast = scf.RHF(mol).PCM(), scf.RHF(mol).PCM().with_solvent
    peer.with_solvent.eps, fast.eps = 78.36, 1.78
    peer.run(conv_tol=1e-11)
    fast.build()
    occupied, virtual = peer.mo_coeff[:, :5], peer.mo_coeff[:, 5:]
    pairs = np.einsum("pi,qa->iapq", occupied, virtual).reshape(-1, mol.nao, mol.nao)
    a, b = dense.matrices(peer)
    reaction = (occupied.T @ fast._B_dot_x(pairs + pairs.swapaxes(1, 2)) @ virtual).reshape(a.shape)
    assert abs(reaction).max() > 1e-3
    assert_promise_kept(st.RHF(mol, solvent=(78.36, 1.78)).run(), peer, (a + reaction, b + reaction))


def test_a_region_responds_alone():
    water = mole("H2O", "6-31g")
    atoms = list(zip(water.elements, water.atom_coords("angstrom")))
    both = gto.M(atom=[*atoms, ("Li", (0, 0, 60)), ("H", (0, 0, 61.6))], basis="6-31g", verbose=0)
    assert_promise_kept(
        st.RHF(both).run(), dense.ground(water), holes=slice(1, None), atoms=[0, 1, 2], frozen_core=True
    )


def test_nearly_dependent_functions_do_not_respond():
    mol = mole("H2O", "6-31g")
    atoms = list(zip(mol.elements, mol.atom_coords("angstrom")))
    doubled = gto.M(atom=[*atoms, ("ghost-H", atoms[1][1] + 1e-5)], basis="6-31g", verbose=0)
    mf = st.RHF(doubled).run()
    assert mf.n_dependent == 2
    assert_promise_kept(mf, dense.ground(mol))
    with pytest.raises(st.InputError, match="nearly dependent"):
        st.Polarizability(mf, [46.0]).run()


def test_builds_do_not_depend_on_the_points(formaldehyde, spectrum):
    finer = st.Polarizability(formaldehyde[0], np.linspace(6, 16, 801) / EV, DAMPING).run()
    assert finer.n_builds == spectrum.n_builds < 60
    np.testing.assert_allclose(finer.alpha[::10], spectrum.alpha, atol=1e-6)


def test_peaks_are_the_brightest_roots_with_their_atoms(formaldehyde, spectrum):
    td = st.TDHF(formaldehyde[0], nstates=9).run()
    assert len(spectrum.peaks) == 2
    peak = max(spectrum.peaks, key=lambda peak: peak.energy * peak.im_alpha)
    state = int(td.oscillator_strength().argmax())
    assert peak.energy == pytest.approx(td.e[state], abs=DAMPING / 4)
    np.testing.assert_allclose([peak.hole, peak.electron], td.populations(state), atol=0.06)


@pytest.mark.slow
def test_a_small_subspace_moves_along_the_window(formaldehyde):
    mf, peer = formaldehyde
    window, sizes = np.linspace(6, 22, 200) / EV, []
    job = st.Polarizability(mf, window, DAMPING, max_vectors=40, n_peaks=3)
    job.callback = lambda step: sizes.append(step.snapshot()["vectors"])
    expected = mean(sum_over_roots(peer, window + 1j * DAMPING)).imag
    assert abs(mean(job.kernel()).imag - expected).max() < 0.01 * expected.max()
    assert job.converged.all() and max(sizes) <= 40 < job.n_builds and len(job.peaks) == 3


def test_an_unfinished_run_is_flagged_and_resumes_without_repeating_a_build(formaldehyde, spectrum):
    with pytest.warns(st.ConvergenceWarning, match="has not converged in 2 iterations"):
        first = st.Polarizability(formaldehyde[0], WINDOW, DAMPING, n_peaks=2, max_cycle=2).run()
    wrong = abs(mean(first.alpha - spectrum.alpha).imag) > 0.01 * mean(spectrum.alpha).imag.max()
    assert wrong.any() and not first.converged[wrong].any()
    second = st.Polarizability(formaldehyde[0], WINDOW, DAMPING, n_peaks=2)
    second.restart = first.snapshot()
    assert abs(second.kernel() - spectrum.alpha).max() < 0.005 * abs(spectrum.alpha).max()
    assert second.n_builds <= spectrum.n_builds + 2
    second.damping *= 2
    with pytest.raises(st.InputError, match="another molecule, model, region, window or damping"):
        second.run()


def test_an_undamped_frequency_is_right_between_poles_and_flagged_on_one(formaldehyde):
    mf, peer = formaldehyde
    frequencies = np.array([0.2, -0.2, 0.3, dense.roots(peer, 3).e[2]])
    with pytest.warns(st.ConvergenceWarning, match="on or too close to a pole"):
        job = st.Polarizability(mf, frequencies).run()
    assert job.converged.tolist() == [True, True, True, False]
    np.testing.assert_allclose(mean(job.alpha[:3]), mean(sum_over_roots(peer, frequencies[:3])), rtol=3e-4)


def test_an_instability_that_no_field_reaches_is_refused():
    peer = dense.ground(gto.M(atom="O 0 0 0; O 0 0 1.21", basis="6-31g", verbose=0))
    assert dense.roots(peer, 1) is None
    with pytest.raises(st.InstabilityError, match="unstable"):
        st.Polarizability(peer).run()


def test_directions_that_nothing_couples_to_give_zero():
    mol = gto.M(atom="H 0 0 0; H 0 0 0.74", basis="sto-3g", verbose=0)
    alpha = st.Polarizability(st.RHF(mol), [0.0, 0.3]).kernel()
    np.testing.assert_allclose(alpha, sum_over_roots(dense.ground(mol), [0.0, 0.3]), atol=1e-4)
    helium = st.Polarizability(st.RHF(gto.M(atom="He", basis="6-31g", verbose=0))).run()
    assert helium.converged.all() and abs(helium.alpha).max() < 1e-10


@pytest.mark.parametrize(
    "options",
    [
        {"frequencies": []},
        {"frequencies": [0.1j]},
        {"frequencies": [np.nan]},
        {"frequencies": "0.1"},
        {"damping": -0.1},
        {"max_vectors": 3},
        {"n_peaks": 1},
    ],
)
def test_bad_options_are_refused_by_name(formaldehyde, options):
    with pytest.raises(st.InputError, match=next(iter(options))):
        st.Polarizability(formaldehyde[0], **options)


@pytest.mark.parametrize("low", [44, 550])
def test_a_window_deep_in_the_spectrum_keeps_the_promise(low):
    mol, window = mole("H2O", "6-31g"), np.linspace(low, low + 10, 41) / EV
    job = st.Polarizability(st.RHF(mol), window, DAMPING).run()
    expected = mean(sum_over_roots(dense.ground(mol), window + 1j * DAMPING)).imag
    assert job.converged.all() and abs(mean(job.alpha).imag - expected).max() < 0.01 * expected.max()


def test_a_regions_band_has_the_whole_systems_energy_and_strength():
    """Two argon atoms in line with a long H2 raise its strength by 9%, and absorb far above it."""
    atoms = "H 0 0 -1; H 0 0 1; Ar 0 0 4.7; Ar 0 0 -4.7"
    mol = gto.M(atom=atoms, basis="6-31g*", verbose=0)
    peer = dense.ground(mol)
    window = dense.roots(peer, 1).e[0] + np.linspace(-0.02, 0.02, 41)
    job = st.Polarizability(st.RHF(mol), window, 0.005, atoms=[0, 1]).run()
    expected = mean(sum_over_roots(peer, window + 0.005j)).imag
    assert job.converged.all() and abs(mean(job.alpha).imag - expected).max() < 0.02 * expected.max()
