"""Ground states whose electrons swing between orbitals, or creep. `benchmarks/metals.py` draws many more."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as some
from pyscf import dft, gto, scf

from spamm_tdscf import RHF, RKS, structures
from spamm_tdscf.errors import ConvergenceWarning
from spamm_tdscf.matrix import SpammMatrix
from spamm_tdscf.scf.iteration.mixture import Mixture, lowest_shares

ZINC_OXIDE = "Zn 0 0 0; O 0 0 1.68"
GUARD = pytest.mark.slow, pytest.mark.guard


def molecule(atom):
    return gto.M(atom=atom, basis="6-31g", verbose=0)


def resumed_after_one_cycle(mf, **changes):
    snapshots = []

    def stop(step):
        snapshots.append(step.snapshot())
        raise KeyboardInterrupt

    mf.callback = stop
    with pytest.raises(KeyboardInterrupt):
        mf.run()
    mf.callback, mf.restart = None, snapshots[0] | changes
    return mf.run()


def assert_is_of_its_density(mf):
    """The energy, and the Fock matrix in the Loewdin basis. Gives PySCF's [F, P] there."""
    theirs, density = dft.RKS(mf.mol, mf.xc), mf.make_rdm1()
    potential, (weights, vectors) = theirs.get_veff(dm=density), np.linalg.eigh(theirs.get_ovlp())
    assert mf.e_tot == pytest.approx(theirs.energy_tot(density, vhf=potential), abs=3e-5)
    root, inverse = ((vectors * weights**power) @ vectors.T for power in (0.5, -0.5))
    fock = inverse @ (theirs.get_hcore() + potential) @ inverse
    levels = np.linalg.eigvalsh([mf.state.fock.to_dense(), fock])
    np.testing.assert_allclose(*levels[:, mf.state.occupied - 3 : mf.state.occupied + 3], atol=5e-5)
    product = fock @ root @ density @ root / 2
    return product - product.T


@pytest.mark.parametrize(
    ("atom", "xc", "most_cycles"),
    [
        (ZINC_OXIDE, "pbe", 18),
        ("Li 0 0 0; F 0 0 4", "b3lyp", 35),
        pytest.param("Ni 0 0 0; H 0 0.6 1.3; H 0 -0.6 1.3", "pbe", 30, marks=GUARD),
        pytest.param("Cr 0 0 0; Cr 0 0 1.68", "hf", 45, marks=GUARD),
    ],
)
def test_it_converges_to_a_state_that_pyscf_finds_self_consistent(atom, xc, most_cycles):
    mf = RKS(molecule(atom), xc, max_cycle=most_cycles).run()
    assert mf.converged
    assert abs(assert_is_of_its_density(mf)).max() < 2e-5


def test_long_steps_at_the_final_thresholds_leave_no_error():
    mf = resumed_after_one_cycle(RKS(molecule(ZINC_OXIDE), "pbe"), slack=1.0)
    assert mf.converged and max(mf.residuals) > 0.1
    assert_is_of_its_density(mf)


def test_nor_do_they_in_a_run_that_is_cut_short():
    with pytest.warns(ConvergenceWarning):
        mf = resumed_after_one_cycle(RKS(molecule(ZINC_OXIDE), "pbe", max_cycle=3), slack=1.0)
    assert_is_of_its_density(mf)


def test_a_descent_alone_converges_a_chain_of_many_leaves(monkeypatch):
    monkeypatch.setattr("spamm_tdscf.scf.iteration.stepper.Stepper.extrapolate", None)
    mol = structures.polyyne(10, basis="3-21g").set(verbose=0)
    ours = resumed_after_one_cycle(RHF(mol, max_cycle=25), shift=0.1)
    theirs = scf.RHF(mol).run(conv_tol=1e-12, conv_tol_grad=1e-7)
    assert ours.converged and ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-5)
    root = scipy.linalg.sqrtm(theirs.get_ovlp())
    assert abs(root @ (ours.make_rdm1() - theirs.make_rdm1()) @ root).max() < 1e-4


def test_a_swing_leads_to_the_mixture_of_lowest_energy():
    """E = 2 c.core + c.repulsion.c is lowest where all three levels of F are equal."""
    core, repulsion = np.array([-3.0, -2.0, -1.5]), np.array([[3, 1, 1], [1, 4, 1], [1, 1, 2.0]])
    bordered = np.block([[repulsion, -np.ones((3, 1))], [np.ones((1, 3)), 0]])
    *shares, level = np.linalg.solve(bordered, np.append(-core, 1))
    assert min(shares) > 0
    mixture = Mixture()

    def lowest_fock(orbital, residual):
        density, fock = np.eye(3)[orbital], core + repulsion[orbital]
        return mixture.lowest_fock(*map(SpammMatrix.from_diagonal, (density, fock)), residual)

    assert lowest_fock(1, 0.9) is None and lowest_fock(0, 0.5) is None
    lowest_fock(1, 0.8)
    np.testing.assert_allclose(lowest_fock(2, 0.4).diagonal(), level, atol=5e-3)


@settings(derandomize=True, deadline=None)
@given(some.integers(0, 2**32), some.integers(1, 8))
def test_no_drawn_shares_are_lower(seed, count):
    rng = np.random.default_rng(seed)
    slope, factor = rng.normal(size=count), rng.normal(size=(count, count + 2))
    shares = lowest_shares(slope, factor @ factor.T)
    assert shares.min() >= 0 and shares.sum() == pytest.approx(1)
    trials = np.vstack([shares, np.eye(count), rng.dirichlet(np.full(count, 0.5), 200)])
    energies = trials @ slope + ((trials @ factor) ** 2).sum(1)
    assert energies[0] <= energies.min() + 1e-6
