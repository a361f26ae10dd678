"""Roots that magnify the errors of exchange are solved again, and the others are not."""

import dense
import numpy as np
import pytest
from g2 import mole
from pyscf import gto

import spamm_tdscf as st
from spamm_tdscf.response import refinement

pytestmark = pytest.mark.filterwarnings("ignore:.*cuts a degenerate set")
TETRAHEDRON = np.array([(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]) / 3**0.5


def test_the_magnification_is_the_square_of_the_electrons_coefficients():
    mol = mole("CH4", "6-31g", shake=0.03)
    td, theirs = st.TDA(st.RHF(mol)).run(), mol.RHF().run().TDA().run(nstates=4)
    coefficients = theirs.xy[0][0] @ theirs._scf.mo_coeff[:, mol.nelectron // 2 :].T
    (found,) = refinement.magnifications(td.mf.state, [td._result.roots.vectors()[0][0]])
    assert found == pytest.approx(2 * np.square(coefficients).sum(), rel=0.02)


@pytest.mark.parametrize(("name", "tau_2e"), [("C2H6", 1e-8), ("C2H4", 1e-7)])
def test_only_a_sigma_star_state_tightens_exchange(name, tau_2e):
    mol = mole(name, "6-31g")
    td = st.TDHF(st.RHF(mol)).run()
    assert td.thresholds.tau_2e == pytest.approx(tau_2e)
    assert td.e == pytest.approx(dense.roots(dense.ground(mol), 1).e, rel=1e-4)


def test_a_small_root_does_not_hide_a_sigma_star_state(monkeypatch):
    mol = mole("C2H6", "6-31g")
    exact = dense.roots(dense.ground(mol), 1).e
    monkeypatch.setattr(refinement, "SENSITIVE", exact[0])  # alone, that tightens all thresholds 4 times
    td = st.TDHF(st.RHF(mol)).run()
    assert td.thresholds.tau_2e == pytest.approx(1e-8)
    assert td.thresholds.tau_mtx == pytest.approx(st.RHF(mol).run().state.accuracy.tau_mtx / 4, rel=0.05)
    assert td.e == pytest.approx(exact, rel=1e-4)


@pytest.mark.slow
def test_a_compact_alkane_keeps_the_promise():
    """At the first thresholds neopentane errs by more than twice the promise."""
    carbons = 1.54 * TETRAHEDRON
    hydrogens = [carbons[i] - 1.09 * TETRAHEDRON[j] for i in range(4) for j in range(4) if i != j]
    atoms = [("C", (0, 0, 0)), *(("C", x) for x in carbons), *(("H", x) for x in hydrogens)]
    mol = gto.M(atom=atoms, basis="def2-svp", verbose=0)
    exact = dense.roots(dense.ground(mol), 3).e
    assert st.TDHF(st.RHF(mol), 3).kernel() == pytest.approx(exact, rel=6e-5)
