"""Which grids a run uses, and what the coarse ones cost the roots."""

import pytest
from pyscf import dft, gto

import spamm_tdscf as st
from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.fock.xc import Quadrature
from spamm_tdscf.fock.xc.grid import coarsened

WATER = "O 0 0 0.1; H 0 0.76 -0.5; H 0.1 -0.76 -0.5"


@pytest.mark.parametrize(
    ("xc", "basis", "options", "singlet", "levels"),
    [
        ("b3lyp", "6-31g", {}, True, (3, 1)),
        ("b3lyp", "6-31g", {}, False, (3, 2)),
        ("wb97x", "6-31g", {}, True, (3, 2)),
        ("b3lyp", "aug-cc-pvdz", {}, True, (3, 3)),
        ("m062x", "6-31g", {}, True, (5, 4)),
        ("b3lyp", "6-31g", {"grid_level": 3}, True, (3, 3)),
        ("m062x", "6-31g", {"accuracy": st.Accuracy()}, True, (3, 3)),
    ],
)
def test_only_presets_choose_grids(monkeypatch, xc, basis, options, singlet, levels):
    used, kernel = [], Quadrature.kernel
    monkeypatch.setattr(
        Quadrature, "kernel", lambda self, *rest: used.append(self.level) or kernel(self, *rest)
    )
    mf = st.RKS(gto.M(atom=WATER, basis=basis, verbose=0), xc, **options).run()
    mf.state.response(singlet)
    assert (mf.state.grid_level, *used) == levels


@pytest.mark.parametrize(("smoothness", "sulphur", "oxygen"), [(2, 2, 1), (1, 3, 2)])
def test_heavier_atoms_and_a_metals_ligands_keep_finer_grids(smoothness, sulphur, oxygen):
    basis = Basis(gto.M(atom="Zn 0 0 0; C 0 0 2; S 0 0 3.7; O 0 0 5.2", basis="sto-3g", verbose=0))
    levels = coarsened(basis, 3, 2, smoothness)
    found = {basis.mol.elements[atom]: level for atom, level in zip(basis.atom_order, levels)}
    assert found == {"Zn": 3, "C": 3, "S": sulphur, "O": oxygen}


@pytest.mark.slow
@pytest.mark.parametrize("singlet", [True, False])
@pytest.mark.parametrize("xc", [pytest.param("b3lyp", marks=pytest.mark.guard), "wb97x", "m062x"])
def test_presets_keep_their_promise_against_a_fine_grid(xc, singlet):
    mol = gto.M(atom=WATER, basis="6-31g*", verbose=0)
    theirs = dft.RKS(mol, xc=xc)
    theirs.grids.level = 7
    expected = theirs.run().TDDFT().run(nstates=3, singlet=singlet).e
    assert st.TDDFT(st.RKS(mol, xc), nstates=3, singlet=singlet).run().e == pytest.approx(expected, rel=1e-4)
