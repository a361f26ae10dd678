"""The calculator for ASE."""

import gc
import weakref

import numpy as np
import pytest
from ase import Atoms, units
from ase.io import read
from ase.optimize import BFGS
from pyscf import gto, scf, tdscf

from spamm_tdscf import Calculator, InputError


def water(**options):
    atoms = Atoms("OH2", [(0.02, 0.01, 0.117), (0.05, 0.79, -0.469), (-0.03, -0.737, -0.489)])
    atoms.calc = Calculator("6-31g", **options)
    return atoms


def pyscf_of(atoms):
    mol = gto.M(atom=list(zip(atoms.symbols, atoms.positions)), basis="6-31g", verbose=0)
    return scf.RHF(mol).run(conv_tol=1e-11)


def test_an_excited_state_in_ases_units_and_from_the_last_geometry():
    atoms = water(state=1, tda=True, singlet=False)
    atoms.get_forces()
    cycles, builds = atoms.calc.mf.n_iterations, atoms.calc.td.n_builds
    terms = weakref.ref(atoms.calc.mf.state.terms[1])
    atoms.positions[1, 1] += 0.002
    theirs = tdscf.TDA(pyscf_of(atoms)).run(nstates=3, singlet=False, conv_tol=1e-7)
    assert atoms.get_potential_energy() / units.Hartree == pytest.approx(theirs.e_tot[1], abs=5e-5)
    gradient = -atoms.get_forces() * units.Bohr / units.Hartree
    assert gradient == pytest.approx(theirs.Gradients().kernel(state=2), abs=1e-4)
    assert atoms.calc.mf.n_iterations < cycles and atoms.calc.td.n_builds <= builds
    gc.collect()
    assert terms() is None


def test_ases_optimiser_finds_pyscfs_minimum(tmp_path):
    atoms = water()
    assert BFGS(atoms, logfile=None, trajectory=str(tmp_path / "water.traj")).run(fmax=0.005, steps=30)
    theirs = pyscf_of(atoms)
    assert abs(theirs.Gradients().kernel()).max() < 1.5e-4
    assert atoms.get_dipole_moment() / units.Debye == pytest.approx(theirs.dip_moment(verbose=0), abs=2e-3)
    assert read(tmp_path / "water.traj").get_potential_energy() == atoms.get_potential_energy()


def test_other_atoms_charges_and_settings_are_noticed():
    atoms = water()
    plain, calculator = atoms.get_potential_energy(), atoms.calc
    calculator.set(solvent="water")
    assert atoms.get_potential_energy() < plain - 0.1
    calculator.set(solvent=None)
    for charge in 1, -1:
        ion = Atoms("OH", [(0, 0, 0), (0, 0, 1)], info={"charge": charge})
        calculator.get_potential_energy(ion)
        assert calculator.mf.mol.charge == charge


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"functional": "pbe"}, "no option 'functional'"),
        ({"tda": True}, "without state"),
        ({"grid_level": 4}, "without xc"),
        ({"state": -1}, "whole number from 0"),
        ({"state": 2, "nstates": 2}, "counts from 0"),
        ({"state": 0, "atoms": [0]}, "as region"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        Calculator("6-31g", **options)


def test_a_moved_atom_is_checked_like_a_new_one():
    atoms = water()
    atoms.get_potential_energy()
    atoms.positions[1] = np.nan
    with pytest.raises(InputError):
        atoms.get_potential_energy()
