import dataclasses

import dense
import numpy as np
import pytest
from g2 import mole

import spamm_tdscf as st

PROMISES = {"loose": 1e-3, "normal": 1e-4, "tight": 1e-6}
SLOW = pytest.mark.slow


def test_thresholds_left_out_follow_from_those_given():
    assert st.Accuracy(tau_mtx=1e-6).tau_2e < st.Accuracy(tau_mtx=1e-4).tau_2e < 1e-4
    assert st.Accuracy(tau_2e=1e-9).tau_mtx < st.Accuracy(epsilon=1e-5).tau_mtx < st.Accuracy().tau_mtx
    with pytest.raises(dataclasses.FrozenInstanceError):
        st.Accuracy().tau_mtx = 1e-3


@pytest.mark.parametrize("value", [0, -1e-5, float("nan"), float("inf"), "1e-5"])
@pytest.mark.parametrize("name", ["tau_mtx", "tau_2e", "epsilon", "response_slack"])
def test_a_threshold_must_be_positive(name, value):
    with pytest.raises(st.InputError, match=name):
        st.Accuracy(**{name: value})


def test_presets_tighten_in_a_diffuse_basis_and_given_thresholds_do_not():
    compact, diffuse = (st.RHF(mole("C2H4", basis)).run().state for basis in ("3-21g", "6-31++g"))
    assert diffuse.accuracy.tau_2e < compact.accuracy.tau_2e
    given = st.Accuracy(tau_mtx=1e-5, tau_2e=1e-7)
    assert st.RHF(mole("C2H4", "6-31++g"), given).run().state.accuracy == given


@pytest.mark.parametrize("name", ["bicyclobutane", pytest.param("C5H8", marks=SLOW)])
def test_rydberg_levels_that_use_weak_combinations_keep_the_thresholds_half_of_the_promise(name):
    mol = mole(name, "6-31+g")
    low = slice(mol.nelectron // 2, mol.nelectron // 2 + 8)
    levels = np.linalg.eigvalsh(st.RHF(mol).run().state.fock.to_dense())
    np.testing.assert_allclose(levels[low], dense.ground(mol).mo_energy[low], atol=0.5e-4 * 0.25, rtol=0)


# The lowest singlets are from dense algebra on PySCF's integrals.
@pytest.mark.parametrize("accuracy", PROMISES)
@pytest.mark.parametrize(
    ("family", "size", "expected"),
    [
        ("ppv", 2, 0.17465381),
        ("polyyne", 10, 0.11747854),
        pytest.param("nanotube", 6, 0.11271542, marks=SLOW),
        pytest.param("ppv", 8, 0.13221686, marks=SLOW),
    ],
)
def test_presets_keep_their_promise(family, size, expected, accuracy):
    td = st.TDHF(st.RHF(getattr(st.structures, family)(size, basis="3-21g"), accuracy)).run()
    assert td.converged[0] and td.e[0] == pytest.approx(expected, rel=PROMISES[accuracy])
    assert accuracy != "normal" or (td.n_iterations <= 12 and td.n_builds <= 18)


@pytest.mark.parametrize(
    ("name", "basis"), [("C2H4", "6-31++g"), pytest.param("C6H6", "6-31++g**", marks=SLOW)]
)
def test_presets_keep_their_promise_in_a_diffuse_basis(name, basis):
    mol = mole(name, basis)
    exact = dense.roots(dense.ground(mol), 2).e
    for accuracy, promise in PROMISES.items():
        np.testing.assert_allclose(st.TDHF(st.RHF(mol, accuracy), nstates=2).kernel(), exact, rtol=promise)


@pytest.mark.parametrize("accuracy", ["loose", "normal"])
def test_presets_keep_their_promise_with_deep_contractions(accuracy):
    mol = mole("CH2OCH2", "cc-pvdz")
    exact = dense.roots(dense.ground(mol), 3, singlet=False).e
    np.testing.assert_allclose(
        st.TDHF(st.RHF(mol, accuracy), 3, False).kernel(), exact, rtol=PROMISES[accuracy]
    )
