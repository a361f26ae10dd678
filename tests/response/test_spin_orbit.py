"""Spin-orbit couplings against dense algebra over spin orbitals."""

import dense
import numpy as np
import pytest
import spin_orbitals
from pyscf import gto

from spamm_tdscf import RHF, RKS, TDA, TDHF, InputError, spin_orbit
from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.response.analysis.spin_orbit_operator import operator
from spamm_tdscf.runtime import ledger

CM = 219474.63
WATER = "O 0 0 0.117; H 0 0.757 -0.469; H 0.1 -0.757 -0.469"
PEROXIDE = "O 0 0.74 -0.05; O 0 -0.74 -0.05; H 0.82 0.9 0.42; H -0.8 -0.9 0.45"


def molecule(atom, basis="6-31g", **options):
    return gto.M(atom=atom, basis=basis, verbose=0, **options)


def our_operator(mol):
    basis = Basis(mol)
    return -np.array([basis.to_pyscf(h).toarray() for h in operator(basis, 1e-10)])


def both(mf, count, method=TDA, **options):
    return [method(mf, count, singlet, **options).run() for singlet in (True, False)]


def expected(reference, h, count, tamm_dancoff=True):
    roots = [dense.roots(reference, count, singlet, tamm_dancoff) for singlet in (True, False)]
    return spin_orbitals.couplings(reference, h, *roots)


def by_level(couplings, singlets, triplets):
    """The root of the sum of squares over each pair of degenerate levels."""
    rows, cols = (np.flatnonzero(np.diff(e, prepend=-1) > 1e-4) for e in ([0, *singlets.e], triplets.e))
    return np.sqrt(np.add.reduceat(np.add.reduceat(couplings**2, rows), cols, axis=1))


@pytest.mark.parametrize(
    ("atom", "count", "method"),
    [
        (PEROXIDE, 3, TDA),
        (WATER, 3, TDHF),
        ("Cl 0 0 0; F 0 0 1.63", 2, TDA),  # all degenerate
        ("Ne", 9, TDHF),
    ],
)
def test_the_couplings_of_our_operator(atom, count, method):
    mol = molecule(atom, "3-21g")
    results = both(RHF(mol, "tight"), count, method)
    theirs = by_level(expected(dense.ground(mol), our_operator(mol), count, method is TDA), *results)
    assert theirs.max() > 10 / CM
    assert by_level(spin_orbit(*results), *results) == pytest.approx(theirs, abs=2e-3 * theirs.max())


@pytest.mark.parametrize("options", [{"atom": PEROXIDE}, {"atom": WATER, "basis": "6-31+g*", "cart": True}])
def test_the_couplings_are_near_those_of_the_full_operator(options):
    reference = dense.ground(mol := molecule(**options))
    full = expected(reference, spin_orbitals.mean_field(mol, reference.make_rdm1()), 3)
    assert (abs(spin_orbit(*both(RHF(mol), 3)) - full) < 0.15 * full + 1 / CM).all()


@pytest.mark.parametrize("atom", ["Ne", "Ar"])
def test_an_atoms_operator_is_the_full_one(atom):
    mol = molecule(atom, "def2-svp")
    full = spin_orbitals.mean_field(mol, dense.ground(mol).make_rdm1())
    assert our_operator(mol) == pytest.approx(full, abs=2e-3 * abs(full).max())


def test_an_ecp_brings_its_own_part_with_the_sign_of_the_other_atoms():
    options = {"basis": {"I": "crenbl", "Cl": "3-21g"}, "ecp": {"I": "crenbl"}}
    mol, chlorine = molecule("Cl 0 0 0; I 0.3 0.2 2.3", **options), molecule("Cl", "3-21g", charge=-1)
    reference, results = dense.ground(mol), both(RHF(mol), 2)
    h, own = -mol.intor("ECPso"), slice(chlorine.nao)  # the sign is that of PySCF's GHF
    h[:, own, own] += spin_orbitals.mean_field(chlorine, dense.ground(chlorine).make_rdm1())
    theirs = by_level(expected(reference, h, 2), *results)
    assert by_level(spin_orbit(*results), *results) == pytest.approx(theirs, abs=0.01 * theirs.max())


def test_results_with_other_holes_and_accuracies_go_together():
    mf = RKS(molecule(PEROXIDE), "pbe").run()
    plain = spin_orbit(*both(mf, 2))
    mixed = spin_orbit(TDA(mf, 2, frozen_core=True).run(), TDA(mf, 2, False, "tight").run())
    assert mixed == pytest.approx(plain, abs=0.02 * plain.max())


def test_a_region_among_far_molecules_has_its_own_couplings_at_linear_work():
    alone, work = spin_orbit(*both(RHF(molecule(PEROXIDE, "sto-3g")), 2)), []
    for count in (10, 20):
        mol = molecule(PEROXIDE + "".join(f"; Ne {8 + 4 * n} 0 0" for n in range(count)), "sto-3g")
        results = both(RHF(mol), 2, atoms=range(4))
        with ledger.recording() as record:
            assert spin_orbit(*results) == pytest.approx(alone, abs=0.02 * alone.max())
        work.append(record.work["spin_orbit_elements"])
    assert work[1] < 2.2 * work[0]


def test_refusals():
    mol = molecule("F 0 0 0; H 0 0 0.92", "sto-3g")
    singlets, triplets = both(RHF(mol), 2)
    moved, solvated = (
        RHF(molecule("F 0 0 0; H 0 0 0.93", "sto-3g")),
        RHF(mol, point_charges=([1], [[9, 0, 0]])),
    )
    iodide = both(RHF(molecule("I 0 0 0; H 0 0 1.61", "lanl2dz", ecp={"I": "lanl2dz"})), 2)
    for pair, cause in [
        ((triplets, singlets), "singlets come first"),
        ((singlets, singlets), "singlet=False"),
        ((singlets.mf, triplets), "not RHF"),
        ((singlets, TDA(singlets.mf, singlet=False)), "call run"),
        ((singlets, TDA(moved, 2, False).run()), "not of one ground state"),
        ((singlets, TDA(solvated, 2, False).run()), "not of one ground state"),
        (iodide, "ECP. of I has no spin-orbit part.*ecpds46mdfso.*crenbl"),
    ]:
        with pytest.raises(InputError, match=cause):
            spin_orbit(*pair)
