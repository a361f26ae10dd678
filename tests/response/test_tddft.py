"""Kohn-Sham ground states and their excitations, against PySCF on the same grid."""

from copy import copy
from functools import cache
from itertools import product

import numpy as np
import pytest
from pyscf import dft, gto, tdscf

import spamm_tdscf as st

WATER = "O 0 0 0.1; H 0 0.76 -0.5; H 0.1 -0.76 -0.5"
FORMALDEHYDE = "C 0 0 0; O 0 0 1.21; H 0 0.94 -0.58; H 0 -0.94 -0.58"
LEVEL = 0  # any grid will do where both programs use the same, and this one is quick
PROMISES = {"loose": 1e-3, "normal": 1e-4, "tight": 1e-6}


@cache
def pyscf_ground_state(xc, atoms=WATER, basis="6-31g", level=LEVEL):
    mf = dft.RKS(gto.M(atom=atoms, basis=basis, verbose=0), xc)
    mf.grids.level, mf.small_rho_cutoff = level, 0
    return mf.run(conv_tol=1e-12, conv_tol_grad=1e-8)


@cache
def our_ground_state(xc):
    return st.RKS(pyscf_ground_state(xc).mol, xc, accuracy="tight", grid_level=LEVEL).run()


@cache
def response_matrices(mf, singlet):
    """A and B, from PySCF's response to every single excitation."""
    apply, diagonal = tdscf.rhf.gen_tdhf_operation(mf, singlet=singlet)
    size = len(diagonal) // 2
    a, minus_b = np.hsplit(apply(np.eye(size, 2 * size)), 2)
    return a, -minus_b


def dense_roots(mf, count, singlet=True, tamm_dancoff=False):
    a, b = response_matrices(mf, singlet)
    if tamm_dancoff:
        return np.linalg.eigvalsh(a)[:count]
    return np.sqrt(np.sort(np.linalg.eigvals((a - b) @ (a + b)).real))[:count]


FAMILIES = ["svwn", "pbe", "b3lyp", "camb3lyp", "lc_wpbe", "hse06"]


@pytest.mark.parametrize("xc", FAMILIES)
def test_ground_state_matches_pyscf(xc):
    ours, theirs = our_ground_state(xc), pyscf_ground_state(xc)
    assert ours.converged
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=2e-7)


@pytest.mark.parametrize("method", [st.TDDFT, st.TDA])
@pytest.mark.parametrize("singlet", [True, False], ids=["singlet", "triplet"])
@pytest.mark.parametrize("xc", FAMILIES)
def test_excitations_match_pyscf(xc, singlet, method):
    td = method(our_ground_state(xc), nstates=2, singlet=singlet).run()
    assert td.converged.all()
    assert td.e == pytest.approx(dense_roots(pyscf_ground_state(xc), 2, singlet, method is st.TDA), rel=1e-6)


def test_oscillator_strengths_match_pyscf():
    theirs = pyscf_ground_state("b3lyp").TDDFT().run(nstates=3, conv_tol=1e-6)
    ours = st.TDDFT(our_ground_state("b3lyp"), nstates=3).run()
    assert ours.oscillator_strength() == pytest.approx(theirs.oscillator_strength(), abs=1e-4)


@pytest.mark.parametrize("xc", ["wb97x", "0.25*HF + 0.75*PBE, PBE"])
def test_a_pyscf_ground_state_brings_its_functional_and_grid(xc):
    mf = pyscf_ground_state(xc)
    assert st.TDDFT(mf, accuracy="tight").kernel() == pytest.approx(dense_roots(mf, 1), rel=1e-6)


def test_a_pyscf_ground_state_with_an_unsupported_functional_is_refused():
    with pytest.raises(st.InputError, match="non-local"):
        st.TDDFT(copy(pyscf_ground_state("pbe")).set(xc="wb97x-v")).run()


def test_charge_transfer_across_empty_space_is_found():
    """From Be to a far Li+, each beside enough H2 that they share no leaf."""
    atoms = [("Be", (-30, 0, 8)), ("Li", (90, 0, 8))]
    for centre, k in product((0, 60), range(8)):
        y, z = 3.2 * (k % 5 - 2), 3.2 * (k // 5 + 1)
        atoms += [("H", (centre, y, z)), ("H", (centre + 0.74, y, z))]
    theirs = dft.RKS(gto.M(atom=atoms, basis="3-21g", charge=1, verbose=0), "lc_wpbe")
    theirs.grids.level = LEVEL
    theirs.run(conv_tol=1e-10)
    td = st.TDDFT(st.RKS(theirs.mol, "lc_wpbe", grid_level=LEVEL)).run()
    assert td.e == pytest.approx(theirs.TDDFT().run(nstates=3).e[:1], rel=1e-4)
    hole, electron = td.populations(0)
    assert hole[0] > 0.9 and electron[1] > 0.9


def test_exact_exchange_alone_is_hartree_fock():
    mf = pyscf_ground_state("hf")
    assert st.TDDFT(st.RKS(mf.mol, "hf")).kernel() == pytest.approx(dense_roots(mf, 1), rel=1e-4)


@pytest.mark.parametrize("accuracy", PROMISES)
def test_thresholds_keep_the_promise_for_rydberg_states(accuracy):
    """Diffuse functions reach where the density is tiny and the kernel huge."""
    mf = pyscf_ground_state("b3lyp", basis="6-31++g", level=1)
    td = st.TDDFT(st.RKS(mf.mol, "b3lyp", accuracy=accuracy, grid_level=1), nstates=4).run()
    assert td.e == pytest.approx(dense_roots(mf, 4), rel=PROMISES[accuracy])


@pytest.mark.slow
@pytest.mark.parametrize("accuracy", PROMISES)
@pytest.mark.parametrize("xc", ["b3lyp", "wb97x"])
def test_default_grids_keep_the_promise(xc, accuracy):
    fine = pyscf_ground_state(xc, FORMALDEHYDE, "6-31g", level=9)
    td = st.TDDFT(st.RKS(fine.mol, xc, accuracy=accuracy), nstates=3).run()
    assert td.e == pytest.approx(dense_roots(fine, 3), rel=PROMISES[accuracy])


def test_roots_have_the_same_bits_on_any_number_of_threads():
    mol, roots = st.structures.ppv(1, basis="sto-3g"), []
    for count in (1, 2, 20):
        roots.append(st.TDDFT(st.RKS(mol, "b3lyp", "loose", threads=count), 2).run().e.tolist())
    assert roots[0] == roots[1] == roots[2]
