"""The Hamiltonian as a list of terms, to which one can add without changing the package."""

import numpy as np
import pytest
from pyscf import dft, gto, scf
from pyscf_terms import PyscfCoulombExchange

from spamm_tdscf import RHF, RKS, TDA, TDHF, InputError
from spamm_tdscf.basis.one_electron import dipole
from spamm_tdscf.fock.coulomb_exchange import CoulombExchange
from spamm_tdscf.fock.term import FixedTerm
from spamm_tdscf.matrix import combine
from spamm_tdscf.runtime import ledger

WATER = gto.M(atom="O 0 0 0.1; H 0 0.76 0.69; H 0 -0.76 0.69", basis="3-21g", verbose=0)
FIELD = np.array([0.01, -0.02, 0.03])


class UniformField(FixedTerm):
    def __init__(self, setup, field):
        super().__init__(setup)
        self.field = field

    def integrals(self):
        basis = self.setup.basis
        nuclear = -basis.charges @ basis.coordinates @ self.field
        return combine(self.field, dipole(basis, self.setup.cutoff)), nuclear

    def identity(self):
        return [self.field]


def in_field(field):
    class InField(RHF):
        def _terms(self, setup):
            return [*super()._terms(setup), UniformField(setup, field)]

    return InField(WATER)


def test_a_uniform_field_is_one_more_term():
    theirs, core = scf.RHF(WATER), scf.hf.get_hcore(WATER) + np.tensordot(FIELD, WATER.intor("int1e_r"), 1)
    theirs.get_hcore = lambda *_: core
    energy = theirs.run(conv_tol=1e-11).e_tot - WATER.atom_charges() @ WATER.atom_coords() @ FIELD
    td = TDHF(in_field(FIELD), nstates=3).run()
    assert td.mf.e_tot == pytest.approx(energy, abs=1e-5)
    np.testing.assert_allclose(td.e, theirs.TDHF().run(nstates=6).e[:3], rtol=1e-4)
    assert abs(td.e[0] - TDHF(RHF(WATER)).kernel()[0]) > 1e-3


def test_a_restart_knows_the_terms():
    first = TDA(in_field(FIELD)).run()
    same = in_field(FIELD.copy())
    same.restart = first.mf.snapshot()
    assert same.kernel() == first.mf.e_tot
    for other in (in_field(2 * FIELD), RHF(WATER)):
        td = TDA(other)
        td.restart = first.snapshot()
        with pytest.raises(InputError, match="restart"):
            td.run()
        other.restart = first.mf.snapshot()
        with pytest.raises(InputError, match="other terms"):
            other.run()


class OnPyscfIntegrals(RKS):
    def _terms(self, setup):
        return [
            PyscfCoulombExchange(setup, term.exact_exchange) if isinstance(term, CoulombExchange) else term
            for term in super()._terms(setup)
        ]


def test_the_reference_takes_the_place_of_our_coulomb_and_exchange():
    theirs = dft.RKS(WATER, "pbe0")
    theirs.grids.level = 1
    mf = OnPyscfIntegrals(WATER, "pbe0", grid_level=1)
    with ledger.recording() as record:
        assert mf.kernel() == pytest.approx(theirs.kernel(), abs=1e-5)
        for singlet in (True, False):
            expected = theirs.TDA().run(singlet=singlet).e[0]
            assert TDA(mf, singlet=singlet).kernel()[0] == pytest.approx(expected, rel=1e-4)
    assert not record.work["quartets"]
