"""Every term's gradient against finite differences of the energy, which other tests hold to PySCF's."""

import numpy as np
import pytest
from pyscf import gto
from pyscf.dft import libxc

from spamm_tdscf import RHF, RKS, TDA, TDHF, Accuracy

WATER = "O 0.02 0.01 0.117; H 0.05 0.79 -0.469; H -0.03 -0.737 -0.489"
CHARGES = np.array([0.6, -0.8, 0.3]), np.array([[3.5, 0.4, 1.0], [-2.0, 3.6, -1.5], [0.5, -0.7, 4.5]])
FINE = Accuracy(1e-8, 1e-10, epsilon=1e-8)
STEP = 2e-3
slow = [pytest.mark.slow]
guard = [pytest.mark.slow, pytest.mark.guard]


def case(name, marks=(), atoms=WATER, basis="6-31g", molecule=None, method=TDHF, excited=None, **ground):
    return pytest.param(
        atoms, {"basis": basis, **(molecule or {})}, ground, method, excited or {}, id=name, marks=marks
    )


CASES = [
    case("hf"),
    case("hf-triplet-tda", method=TDA, excited={"singlet": False}),
    case("lda", xc="svwn5"),
    case("lda-triplet", xc="svwn5", excited={"singlet": False}),
    case("gga", xc="pbe", method=TDA),
    case("hybrid-triplet", xc="b3lyp", excited={"singlet": False}),
    case("meta", xc="tpssh"),
    case("meta-triplet", xc="tpss", method=TDA, excited={"singlet": False}),
    case("range-separated", xc="camb3lyp"),
    case("long-range", guard, xc="wb97", omega=0.3),
    case("short-range", guard, xc="hyb_gga_xc_hjs_pbe"),
    case("charges", point_charges=CHARGES),
    case("solvent", solvent="water"),
    case("solvent-triplet", guard, solvent="water", xc="pbe0", excited={"singlet": False}),
    case("solvent-and-charges", guard, solvent=(8.0, 8.0), point_charges=CHARGES),
    case(
        "ecp",
        atoms="Cl 0 0.1 0; Br 0.3 0.2 2.2; H 1.5 2.0 0; H 1.6 2.6 0.4",
        basis="lanl2dz",
        molecule={"ecp": "lanl2dz"},
        excited={"nstates": 2},
    ),
    case("ghost", guard, atoms=WATER + "; ghost-O 1.9 0.3 0.8", xc="pbe"),
    case("d", guard, basis="6-31g*", xc="pbe0"),
    case("cartesian-d", slow, basis="6-31g*", molecule={"cart": True}, xc="tpss"),
    case("general-contractions", slow, basis="cc-pvdz"),
    case("f", slow, basis={"O": [*gto.load("sto-3g", "O"), [3, [1.2, 1.0]]], "H": "sto-3g"}, xc="pbe0"),
    case("g", slow, basis={"O": [*gto.load("sto-3g", "O"), [4, [1.2, 1.0]]], "H": "sto-3g"}, xc="pbe0"),
    case("fading-cells", guard, atoms=WATER + "; He 0.5 0.3 3.4; He 0 -4.9 -1; He 1 0.5 6.6", xc="pbe"),
    case("region", guard, atoms=WATER + "; N 2.9 0.3 0.5; N 3.9 0.4 0.9", excited={"atoms": [0, 1, 2]}),
]


def solved(mol, ground, method, excited, accuracy=FINE):
    if "xc" in ground:  # a coarse grid, on which the weights' derivatives count
        mf = RKS(mol, accuracy=accuracy, grid_level=1, **ground)
    else:
        mf = RHF(mol, accuracy, **ground)
    return mf.run(), method(mf, **excited).run()


@pytest.mark.filterwarnings("ignore::spamm_tdscf.SpectrumWarning")
@pytest.mark.parametrize(("atoms", "molecule", "ground", "method", "excited"), CASES)
def test_gradients_are_the_slopes_of_the_energies(atoms, molecule, ground, method, excited):
    mol, rng = gto.M(atom=atoms, verbose=0, **molecule), np.random.default_rng(0)
    charges, places = ground.get("point_charges", (np.zeros(0), np.zeros((0, 3))))
    direction = rng.normal(size=(mol.natm + len(charges), 3))
    direction /= np.linalg.norm(direction)

    def energies(step):
        shift = step * direction
        moved = mol.set_geom_(mol.atom_coords() + shift[: mol.natm], unit="bohr", inplace=False)
        around = {"point_charges": (charges, places + shift[mol.natm :])} if len(charges) else {}
        mf, td = solved(moved, ground | around, method, excited)
        return np.array([mf.e_tot, td.e_tot[0]])

    slopes = (energies(STEP) - energies(-STEP)) / (2 * STEP)
    for result, slope in zip(solved(mol, ground, method, excited), slopes):
        gradient = np.vstack([result.gradient(), result.gradient_on_charges()])
        assert np.vdot(gradient, direction) == pytest.approx(slope, abs=2e-6)
        assert abs(gradient.sum(0)).max() < 1e-7


@pytest.mark.parametrize(("xc", "singlet"), [("pbe", True), ("tpss", False)])
def test_a_functional_without_third_derivatives_has_the_same_gradient(monkeypatch, xc, singlet):
    """PySCF's libxc lacks those of HSE and LC-wPBE, whose energies are too rough for finite differences."""
    mol = gto.M(atom=WATER, basis="6-31g", verbose=0)
    analytic = solved(mol, {"xc": xc}, TDHF, {"singlet": singlet})[1].gradient()
    monkeypatch.setattr(libxc, "max_deriv_order", lambda code: 2)
    differenced = solved(mol, {"xc": xc}, TDHF, {"singlet": singlet})[1].gradient()
    assert 0 < abs(differenced - analytic).max() < 1e-7
