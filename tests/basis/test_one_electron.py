"""The sparse one-electron matrices against PySCF's dense ones."""

import numpy as np
import pytest
from pyscf import gto

from spamm_tdscf.basis.one_electron import angular_momentum, dipole, ecp, gradient, kinetic, overlap
from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.runtime.ledger import recording
from spamm_tdscf.structures import ppv

WATER = [("O", (0.1, -0.2, 0.3)), ("H", (0.9, 0.3, 0.1)), ("H", (-0.5, 0.4, 0.7))]


def error(basis, ours, theirs):
    return abs(basis.to_pyscf(ours).toarray() - theirs).max()


@pytest.mark.parametrize(
    ("name", "cart"),
    [("sto-3g", False), ("6-31+g*", True), ("cc-pvdz", False), ("cc-pvqz", False), ("cc-pvqz", True)],
)
def test_every_shell_type_matches_pyscf(name, cart):
    mol = gto.M(atom=WATER, basis=name, cart=cart)
    basis = Basis(mol)
    assert error(basis, overlap(basis, 1e-14), mol.intor("int1e_ovlp")) < 1e-12
    assert error(basis, kinetic(basis, 1e-14), mol.intor("int1e_kin")) < 1e-11
    with mol.with_common_origin(basis.origin):
        for ours, theirs in zip(dipole(basis, 1e-14), mol.intor("int1e_r"), strict=True):
            assert error(basis, ours, theirs) < 1e-12
        for ours, theirs in zip(angular_momentum(basis, 1e-14), mol.intor("int1e_cg_irxp"), strict=True):
            assert error(basis, ours, theirs) < 1e-11
    for ours, theirs in zip(gradient(basis, 1e-14), mol.intor("int1e_ipovlp"), strict=True):
        assert error(basis, ours, -theirs) < 1e-11


@pytest.mark.parametrize("cutoff", [1e-5, 1e-9])
def test_a_chain_is_within_the_cutoff(cutoff):
    mol = ppv(4, "6-31g*")
    basis = Basis(mol)
    assert error(basis, overlap(basis, cutoff), mol.intor("int1e_ovlp")) < cutoff
    assert error(basis, kinetic(basis, cutoff), mol.intor("int1e_kin")) < 3 * cutoff


def test_work_and_storage_are_linear():
    sizes = []
    for rings in (16, 32):
        with recording() as ledger:
            matrix = overlap(Basis(ppv(rings)), 1e-9)
        sizes.append((ledger.work["one_electron_pairs"], len(matrix.leaves)))
    assert (np.divide(sizes[1], sizes[0]) < 2.2).all()


@pytest.mark.parametrize("cart", [False, True])
def test_core_potentials_match_pyscf(cart):
    atoms = [
        (symbol, (x + 7.0 * k, 0.3 * k, x / 3)) for k in range(3) for symbol, x in (("I", 0), ("H", 1.5))
    ]
    mol = gto.M(atom=atoms, basis="def2-svp", ecp={"I": "def2-svp"}, cart=cart)
    basis = Basis(mol)
    with recording() as ledger:
        assert error(basis, ecp(basis, 1e-10), mol.intor("ECPscalar")) < 1e-9
    assert ledger.work["ecp_elements"] < 2 * basis.size**2


def test_no_core_potentials_give_a_zero_matrix():
    basis = Basis(gto.M(atom=WATER))
    assert np.array_equal(ecp(basis, 1e-10).to_dense(), np.zeros((7, 7)))
