"""Bases whose overlap has eigenvalues below 1e-8, against PySCF, which drops those below 1e-6."""

import json

import dense
import numpy as np
import pytest
from pyscf import gto, scf, tdscf

import spamm_tdscf as st
from spamm_tdscf.matrix import SpammMatrix
from spamm_tdscf.matrix.functions.dependence import FLOOR, regularised_root
from spamm_tdscf.runtime import ledger

PROMISES = {"loose": 1e-3, "normal": 1e-4, "tight": 1e-6}
WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"
DOUBLED = WATER + "; ghost-O 0 0 0.1173"
# The lowest singlets, by dense algebra on PySCF's integrals, with its cut at 1e-6 and at 2e-8.
POLYYNE = {
    6: (3, [0.13983621, 0.15808832, 0.15808832], [0.13983615, 0.15808801, 0.15808801]),
    10: (7, [0.11660773, 0.13325105, 0.13325105], [0.11660690, 0.13325007, 0.13325007]),
}


def molecule(atoms=DOUBLED, basis="6-31g"):
    return gto.M(atom=atoms, basis=basis, verbose=0)


def test_the_root_is_that_of_the_padded_overlap():
    overlap = st.structures.polyyne(10, "6-31+g").intor("int1e_ovlp")
    values, vectors = np.linalg.eigh(overlap)
    root, dependence = regularised_root(SpammMatrix.from_dense(overlap), 1e-7)
    assert dependence.number == np.count_nonzero(values < 1e-6) == 7
    expected = (values + FLOOR * np.exp(-values / FLOOR)) ** -0.5
    np.testing.assert_allclose(
        vectors.T @ root.matrix.to_dense() @ vectors / expected, np.eye(len(values)), atol=1e-4
    )


def test_a_band_across_the_cut_costs_linear_work():
    work = []
    for pairs in (256, 512):
        band = 1e-6 * (np.eye(pairs) + 0.3 * np.eye(pairs, k=1) + 0.3 * np.eye(pairs, k=-1))
        band[0] = band[:, 0] = 0
        overlap = np.kron(np.eye(pairs), np.ones((2, 2))) + np.kron(band, [[0.5, -0.5], [-0.5, 0.5]])
        with ledger.recording() as record:
            _, dependence = regularised_root(SpammMatrix.from_dense(overlap, 1e-16), 1e-4)
        assert dependence.number == pytest.approx(np.sum(np.linalg.eigvalsh(overlap) < 1e-6), abs=2)
        work.append(record.work["leaf_products"])
    assert work[1] < 2.6 * work[0]


@pytest.mark.parametrize(
    ("xc", "accuracy"),
    [
        ("hf", "loose"),
        ("hf", "tight"),
        pytest.param("b3lyp", "normal", marks=[pytest.mark.slow, pytest.mark.guard]),
    ],
)
def test_repeated_functions_change_nothing(xc, accuracy):
    twice = molecule(WATER, {"O": 2 * gto.load("6-31g", "O"), "H": "6-31g"})
    plain = dense.ground(molecule(WATER), xc)
    mf = st.RKS(twice, xc, accuracy)
    td, promise = st.TDDFT(mf, 3).run(), PROMISES[accuracy]
    assert mf.n_dependent == 9 and td.converged.all()
    np.testing.assert_allclose(td.e, dense.roots(plain, 3).e, rtol=promise)
    strengths = tdscf.TDDFT(plain).run(nstates=3).oscillator_strength()
    np.testing.assert_allclose(td.oscillator_strength(), strengths, atol=0.1 * promise**0.5)
    assert np.vdot(mf.make_rdm1(), twice.intor("int1e_ovlp")) == pytest.approx(10, abs=promise)


@pytest.mark.parametrize(
    ("carbons", "accuracy"),
    [
        (6, "normal"),
        pytest.param(10, "normal", marks=[pytest.mark.slow, pytest.mark.guard]),
        *(pytest.param(10, name, marks=pytest.mark.slow) for name in ("loose", "tight")),
    ],
)
def test_the_promise_holds_within_what_the_cut_changes(carbons, accuracy):
    count, cut, fuller = POLYYNE[carbons]
    td = st.TDHF(st.RHF(st.structures.polyyne(carbons, "6-31+g"), accuracy), 3).run()
    assert td.mf.n_dependent == count and td.converged.all()
    assert (abs(td.e / cut - 1) < PROMISES[accuracy] + abs(np.divide(fuller, cut) - 1)).all()


def test_only_the_states_that_exist_are_found():
    mf = st.RHF(molecule(basis="sto-3g"))
    td = st.TDHF(mf, 10).run()
    exact = dense.roots(dense.ground(molecule(WATER, "sto-3g")), 10).e
    np.testing.assert_allclose(td.e, exact, rtol=1e-4)
    assert len(td.nto(0, 5).weights) == 2
    with pytest.raises(st.InputError, match="10 states, without the 5 nearly dependent"):
        st.TDHF(mf, 11).run()


def test_a_dependent_combination_is_not_taken_for_a_deep_core_state():
    mf = st.RHF(molecule("Cl 0 0 0; H 0 0 1.27; ghost-H 0 0 1.27", "sto-3g"))
    with pytest.raises(st.InputError, match="there are 8 of those"):
        st.TDA(mf, 9).run()


@pytest.mark.parametrize("shift", [1e-4, 5e-4])  # we leave the ghost's functions out, and keep them
def test_pyscfs_ground_state_is_adopted_whatever_it_dropped(shift):
    mol = molecule(WATER + f"; ghost-H 0 {0.7572 + shift} -0.4692")
    theirs = scf.RHF(mol).run()
    assert len(theirs.mo_occ) < mol.nao
    np.testing.assert_allclose(st.TDHF(theirs, 2).kernel(), st.TDHF(st.RHF(mol), 2).kernel(), rtol=1e-4)


def test_an_unfinished_ground_state_resumes():
    snapshots = []
    whole = st.RHF(molecule(), "tight", callback=lambda step: snapshots.append(step.snapshot())).run()
    resumed = st.RHF(molecule(), "tight")
    resumed.restart = snapshots[2]
    assert resumed.kernel() == pytest.approx(whole.e_tot, abs=1e-6) and resumed.n_dependent == 9


def test_the_command_says_how_many_also_from_a_checkpoint(command, tmp_path):
    mol = st.structures.polyyne(6, "6-31+g")
    mol.tofile("chain.xyz")
    options = "--basis", "6-31+g", "--accuracy", "loose", "--checkpoint", "run.h5", "--json", "run.json"
    for reused in (False, True):
        (tmp_path / "run.json").unlink(missing_ok=True)
        status, out, err = command("run", "chain.xyz", *options)
        assert status == 0 and ("reusing" in err) == reused
        assert "3 nearly dependent" in out and "3 nearly dependent" in err
        assert json.loads((tmp_path / "run.json").read_text())["n_dependent"] == 3
