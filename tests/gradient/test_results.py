"""Gradients and relaxed densities as users ask for them, at the default accuracy."""

import subprocess
import sys

import numpy as np
import pytest
from launcher import reports
from pyscf import dft, gto, scf, tdscf

from spamm_tdscf import RHF, RKS, TDA, TDHF, InputError, SpectrumWarning
from spamm_tdscf.fock.term import FixedTerm
from spamm_tdscf.matrix import SpammMatrix
from spamm_tdscf.runtime import ledger

FORMALDEHYDE = "C 0.05 0 -0.55; O -0.02 0.03 0.68; H 0.1 0.94 -1.12; H 0.2 -0.92 -1.14"
WATER = "O 0.02 0.01 0.117; H 0.05 0.79 -0.469; H -0.03 -0.737 -0.489"


def molecule(atoms=FORMALDEHYDE, basis="6-31g", **options):
    return gto.M(atom=atoms, basis=basis, verbose=0, **options)


@pytest.mark.parametrize(("xc", "state"), [("hf", 2), pytest.param("b3lyp", 1, marks=pytest.mark.slow)])
def test_the_default_accuracy_keeps_its_promise(xc, state):
    mol = molecule()
    theirs = (scf.RHF(mol) if xc == "hf" else dft.RKS(mol, xc=xc)).set(conv_tol=1e-11)
    if xc != "hf":
        theirs.grids.level = 5
    roots = tdscf.TDDFT(theirs.run()).run(nstates=state + 2, conv_tol=1e-7)
    mf = RKS(mol, xc).run()
    td = TDHF(mf, nstates=state + 1).run()
    assert mf.gradient() == pytest.approx(theirs.Gradients().kernel(), abs=3e-5)
    assert td.gradient(state) == pytest.approx(roots.Gradients().kernel(state=state + 1), abs=1e-4)


@pytest.mark.slow
@pytest.mark.guard
def test_the_default_grid_keeps_the_promise_for_a_rough_functional():
    mol = molecule(
        "C 0 0 0; C 0.6 0.9 1; N 1.07 1.6 1.8; H -0.7 0.5 -0.6; H 0.8 -0.4 -0.65; H -0.5 -0.85 0.5"
    )
    theirs = dft.RKS(mol, xc="wb97x")
    theirs.grids.level = 7
    assert RKS(mol, "wb97x").run().gradient() == pytest.approx(theirs.run().Gradients().kernel(), abs=3e-5)


@pytest.mark.slow
@pytest.mark.guard
def test_a_deep_core_and_polarisation_functions_keep_the_promise():
    mol = molecule("C 0.05 0 -0.55; S -0.02 0.03 1.1; H 0.1 0.94 -1.12; H 0.2 -0.92 -1.14", "def2-svp")
    theirs, td = scf.RHF(mol).run(conv_tol=1e-11), TDHF(RHF(mol), nstates=2).run()
    roots = tdscf.TDHF(theirs).run(nstates=3, conv_tol=1e-6)
    assert td.mf.gradient() == pytest.approx(theirs.Gradients().kernel(), abs=1e-5)
    assert td.gradient(1) == pytest.approx(roots.Gradients().kernel(state=2), abs=5e-5)


def test_the_relaxed_density_gives_the_energy_in_a_field():
    """Of an ion far from the origin, whose dipole depends on that."""
    mol = molecule("O 3 1 0.1; H 3.1 1.9 -0.2; H 3.2 0.3 -0.5; H 2.2 0.9 0.6", charge=1)
    field, arm = np.array([3e-4, -2e-4, 5e-4]), mol.intor("int1e_r")

    def energy(sign):
        mf = scf.RHF(mol)
        core = mf.get_hcore() + sign * np.einsum("x,xij->ij", field, arm)
        mf.get_hcore = lambda *_: core
        total = tdscf.TDA(mf.run(conv_tol=1e-12)).run(nstates=2, conv_tol=1e-8).e_tot[0]
        return total - sign * field @ (mol.atom_charges() @ mol.atom_coords())

    mf = RHF(mol).run()
    td = TDA(mf).run()
    assert td.dipole(0) @ field == pytest.approx((energy(-1) - energy(1)) / 2, abs=5e-7)
    difference, (sizes, axes) = td.difference_density(0).toarray(), np.linalg.eigh(mol.intor("int1e_ovlp"))
    assert mf.dipole() - np.einsum("xij,ij->x", arm, difference) == pytest.approx(td.dipole(0), abs=1e-4)
    root = axes * np.sqrt(sizes) @ axes.T
    populations = np.add.reduceat((root @ difference @ root).diagonal(), mol.aoslice_by_atom()[:, 2])
    assert td.charge_changes(0) == pytest.approx(-populations, abs=1e-4)


def test_a_result_read_back_and_one_on_pyscfs_ground_state_have_the_same_gradient():
    mol = molecule(WATER)
    td = TDHF(RHF(mol)).run()
    again = TDHF(RHF(mol).run(restart=td.mf.snapshot())).run(restart=td.snapshot())
    for other in again, TDHF(scf.RHF(mol).run()).run():
        assert other.gradient(0) == pytest.approx(td.gradient(0), abs=5e-5)


def test_each_state_is_relaxed_once_and_a_new_run_forgets():
    td = TDA(RHF(molecule(WATER)), nstates=2).run()
    first, _ = td.gradient(0), td.dipole(1)
    with ledger.recording() as record:
        td.dipole(0), td.charge_changes(1), td.gradient(-2)
    assert not record.work
    td.mf.mol = molecule(WATER.replace("0.79", "0.89"))
    assert abs(td.run().gradient(0) - first).max() > 1e-3


def test_degenerate_roots_are_pointed_out():
    td = TDA(RHF(molecule("C 0 0 0; O 0 0 1.13")), nstates=2).run()
    with pytest.warns(SpectrumWarning, match="any mixture"):
        td.gradient(0)


@pytest.mark.filterwarnings("ignore::spamm_tdscf.ConvergenceWarning")
def test_what_has_no_gradient_is_refused_by_name():
    mol = molecule(WATER)
    moved = RHF(mol).run()
    moved.mol = molecule(WATER.replace("0.79", "0.89"))
    for ask, cause in [
        (RHF(mol).gradient, "call run"),
        (RHF(mol, max_cycle=1).run().gradient, "not converged"),
        (moved.gradient, "changed since the run"),
        (TDHF(RHF(mol), max_cycle=1).run().gradient, "not converged"),
        (TDHF(RHF(mol), frozen_core=True).run().gradient, "frozen core"),
        (lambda: TDHF(RHF(mol)).run().gradient(1), "from 0 to 0"),
        (RHF(molecule(WATER + "; ghost-H 0.05 0.79 -0.46899")).run().gradient, "nearly dependent"),
    ]:
        with pytest.raises(InputError, match=cause):
            ask()


def test_a_term_without_a_gradient_is_not_left_out():
    class Nothing(FixedTerm):
        def integrals(self):
            return SpammMatrix.zeros((self.setup.basis.size,) * 2), 0.0

        def identity(self):
            return []

    class WithIt(RHF):
        def _terms(self, setup):
            return [*super()._terms(setup), Nothing(setup)]

    td = TDA(WithIt(molecule(WATER))).run()
    for result in td, td.mf:
        with pytest.raises(InputError, match="Nothing"):
            result.gradient()


def test_a_run_without_gradients_loads_none_of_their_code():
    script = f"""
import sys, spamm_tdscf.cli.job, spamm_tdscf as st, pyscf
st.TDHF(st.RKS(pyscf.M(atom={WATER!r}, basis="6-31g"), "pbe0", solvent="water")).run()
print([name for name in sys.modules if name.startswith(("geometric", "spamm_tdscf.kernels.deriv"))])
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


def test_threads_change_no_bit():
    found = [TDHF(RKS(molecule(), "pbe0", grid_level=0, threads=n)).run().gradient(0) for n in (1, 3)]
    assert np.array_equal(*found)


def test_the_work_grows_linearly():
    def work(count):
        lengths = [1.0 if k == count // 2 else 0.74 for k in range(count)]
        atoms = [("H", (3.0 * k, y, 0)) for k, length in enumerate(lengths) for y in (0, length)]
        td = TDHF(RHF(molecule(atoms, "3-21g"))).run()
        with ledger.recording() as record:
            assert abs(td.gradient(0).sum(0)).max() < 1e-5
        return record.work

    short, long = work(100), work(200)
    assert {"gradient_quartets", "coulomb_gradient_near", "leaf_products"} <= set(long)
    growth = {kind: long[kind] / short[kind] for kind in long if short[kind] and "multipoles" not in kind}
    assert max(growth.values()) < 2.3, growth


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ranks", "mol", "options"),
    [
        (3, 'structures.ppv(3, "sto-3g")', '"pbe0", grid_level=1'),
        (2, 'gto.M(atom="H 0 0 0; Cl 0 0 1.3; F 0 3 1; H 0.3 2.1 1", basis="lanl2dz", ecp={"Cl": "lanl2dz"})',
         '"hf", solvent="water", point_charges=([0.4, -0.4], [(6, 0, 0), (1, 0, 8)])'),
    ],
)  # fmt: skip
def test_ranks_match_one_process(ranks, mol, options):
    job = f"""
from pyscf import gto
from spamm_tdscf import RKS, TDA, structures
td = TDA(RKS({mol}, {options}, comm=world)).run()
found = [td.mf.gradient(), td.gradient(0), td.gradient_on_charges(0), [td.dipole(0) / 400]]
found = [*map(list, np.vstack(found)), [abs(td.difference_density(0)).max() / 10] * 3]
"""
    each, alone = reports(ranks, job + "report(found=found)"), {"world": None, "np": np}
    exec(job, alone)
    assert all(rank == each[0] for rank in each)
    assert np.array(each[0]["found"]) == pytest.approx(np.array(alone["found"]), abs=5e-5)
