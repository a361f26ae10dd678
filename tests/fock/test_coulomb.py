"""The Coulomb tree code against PySCF's integrals."""

from functools import cache
from itertools import product

import numpy as np
import pytest
from pyscf import gto, scf
from scipy.spatial.transform import Rotation

from spamm_tdscf.basis.one_electron import overlap
from spamm_tdscf.basis.pairs import shell_pairs
from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.errors import InputError
from spamm_tdscf.fock.coulomb import Coulomb
from spamm_tdscf.matrix import SpammMatrix
from spamm_tdscf.runtime.ledger import recording
from spamm_tdscf.structures import ppv

WATER = np.array([(0.0, 0.0, 0.12), (0.0, 0.76, -0.47), (0.0, -0.76, -0.47)])


def waters(shape, name="3-21g", spacing=3.2, cart=False):
    """Randomly turned molecules on a lattice."""
    places = spacing * np.array(list(product(*map(range, shape))))
    turns = Rotation.from_quat(np.random.default_rng(1).normal(size=(len(places), 4)))
    atoms = [atom for k, place in enumerate(places) for atom in zip("OHH", turns[k].apply(WATER) + place)]
    return gto.M(atom=atoms, basis=name, cart=cart)


def builder(mol, cutoff=1e-14):
    basis = Basis(mol)
    return Coulomb(basis, shell_pairs(basis, cutoff))


def random_density(mol, seed=0):
    return np.random.default_rng(seed).normal(size=(mol.nao, mol.nao)) / 4


def reference(mol, density, omega=None):
    symmetric = (density + np.swapaxes(density, -1, -2)) / 2
    direct = scf.hf.SCF(mol).set(direct_scf_tol=1e-16)
    return direct.get_jk(mol, symmetric, with_k=False, omega=omega)[0]


def error(coulomb, ours, theirs):
    return abs(coulomb.basis.to_pyscf(ours).toarray() - theirs).max()


@cache
def extended(name):
    """A system with a far field: its builder, a density, and the Coulomb and nuclear matrices."""
    mol = {
        "chain": lambda: ppv(2, "sto-3g"),
        "sheet": lambda: waters((4, 3, 1)),
        "cluster": lambda: waters((3, 2, 2)),
        "diffuse": lambda: waters((6, 1, 1), "6-31+g*", 4.5),
    }[name]()
    density = np.asarray(scf.hf.init_guess_by_minao(mol)) + random_density(mol) * abs(mol.intor("int1e_ovlp"))
    return builder(mol), density, reference(mol, density), mol.intor("int1e_nuc")


@pytest.mark.parametrize(
    ("name", "cart"), [("sto-3g", False), ("6-31g*", True), ("cc-pvdz", False), ("aug-cc-pvdz", False)]
)
def test_common_bases(name, cart):
    mol = waters((2, 1, 1), name, cart=cart)
    coulomb, density = builder(mol), random_density(mol)
    (j,) = coulomb([coulomb.basis.from_pyscf(density)], 1e-12)
    assert error(coulomb, j, reference(mol, density)) < 2e-11
    assert error(coulomb, coulomb.nuclear_attraction(1e-12), mol.intor("int1e_nuc")) < 2e-11
    assert np.array_equal(j.to_dense(), j.to_dense().T)


@pytest.mark.parametrize("cart", [False, True])
def test_f_and_g_shells_near_and_far(cart):
    shells = [[0, [1.6**k, 1.0]] for k in range(9)] + [[ell, [0.9, 1.0]] for ell in (2, 3, 4)]
    atoms = [("He", (1.0 * k + 9 * (k // 2), 0.4 * k, 0.1 * k * k)) for k in range(4)]
    mol = gto.M(atom=atoms, basis={"He": shells}, cart=cart)
    coulomb, density = builder(mol), random_density(mol)
    with recording() as ledger:
        (j,) = coulomb([coulomb.basis.from_pyscf(density)], 1e-10, nuclei=True)
    assert error(coulomb, j, reference(mol, density) + mol.intor("int1e_nuc")) < 1e-9
    assert ledger.work["coulomb_multipoles"] > 0


@pytest.mark.parametrize("tau", [1e-4, 1e-7, 1e-10])
def test_very_tight_functions_survive_single_precision(tau):
    mol = gto.M(atom="Br 0 0 0; H 0.3 0.5 1.3", basis="cc-pvdz")
    coulomb, density = builder(mol), random_density(mol)
    (j,) = coulomb([coulomb.basis.from_pyscf(density)], tau, nuclei=True)
    assert error(coulomb, j, reference(mol, density) + mol.intor("int1e_nuc")) < 10 * tau


@pytest.mark.parametrize("tau", [1e-4, 1e-6, 1e-8, 1e-10])
@pytest.mark.parametrize("name", ["chain", "sheet", "cluster", "diffuse"])
def test_the_error_follows_the_threshold(name, tau):
    coulomb, density, j, v = extended(name)
    ours = coulomb.basis.from_pyscf(density)
    with recording() as ledger:
        assert error(coulomb, coulomb([ours], tau)[0], j) < 10 * tau
    assert ledger.work["coulomb_multipoles"] > 30
    assert error(coulomb, coulomb([ours], tau, nuclei=True)[0], j + v) < 10 * tau
    assert error(coulomb, coulomb.nuclear_attraction(tau), v) < 10 * tau


def test_many_densities_of_any_precision_and_size():
    mol = waters((4, 1, 1))
    densities = np.array([10.0**-k * random_density(mol, k) for k in range(10)], np.float32).astype(float)
    coulomb = builder(mol)
    ours = [coulomb.basis.from_pyscf(density) for density in densities]
    results = coulomb([d.astype(np.float32) if k % 2 else d for k, d in enumerate(ours)], 1e-10)
    for j, expected in zip(results, reference(mol, densities), strict=True):
        assert j.dtype == np.float64
        assert error(coulomb, j, expected) < 1e-9
    assert coulomb([], 1e-8) == []


@pytest.mark.parametrize("omega", [0.3, -0.3, 2.0])
def test_attenuation_applies_to_the_electrons_alone(omega):
    mol = waters((5, 1, 1), spacing=6.0)
    coulomb, density = builder(mol), random_density(mol)
    (j,) = coulomb([coulomb.basis.from_pyscf(density)], 1e-10, nuclei=True, omega=omega)
    assert error(coulomb, j, reference(mol, density, omega) + mol.intor("int1e_nuc")) < 1e-9


def test_ghost_atoms_and_core_potentials_change_the_nuclear_charges():
    mol = gto.M(atom="I 0 0 0; H 0 0 1.6; ghost-O 0 2 0", basis="def2-svp", ecp={"I": "def2-svp"})
    coulomb = builder(mol)
    assert error(coulomb, coulomb.nuclear_attraction(1e-10), mol.intor("int1e_nuc")) < 1e-9
    assert coulomb.nuclear_repulsion() == pytest.approx(mol.energy_nuc(), abs=1e-10)


def test_a_single_atom():
    mol = gto.M(atom="He 0 0 0", basis="sto-3g")
    coulomb = builder(mol)
    (j,) = coulomb([SpammMatrix.identity(1)], 0.0, nuclei=True)
    assert error(coulomb, j, mol.intor("int2e")[0, 0] + mol.intor("int1e_nuc")) < 1e-11
    assert coulomb.nuclear_repulsion() == 0


@pytest.mark.parametrize("make", [lambda: ppv(100, "sto-3g"), lambda: waters((30, 4, 4), "sto-3g")])
def test_nuclear_repulsion(make):
    mol = make()
    coulomb = builder(mol, 0.1)
    with recording() as ledger:
        assert coulomb.nuclear_repulsion() == pytest.approx(mol.energy_nuc(), abs=1e-9 * mol.natm)
    assert ledger.work["coulomb_multipoles"] > 0


def work(mol, tau=1e-7, scale=1.0):
    coulomb = builder(mol, 1e-8)
    with recording() as ledger:
        coulomb([scale * overlap(coulomb.basis, 1e-8)], tau)
    return np.array([ledger.work["coulomb_near"], ledger.work["coulomb_multipoles"]])


def test_work_is_linear():
    assert (work(ppv(64)) / work(ppv(32)) < 2.2).all()


def test_work_does_not_depend_on_orientation_or_origin():
    mol = ppv(12)
    moved = Rotation.from_rotvec([0.7, -1.1, 0.4]).apply(mol.atom_coords()) + 1900
    assert work(mol.set_geom_(moved, "bohr", inplace=False)) == pytest.approx(work(mol), rel=0.1)


def test_a_small_density_is_cheap():
    assert work(ppv(6), scale=1e-5)[0] < work(ppv(6))[0] / 3


def test_results_do_not_depend_on_the_thread_count(monkeypatch):
    coulomb, density, _, _ = extended("chain")
    results = []
    for threads in (1, 3):
        monkeypatch.setattr("spamm_tdscf.runtime.threads._limit", threads)
        results.append(coulomb([coulomb.basis.from_pyscf(density)], 1e-8, nuclei=True)[0].to_dense())
    assert np.array_equal(*results)


def test_bad_input_is_named():
    mol = waters((1, 1, 1))
    coulomb, identity = builder(mol), SpammMatrix.identity(mol.nao)
    with pytest.raises(InputError, match="threshold"):
        coulomb([identity], -1.0)
    with pytest.raises(InputError, match="shape"):
        coulomb([SpammMatrix.identity(3)], 1e-8)
    with pytest.raises(InputError, match="NaN"):
        coulomb([identity.with_leaves(identity.leaves * np.nan)], 1e-8)
    with pytest.raises(InputError, match="tau_pair"):
        builder(mol, 1e3)
