import numpy as np
import pytest
from pyscf import gto, scf
from pyscf_terms import PyscfCoulombExchange
from scipy import sparse

import spamm_tdscf as st
from spamm_tdscf.basis.pairs import shell_pairs
from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.fock.coulomb_exchange import CoulombExchange
from spamm_tdscf.fock.exact_exchange import ExactExchange
from spamm_tdscf.fock.exchange import Exchange
from spamm_tdscf.fock.exchange.batches import Batches
from spamm_tdscf.fock.term import Setup
from spamm_tdscf.runtime import ledger, threads

WATER = "O 0 0 0.1; H 0.1 0.76 -0.47; H 0 -0.76 -0.45"
SKEWED = "He 0 0 0; He 0.3 0.7 -0.4; He -0.9 0.2 0.5"
TIGHT = st.Accuracy(tau_2e=1e-13)


def random_density(mol, symmetric=False, count=None):
    shape = (mol.nao, mol.nao) if count is None else (count, mol.nao, mol.nao)
    dm = np.random.default_rng(0).normal(size=shape) * 0.1
    return dm + dm.swapaxes(-1, -2) if symmetric else dm


def shells(*momenta):
    return {"He": [[ell, (1.3 - 0.1 * ell, 0.6), (0.45 + 0.1 * ell, 0.5)] for ell in momenta]}


def assert_matches_pyscf(mol, dm, hermi=0, atol=1e-10, accuracy=TIGHT, **options):
    ours = st.JKBuilder(mol, accuracy).get_jk(mol, dm, hermi, **options)
    for found, expected in zip(ours, scf.hf.get_jk(mol, dm, hermi, **options), strict=True):
        np.testing.assert_allclose(found, expected, rtol=0, atol=atol)


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize(
    ("atoms", "basis", "cart"),
    [
        (WATER, "3-21g", False),  # fused sp
        (WATER, "cc-pvdz", False),  # general contractions
        (WATER, "6-31g*", True),
        (SKEWED, shells(0, 3), False),
        (SKEWED, shells(4), False),
        pytest.param(SKEWED, shells(0, 1, 2, 3, 4), False, marks=pytest.mark.slow),
        pytest.param(SKEWED, shells(1, 3, 4), True, marks=pytest.mark.slow),
    ],
)
def test_each_shell_type_matches_pyscf(atoms, basis, cart, symmetric):
    mol = gto.M(atom=atoms, basis=basis, cart=cart)
    dm = random_density(mol, symmetric)
    scale = mol.intor("int1e_ovlp").max() ** 2  # Cartesian functions are not normalised
    assert_matches_pyscf(mol, dm, int(symmetric), 1e-10 * scale)
    assert_matches_pyscf(mol, dm * 1e-3, int(symmetric), 3e-7 * scale, st.Accuracy(tau_2e=1e-8))  # float32


@pytest.mark.parametrize("omega", [0.33, -0.33])
def test_attenuated_operators_match_pyscf(omega):
    mol = gto.M(atom=WATER, basis="3-21g")
    assert_matches_pyscf(mol, random_density(mol), omega=omega)


def test_stacks_and_complex_densities():
    mol = gto.M(atom=WATER, basis="3-21g")
    stack = random_density(mol, count=10)
    assert_matches_pyscf(mol, stack)
    assert_matches_pyscf(mol, stack[0] + 1j * stack[1])
    j, k = st.JKBuilder(mol).get_jk(mol, stack.reshape(2, 5, mol.nao, mol.nao), 0, with_j=False)
    assert j is None and k.shape == (2, 5, mol.nao, mol.nao)


def test_a_density_of_the_wrong_size_is_refused():
    mol = gto.M(atom=WATER, basis="3-21g")
    with pytest.raises(st.InputError, match="13 functions"):
        st.JKBuilder(mol).get_jk(mol, np.eye(5))


def test_the_error_falls_with_the_threshold_far_from_the_origin():
    mol = st.structures.ppv(2, basis="3-21g")
    dm = random_density(mol) * 0.1
    exact = scf.hf.get_jk(mol, dm, 0)
    mol.set_geom_(mol.atom_coords() + 2000, unit="bohr")
    errors = []
    for tau in (1e-5, 1e-7, 1e-9, 1e-11):
        found = st.JKBuilder(mol, st.Accuracy(tau_2e=tau)).get_jk(mol, dm, 0)
        errors.append([abs(x - y).max() for x, y in zip(found, exact, strict=True)])
        assert max(errors[-1]) < 40 * tau
    assert (np.diff(np.log10(errors), axis=0) < -1).all()


@pytest.mark.parametrize("tau", [1e-6, 1e-7, 1e-8])
def test_a_quartet_in_float64_also_meets_the_densitys_small_leaves(tau):
    """The last four functions fill a leaf of their own, which alone would not lift a quartet to float64."""
    mol = gto.M(atom="Na 0 0 0; Cl 0 0 2.4", basis="6-31g*", verbose=0)
    dm = scf.RHF(mol).run().make_rdm1() / 2
    found = st.JKBuilder(mol, st.Accuracy(tau_2e=tau)).get_jk(mol, dm, with_j=False)[1]
    assert abs(found - scf.hf.get_jk(mol, dm)[1]).max() < 40 * tau


def test_inside_a_plain_pyscf_calculation_that_moves_the_atoms():
    mol = gto.M(atom=WATER, basis="3-21g", verbose=0)
    mf = scf.RHF(mol)
    mf.get_jk = st.JKBuilder(mol).get_jk
    plain = scf.RHF(mol).run()
    assert mf.run().converged and mf.e_tot == pytest.approx(plain.e_tot, abs=1e-8)
    np.testing.assert_allclose(mf.TDHF().run().e, plain.TDHF().run().e, atol=1e-6)
    moved = mol.set_geom_(mol.atom_coords() * 1.05, unit="bohr", inplace=False)
    assert mf.reset(moved).kernel() == pytest.approx(scf.RHF(moved).kernel(), abs=1e-8)


@pytest.mark.parametrize("share", [ExactExchange(), ExactExchange(0.2), ExactExchange(0.19, 0.46, 0.33)])
def test_both_implementations_of_the_interaction_agree(share):
    mol = gto.M(atom=WATER, basis="3-21g")
    basis = Basis(mol)
    densities = [basis.from_pyscf(dm) for dm in random_density(mol, count=2)]
    terms = [kind(Setup(basis, TIGHT, 0.0, 1.0), share) for kind in (CoulombExchange, PyscfCoulombExchange)]
    for singlet in (True, False):
        ours, theirs = (term.response(None, singlet, TIGHT)(densities, 1.0) for term in terms)
        for found, expected in zip(ours, theirs, strict=True):
            assert (found - expected).max_abs() < 1e-10
    ours, theirs = (term.potential(0.5 * (densities[0] + densities[0].T), 1.0) for term in terms)
    assert (ours.matrix - theirs.matrix).max_abs() < 1e-10
    assert ours.energy == pytest.approx(theirs.energy, abs=1e-8)


def decaying_density(basis):
    """It loses a decade in every 4 bohr."""
    from scipy.spatial import KDTree

    tree = KDTree(basis.coordinates[basis.function_atom] + np.arange(basis.size)[:, None] * 1e-9)
    near = sparse.coo_array(tree.sparse_distance_matrix(tree, 20.0, output_type="coo_matrix"))
    near.data = 0.1 * 10 ** (-near.data / 4) * np.random.default_rng(0).normal(size=near.nnz)
    return st.SpammMatrix.from_sparse(near)


def test_counted_work_is_linear():
    work = []
    for rings in (16, 32):
        basis = Basis(st.structures.ppv(rings, basis="3-21g"))
        with ledger.recording() as record:
            Exchange(basis, shell_pairs(basis, 1e-7))([decaying_density(basis)], 1e-5)
        work.append([record.work[kind] for kind in ("pairs_tested", "elements_gathered", "quartets")])
    assert (np.divide(work[1], work[0]) < 2.3).all() and (np.divide(work[1], work[0]) > 1.7).all()


@pytest.mark.parametrize("symmetric", [False, True])
def test_neither_results_nor_counted_work_depend_on_the_thread_count(monkeypatch, symmetric):
    """Forty threads outnumber the tasks, so they share out each task's densities."""
    basis = Basis(st.structures.ppv(3, basis="3-21g"))
    build, first = Exchange(basis, shell_pairs(basis, 1e-8)), decaying_density(basis)
    densities = [first, (first @ first).astype(np.float32), first.filter(1e-2) * 1e-2]
    results, work = [], []
    for count in (1, 3, 40):
        monkeypatch.setattr(threads, "_limit", count)
        with ledger.recording() as record:
            found = build([d + d.T if symmetric else d for d in densities], 1e-6, symmetric)
        results.append(np.array([k.to_dense() for k in found]))
        work.append(record.work)
    assert all(np.array_equal(results[0], other) for other in results) and results[0].any((1, 2)).all()
    assert work[0] == work[1] == work[2]


@pytest.mark.parametrize("share", [ExactExchange(0.19, 0.46, 0.33), ExactExchange(0.0, 1.0, 0.2)])
def test_attenuated_bounds_hold_for_pyscfs_integrals_and_are_tighter(share):
    mol = gto.M(atom="O 0 0 0; F 0.3 0.2 1.4; H 0.9 0 -0.3", basis="def2-svp", verbose=0)
    basis, plain = Basis(mol), mol.intor("int2e")
    with mol.with_range_coulomb(share.omega):
        integrals = (share.full * plain + share.long_range * mol.intor("int2e")) / share.largest
    factors = np.sqrt(abs(np.einsum("abab->ab", integrals)))[np.ix_(basis.order, basis.order)]
    for axis in range(2):
        factors = np.maximum.reduceat(factors, basis.shells.start[:-1], axis)
    pairs = Batches(basis, shell_pairs(basis, 1e-12), np.ones(len(factors), np.float32), share).pairs
    real = pairs.bound > 1e-8
    assert (factors[tuple(pairs.shells[real].T)] < 1.1 * pairs.bound[real]).all()
    assert np.median(pairs.attenuation[real]) < 0.8
