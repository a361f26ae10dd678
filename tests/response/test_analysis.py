"""Rotatory strengths, natural transition orbitals and charge transfer, against dense algebra."""

import dense
import numpy as np
import pytest
from pyscf import gto
from scipy.linalg import sqrtm

from spamm_tdscf import RHF, TDA, TDHF, InputError

PEROXIDE = "O 0 0.73 -0.05; O 0 -0.73 -0.05; H 0.82 0.89 0.42; H -0.82 -0.89 0.42"
WATER = "O 2.6 1.3 1.4; H 3.3 0.8 1.0; H 2.8 2.2 1.2"


@pytest.fixture(scope="module", params=[TDHF, TDA])
def both(request):
    """Our states of a chiral molecule beside a water, PySCF's ground state, and the dense roots."""
    mol = gto.M(atom=f"{WATER}; {PEROXIDE}", basis="6-31g", verbose=0)
    reference = dense.ground(mol)
    td = request.param(RHF(mol, accuracy="tight"), nstates=4).run()  # the third and the fourth lie close
    return td, reference, dense.roots(reference, 4, tamm_dancoff=request.param is TDA)


def orbitals(reference):
    return (reference.mo_coeff[:, chosen] for chosen in (reference.mo_occ > 0, reference.mo_occ == 0))


def test_rotatory_strengths_follow_from_pyscfs_moments(both):
    """With these signs, alanine's agree with VeloxChem's: see docs/analysis.md."""
    td, reference, roots = both
    theirs = reference.TDHF()
    theirs.e, theirs.xy = roots.e, list(zip(roots.x / np.sqrt(2), roots.y / np.sqrt(2)))
    magnetic = theirs.transition_magnetic_dipole()  # -<0|r x nabla|n>
    expected = {
        "length": -(theirs.transition_dipole() * magnetic).sum(1) / 2,
        "velocity": -(theirs.transition_velocity_dipole() * magnetic).sum(1) / (2 * roots.e),
    }
    for gauge, strengths in expected.items():
        assert td.rotatory_strength(gauge) == pytest.approx(strengths, abs=5e-3 * abs(strengths).max())


def test_a_mirror_image_has_the_opposite_sign_and_a_triplet_none():
    mol = gto.M(atom=PEROXIDE, basis="sto-3g", verbose=0)
    image = mol.set_geom_(mol.atom_coords() * [1, 1, -1] + 50, unit="bohr", inplace=False)
    left, right = (TDA(RHF(m, accuracy="tight"), nstates=2).run().rotatory_strength() for m in (mol, image))
    assert abs(left).min() > 1e-3
    assert right == pytest.approx(-left, rel=0.01)
    assert not TDA(RHF(mol), singlet=False).run().rotatory_strength("length").any()


def test_natural_orbitals_are_the_singular_vectors_of_x(both):
    td, reference, roots = both
    (occupied, virtual), overlap = orbitals(reference), reference.get_ovlp()
    for state, x in enumerate(roots.x / np.linalg.norm(roots.x, axis=(1, 2), keepdims=True)):
        weights, holes, electrons = td.nto(state, 100)
        assert weights == pytest.approx(np.linalg.svd(x)[1] ** 2, abs=3e-4)
        assert weights.sum() == pytest.approx(1, abs=1e-6)
        assert td.nto(state, 2).weights == pytest.approx(weights[:2], abs=1e-7)
        both_kinds = np.hstack([holes[:, :3], electrons[:, :3]])
        assert both_kinds.T @ overlap @ both_kinds == pytest.approx(np.eye(6), abs=1e-4)
        ours = occupied.T @ overlap @ (holes * np.sqrt(weights)) @ electrons.T @ overlap @ virtual
        assert abs(np.vdot(ours, x)) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(
    ("atom", "expected"), [("N 0 0 0; N 0 0 1.1", [0.5, 0.5]), ("H 0 0 0; H 0 0 0.74", [1])]
)
def test_equal_weights_are_all_found_and_one_hole_has_one_pair(atom, expected):
    td = TDA(RHF(gto.M(atom=atom, basis="6-31g", verbose=0)), singlet=False).run()
    assert td.nto(0, 2).weights == pytest.approx(expected, abs=0.03)


def test_charge_transfer_sums_the_loewdin_amplitudes(both):
    td, reference, roots = both
    (occupied, virtual), root = orbitals(reference), sqrtm(reference.get_ovlp())
    fragments, atoms = [[3, 5], [2, 1, 0], [4, 6]], [label[0] for label in td.mf.mol.ao_labels(fmt=False)]
    members = np.array([np.isin(atoms, fragment) for fragment in fragments], float)
    for state, amplitudes in enumerate(zip(roots.x, roots.y)):
        squares = sum((root @ occupied @ part @ virtual.T @ root) ** 2 for part in amplitudes)
        expected = members @ squares @ members.T / squares.sum()
        assert td.charge_transfer(state, fragments) == pytest.approx(expected, abs=1e-3)
        assert td.charge_transfer(state, fragments[:2]) == pytest.approx(expected[:2, :2], abs=1e-3)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda td: td.rotatory_strength("mixed"), "velocity, length"),
        (lambda td: td.nto(4, 1), "state must be"),
        (lambda td: td.nto(0, 0), "count must be"),
        (lambda td: td.charge_transfer(0, [0, 1]), "each fragment must be a list"),
        (lambda td: td.charge_transfer(0, []), "fragments must be lists"),
        (lambda td: td.charge_transfer(0, [[0], [7]]), "from 0 to 6, not 7"),
        (lambda td: td.charge_transfer(0, [[0, 1], [1, 2]]), "atom 1 is in fragments 0 and 1"),
        (lambda td: TDHF(td.mf).nto(0, 1), "call run"),
    ],
)
def test_bad_arguments_are_refused(both, call, cause):
    with pytest.raises(InputError, match=cause):
        call(both[0])
