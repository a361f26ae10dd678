"""Which grids a run uses, and what the coarse ones cost the roots."""

import pytest
from pyscf import dft, gto

import spamm_tdscf as st
from spamm_tdscf.fock.xc import Quadrature

WATER = "O 0 0 0.1; H 0 0.76 -0.5; H 0.1 -0.76 -0.5"


@pytest.mark.parametrize(
    ("xc", "options", "levels"),
    [
        ("b3lyp", {}, [3, 1]),
        ("m062x", {}, [5, 3]),
        ("b3lyp", {"grid_level": 2}, [2, 2]),
        ("b3lyp", {"accuracy": st.Accuracy()}, [3]),
    ],
)
def test_only_presets_choose_grids(monkeypatch, xc, options, levels):
    used, kernel = [], Quadrature.kernel
    monkeypatch.setattr(
        Quadrature, "kernel", lambda self, *rest: used.append(self.level) or kernel(self, *rest)
    )
    st.TDA(st.RKS(gto.M(atom=WATER, basis="sto-3g", verbose=0), xc, **options)).run()
    assert used[:2] == levels


@pytest.mark.slow
@pytest.mark.parametrize("singlet", [True, False])
@pytest.mark.parametrize("xc", [pytest.param("b3lyp", marks=pytest.mark.guard), "wb97x", "m062x"])
def test_presets_keep_their_promise_against_a_fine_grid(xc, singlet):
    mol = gto.M(atom=WATER, basis="6-31g*", verbose=0)
    theirs = dft.RKS(mol, xc=xc)
    theirs.grids.level = 7
    expected = theirs.run().TDDFT().run(nstates=3, singlet=singlet).e
    assert st.TDDFT(st.RKS(mol, xc), nstates=3, singlet=singlet).run().e == pytest.approx(expected, rel=1e-4)
