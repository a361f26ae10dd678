"""Shells are screened as tightly as their errors matter."""

from dataclasses import replace

import dense
import numpy as np
import pytest
from g2 import mole
from pyscf import gto, scf

import spamm_tdscf as st
from spamm_tdscf.basis.pairs import shell_pairs
from spamm_tdscf.basis.sensitivity import polarising
from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.fock.coulomb import Coulomb
from spamm_tdscf.fock.exchange import Exchange
from spamm_tdscf.runtime import ledger
from spamm_tdscf.scf.state import suffices


def recorded(work):
    with ledger.recording() as record:
        return work(), record.work


@pytest.mark.parametrize("largest", [1, 100])
@pytest.mark.parametrize("kind", ["exchange", "coulomb"])
def test_each_element_errs_by_the_threshold_over_its_sensitivities(kind, largest):
    mol, rng, finest = st.structures.ppv(2, basis="3-21g"), np.random.default_rng(0), 1e-9
    basis, dm = Basis(mol), 0.01 * rng.normal(size=(mol.nao,) * 2)
    pairs, sensitivity = shell_pairs(basis, 1e-12), largest * np.where(basis.shells.kind == 2, 1.0, 0.01)
    exact = scf.hf.get_jk(mol, dm, 0)[kind == "exchange"][np.ix_(basis.order, basis.order)]
    builder = Exchange if kind == "exchange" else Coulomb
    (_, uniform), ((found,), weighted) = (
        recorded(lambda s=s, tau=tau: builder(basis, pairs, sensitivity=s)([basis.from_pyscf(dm)], tau))
        for s, tau in ((None, finest), (sensitivity, finest * largest**2))
    )
    by_function, errors = sensitivity.repeat(np.diff(basis.shells.start)), abs(found.to_dense() - exact)
    assert (errors * np.outer(by_function, by_function)).max() / largest**2 < 40 * finest < errors.max()
    counted = "quartets" if kind == "exchange" else "coulomb_near"
    assert weighted[counted] < 0.9 * uniform[counted]


@pytest.fixture(scope="module")
def diffuse():
    return st.RHF(mole("butadiene", "6-31+g")).run()


def test_a_presets_thresholds_do_less_work_and_keep_its_promise(diffuse):
    exact, used = dense.roots(dense.ground(diffuse.mol), 3).e, diffuse.state.accuracy
    assert used.conditioning_slack > 30 and used.loosest_tau_2e == pytest.approx(1e-7)
    (energies, weighted), (_, uniform) = (
        recorded(st.TDHF(st.RHF(diffuse.mol, accuracy), 3).kernel)
        for accuracy in (used, replace(used, conditioning_slack=1))  # only a preset's name would refine
    )
    assert energies == pytest.approx(exact, rel=1e-4) and weighted["quartets"] < uniform["quartets"]
    assert st.TDHF(diffuse, 3).kernel() == pytest.approx(exact, rel=1e-4)


def test_a_response_with_thresholds_of_its_own_is_not_loosened_further(diffuse):
    """The ground state's sensitivities would let some elements err by its slack times the threshold."""
    state, asked = diffuse.state, st.Accuracy(tau_mtx=1e-4, tau_2e=1e-6)
    dm = 0.01 * np.random.default_rng(0).normal(size=(state.basis.size,) * 2)
    (found,) = replace(state, accuracy=asked).response(singlet=False)([state.basis.from_pyscf(dm)], 1.0)
    exact = state.basis.from_pyscf(scf.hf.get_jk(diffuse.mol, dm, 0)[1])
    assert (found + exact).max_abs() < 40 * asked.tau_2e


@pytest.mark.parametrize("name", ["conditioning_slack", "polarisation_slack"])
def test_a_ground_state_with_slack_does_not_serve_for_one_without(name):
    uniform, weighted = (st.Accuracy(tau_2e=1e-9, **{name: slack}) for slack in (1, 100))
    assert suffices(uniform, weighted) and not suffices(weighted, uniform)
    with pytest.raises(st.InputError, match=f"{name} must be at least 1"):
        st.Accuracy(**{name: 0.5})


@pytest.mark.parametrize(
    ("atom", "basis", "momenta"),
    [
        ("C", "3-21g", []),
        ("H", "def2-svp", [1]),
        ("C", "aug-cc-pvdz", [2]),  # and not its diffuse d shell
        ("Ti", "def2-svp", [3]),  # its d shells hold the low empty orbitals
        ("Pt", "def2-svp", []),
    ],
)
def test_only_compact_shells_beyond_the_valence_are_polarising(atom, basis, momenta):
    mol = gto.M(atom=atom, basis=basis, ecp={"Pt": "def2-svp"}, spin=None)
    assert mol._bas[polarising(mol), gto.ANG_OF].tolist() == momenta


def test_polarisation_functions_cost_less_and_the_promise_holds():
    mol = mole("butadiene", "6-31g**")
    exact, used = dense.roots(dense.ground(mol), 3).e, st.RHF(mol).run().state.accuracy
    (energies, weighted), (_, uniform) = (
        recorded(st.TDHF(st.RHF(mol, accuracy), 3).kernel)
        for accuracy in ("normal", replace(used, polarisation_slack=1))
    )
    assert energies == pytest.approx(exact, rel=5e-5) and weighted["quartets"] < uniform["quartets"]


TETRAHEDRON = np.array([(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]) / 3**0.5
METAL_COMPOUNDS = {
    "chromate": ([("Cr", (0, 0, 0)), *(("O", 1.65 * x) for x in TETRAHEDRON)], -2),
    "VOCl3": ("V 0 0 0; O 0 0 1.57; Cl 2.035 0 -0.665; Cl -1.0175 1.762 -0.665; Cl -1.0175 -1.762 -0.665", 0),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:nstates .* cuts a degenerate set")
@pytest.mark.parametrize("name", [pytest.param("chromate", marks=pytest.mark.guard), "VOCl3"])
def test_the_promise_holds_for_charge_transfer_to_a_metal(name):
    """The model misplaces these roots, and at plain thresholds they err by up to 2.5e-4."""
    atoms, charge = METAL_COMPOUNDS[name]
    mol = gto.M(atom=atoms, charge=charge, basis="def2-svp", verbose=0)
    exact, ground = dense.roots(dense.ground(mol), 3).e, st.RHF(mol).run()
    for states, seed in ((1, 0), (3, 1), (3, 2)):
        assert st.TDHF(ground, states, seed=seed).kernel() == pytest.approx(exact[:states], rel=1e-4)
