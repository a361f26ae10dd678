"""Frontier orbitals and the dipole, against PySCF and dense algebra."""

import json

import dense
import numpy as np
import pytest
from pyscf import gto
from pyscf.tools import molden
from scipy import sparse
from scipy.linalg import eigvalsh_tridiagonal

from spamm_tdscf import RHF, RKS, ConvergenceWarning, InputError, SpammMatrix
from spamm_tdscf.matrix.functions.spectrum import highest_eigenvectors
from spamm_tdscf.runtime import ledger

WATER = "O 0 0 0.117; H 0 0.757 -0.469; H 0 -0.757 -0.469"
# Far apart and a little different, so that each edge of the gap has a close neighbour.
PAIR = WATER + "; O 9 0 0.117; H 9 0.758 -0.469; H 9 -0.758 -0.469"


@pytest.mark.parametrize(
    ("options", "xc"),
    [
        ({"atom": WATER}, "b3lyp"),
        ({"atom": PAIR}, "hf"),
        ({"atom": "N 0 0 0; N 0 0 1.1"}, "hf"),  # degenerate on both sides
        ({"atom": "O 3 4 5; H 3 4 5.96", "charge": -1}, "hf"),
        ({"atom": "I 0 0 1; H 0 0 2.61"}, "hf"),
        ({"atom": "Na 1 0 0; Cl 1 0 2.4", "basis": "lanl2dz", "ecp": "lanl2dz"}, "hf"),
        ({"atom": "H 0 0 0; H 0 0 0.74", "basis": "sto-3g"}, "hf"),
    ],
)
def test_same_as_pyscf(options, xc):
    mol = gto.M(**{"basis": "3-21g", "verbose": 0} | options)
    theirs, ours, count = dense.ground(mol, xc), RKS(mol, xc, grid_level=3).run(), mol.nelectron // 2
    edges = theirs.mo_energy[count - 1 : count + 1]
    np.testing.assert_allclose([ours.homo, ours.lumo], edges, atol=3e-5)
    np.testing.assert_allclose(ours.state.spectrum[1:3], edges, atol=3e-5)
    np.testing.assert_allclose(ours.dipole(), theirs.dip_moment(unit="AU", verbose=0), atol=2e-4)


def test_a_full_basis_has_no_lumo():
    mf = RHF(mol := gto.M(atom="He", basis="sto-3g", verbose=0)).run()
    assert (mf.homo, mf.lumo) == (pytest.approx(dense.ground(mol).mo_energy[0], abs=1e-6), None)


def test_orbital_energies_need_a_converged_state():
    mf = RHF(gto.M(atom=WATER, basis="3-21g"), max_cycle=1)
    with pytest.raises(InputError, match="call run"):
        mf.dipole()
    with pytest.warns(ConvergenceWarning), pytest.raises(InputError, match="not converged"):
        _ = mf.run().homo


@pytest.mark.parametrize("disorder", [0, 1e-3, 0.1])
def test_the_edge_of_a_band_takes_steps_that_do_not_grow_with_it(disorder):
    for size in (2_000, 16_000):
        levels, hops = np.random.default_rng(1).normal(scale=disorder, size=size), np.full(size - 1, 0.25)
        chain = SpammMatrix.from_sparse(sparse.diags_array([hops, levels, hops], offsets=[-1, 0, 1]))
        with ledger.recording() as record:
            (value,), (vector,) = highest_eigenvectors(chain, tolerance=1e-5)
        exact = eigvalsh_tridiagonal(levels, hops, select="i", select_range=(size - 1, size - 1))[0]
        assert [value, vector @ chain.apply(vector)] == pytest.approx([exact] * 2, abs=3e-5)
        assert record.work["lanczos_steps"] < 800


def test_the_command_gives_them(command, tmp_path):
    status, out, err = command("run", "water.xyz", "--basis", "6-31g*", "--json", "a.json", "--molden", "out")
    assert status == 0, err
    theirs = dense.ground(gto.M(atom=WATER, basis="6-31g*", verbose=0))
    result, (homo, lumo) = json.loads((tmp_path / "a.json").read_text()), theirs.mo_energy[4:6]
    assert [result["homo"], result["lumo"]] == pytest.approx([homo, lumo], abs=3e-5)
    assert result["ground_dipole"] == pytest.approx(theirs.dip_moment(unit="AU", verbose=0), abs=2e-4)
    assert f"dipole {np.linalg.norm(theirs.dip_moment(verbose=0)):.2f} debye" in out
    assert f"HOMO {result['homo'] * 27.211386:.3f} eV, LUMO {result['lumo'] * 27.211386:.3f} eV" in out
    _, energies, orbitals, occupations, *_ = molden.load("out/frontier.molden")
    assert [*energies, *occupations] == pytest.approx([homo, lumo, 2, 0], abs=3e-5)
    overlaps = orbitals.T @ theirs.get_ovlp() @ theirs.mo_coeff[:, 4:6]
    np.testing.assert_allclose(abs(overlaps), np.eye(2), atol=1e-4)
