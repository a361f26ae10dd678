"""Root for root against dense diagonalisation, on the G2 set's geometries as ASE ships them."""

import dense
import numpy as np
import pytest
import sweep
import sweep_jobs
from g2 import mole

import spamm_tdscf as st

pytestmark = pytest.mark.filterwarnings("ignore::spamm_tdscf.errors.SpectrumWarning")

GUARDED = [pytest.mark.guard]
# CuH's ground state is a saddle point that PySCF leaves for another, and for CuF2- PySCF takes too long.
NO_REFERENCE = (152, 88)
HARD = (6018, 6024, 6029, 7027)  # a low triplet, grids that agree by chance, a near tie, the steps' noise
QUICK = {
    "3-21g": "N2 CH4 C2H2 NH3 CO2 HCl CH3OH",
    "6-31g": "HF C2H4 LiH",
    "sto-3g": "C6H6 SiH4",
}
SLOW = {
    "3-21g": "C5H5N C4H4S C4H4O BF3 CF4 C2F4 CCl4 AlCl3 C3H6_D3h C3H4_D2d CH3CONH2 butadiene cyclobutane",
    "6-31g": "C2H6 CH3NO2 NCCN CH3CN OCHCHO C4H4NH P2 Li2 N2O SO2",
    "6-31g*": "CS2 Na2 H2CO O3 HCOOH PH3",
    "6-31++g**": "H2O NH3 C2H4",
    "cc-pvdz": "CO F2 SiO ClF H2O2 NaCl",
    "aug-cc-pvdz": "H2O HF N2",
    "def2-svp": "LiF SH2 HCN",
}
CASES = [
    pytest.param(name, basis, marks=marks)
    for cases, marks in ((QUICK, ()), (SLOW, pytest.mark.slow))
    for basis, names in cases.items()
    for name in names.split()
]


@pytest.mark.parametrize(("name", "basis"), CASES)
def test_the_lowest_roots_match(name, basis):
    mol, rng = mole(name, basis), np.random.default_rng(list(name.encode()))
    mf, peer = st.RHF(mol).run(), dense.ground(mol)
    for method in (st.TDHF, st.TDA):
        for singlet in (True, False):
            count, seed = int(rng.integers(1, 7)), int(rng.integers(1000))
            td, exact = (
                method(mf, count, singlet, seed=seed),
                dense.roots(peer, count, singlet, method is st.TDA),
            )
            if exact is None:
                with pytest.raises(st.InstabilityError):
                    td.run()
            else:
                np.testing.assert_allclose(td.kernel(), exact.e, rtol=1e-4)
                assert td.converged.all()


@pytest.mark.parametrize(
    "seed",
    [
        2,
        5,
        *(
            pytest.param(n, marks=[pytest.mark.slow, *GUARDED * (20 <= n < 28 or n in (59, 232, 245))])
            for n in range(6, 260)
            if n not in NO_REFERENCE
        ),
        *(pytest.param(n, marks=[pytest.mark.slow, *GUARDED]) for n in HARD),
    ],
)
def test_drawn_molecules_and_options(seed):
    assert not sweep.faults(seed)


@pytest.mark.parametrize(
    "seed", [0, 126, 10039, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 22))]
)
def test_drawn_regions(seed):
    """In 126 two acetylenes are in resonance, with couplings about as small as the promise.

    In 10039 the roots lie above many of the surroundings'.
    """
    assert not [(run.label, run.fault) for run in sweep.region_runs(seed) if run.fault]


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 22))])
@pytest.mark.parametrize("runs", [sweep_jobs.triplet_runs, sweep_jobs.edge_runs, sweep_jobs.exciton_runs])
def test_drawn_jobs(runs, seed):
    assert not [(run.label, run.fault) for run in runs(seed) if run.fault]


@pytest.mark.parametrize("seed", [2, *(pytest.param(n, marks=pytest.mark.slow) for n in range(3, 22))])
def test_drawn_pigments_that_are_no_site(seed):
    assert not [(run.label, run.fault) for run in sweep_jobs.left_out_pigment_runs(seed) if run.fault]


@pytest.mark.parametrize(("name", "basis", "count"), [("cyclobutane", "3-21g", 1), ("C2H6", "sto-3g", 8)])
def test_the_lowest_member_of_a_cluster_is_found(name, basis, count):
    """Each has a root just under a degenerate pair, which the model ranks lower."""
    mol = mole(name, basis)
    td = st.TDHF(st.RHF(mol), count).run()
    assert td.converged.all()
    np.testing.assert_allclose(td.e, dense.roots(dense.ground(mol), count).e, rtol=1e-4)


@pytest.mark.parametrize("name", ["HCl", "HCN", "ClF", "P2"])
def test_degenerate_roots_in_a_minimal_basis(name):
    mol = mole(name, "sto-3g")
    mf, exact = st.RHF(mol).run(), dense.roots(dense.ground(mol), 5, tamm_dancoff=True).e
    for count in (1, 5):
        td = st.TDA(mf, count).run()
        assert td.converged.all()
        np.testing.assert_allclose(td.e, exact[:count], rtol=1e-4)
