"""X-ray edges against dense algebra on PySCF's canonical core orbitals."""

import dense
import numpy as np
import pytest
from pyscf import gto, qmmm

from spamm_tdscf import RHF, RKS, TDA, TDHF, InputError, Polarizability
from spamm_tdscf.runtime import ledger

EV = 27.211386
PROMISE = 2e-5  # hartree; 1e-4 of a valence state's energy
KETENE = "O 0 0 1.16; C 0 0 0; C 0 0 -1.31; H 0 0.94 -1.83; H 0 -0.94 -1.83"
ACETYLENE = "C 0 0 0.6; C 0 0 -0.6; H 0 0 1.66; H 0 0 -1.66"
AMIDE = "C 0 0 0; O 0 1.22 0; N 1.14 -0.75 0; H 2.03 -0.28 0; H 1.06 -1.76 0.1; H -0.92 -0.6 0"

pytestmark = pytest.mark.filterwarnings("error::spamm_tdscf.ConvergenceWarning")


def molecule(atom, basis="3-21g", **options):
    return gto.M(atom=atom, basis=basis, verbose=0, **options)


@pytest.fixture(scope="module")
def ketene():
    return RHF(molecule(KETENE)).run(), dense.ground(molecule(KETENE))


@pytest.mark.parametrize(
    ("atom", "edge", "count", "method"),
    [
        (KETENE, "C", 4, TDHF),
        (ACETYLENE, "C", 4, TDA),  # degenerate, and on equivalent atoms
        (AMIDE, "N", 3, TDHF),
        ("K 0 0 -2.6; C 0 0 0; N 0 0 1.17", "C", 2, TDA),  # potassium's 2p lies as deep as carbon's 1s
        ("S 0 0 0; H 0 0.96 0.93; H 0 -0.96 0.93", "S", 2, TDHF),
    ],
)
def test_roots_and_strengths(atom, edge, count, method):
    mol = molecule(atom)
    atoms = [n for n, element in enumerate(mol.elements) if element == edge]
    a, b, dipoles = dense.core_problem(dense.ground(mol), atoms)
    expected, td = dense.solve(a, b, count, method is TDA), method(RHF(mol), count, edge=edge).run()
    assert td.converged.all() and td.n_holes == len(atoms)
    assert td.e == pytest.approx(expected.e, abs=PROMISE) and td.errors.max() <= PROMISE
    strengths = (
        4 / 3 * expected.e * np.square(np.einsum("kia,nia->nk", dipoles, expected.x + expected.y)).sum(1)
    )
    assert td.oscillator_strength() == pytest.approx(strengths, abs=1e-3)


@pytest.mark.parametrize("options", [{}, {"solver": "quirqi"}, {"singlet": False}])
def test_one_of_the_atoms_keeps_its_own_holes(ketene, options):
    td = TDHF(ketene[0], edge=" c", atoms=[0, 1, 3], **options).run()
    a, b, _ = dense.core_problem(ketene[1], [1], options.get("singlet", True))
    assert td.e == pytest.approx(dense.solve(a, b, 1, False).e, abs=PROMISE)
    assert td.n_holes == 1 and td.populations(0)[0][1] > 0.95


def test_a_tight_accuracy_tightens_the_promise(ketene):
    td = TDHF(ketene[0], edge="O", accuracy="tight").run()
    assert td.e == pytest.approx(
        dense.solve(*dense.core_problem(ketene[1], [0])[:2], 1, False).e, abs=PROMISE / 100
    )


def test_point_charges_shift_the_edge():
    mol, charges, places = molecule(AMIDE), [0.6, -0.4], [[0, 6.0, 0], [4.0, -6.0, 1.0]]
    reference = qmmm.mm_charge(mol.RHF(), places, charges, unit="bohr").run(conv_tol=1e-12)
    td = TDA(RHF(mol, point_charges=(charges, places)), edge="O").run()
    assert td.e == pytest.approx(dense.solve(*dense.core_problem(reference, [1])[:2], 1, True).e, abs=PROMISE)


@pytest.mark.slow
@pytest.mark.guard
def test_a_hybrid_in_a_diffuse_basis():
    mol = molecule("O 0 0 0.117; H 0 0.757 -0.469; H 0 -0.757 -0.469", "6-31+g*")
    a, b, _ = dense.core_problem(dense.ground(mol, "b3lyp", 6), [0])
    td = TDHF(RKS(mol, "b3lyp"), 4, edge="O").run()
    assert td.e == pytest.approx(dense.solve(a, b, 4, False).e, abs=PROMISE)


def test_the_spectrum(ketene):
    a, b, dipoles = dense.core_problem(ketene[1], [1, 2])
    roots = dense.solve(a, b, a.shape[0] * a.shape[1], False)
    omega, damping = np.linspace(roots.e[0] - 0.1, roots.e[0] + 1.2, 400), 0.3 / EV
    squares = 2 * np.square(np.einsum("kia,nia->nk", dipoles, roots.x + roots.y)).mean(1)
    expected = (2 * roots.e * squares / (roots.e**2 - (omega[:, None] + 1j * damping) ** 2)).sum(1).imag
    response = Polarizability(ketene[0], omega, damping, edge="C").run()
    assert response.converged.all() and response.n_holes == 2
    assert np.einsum("nkk", response.alpha).imag / 3 == pytest.approx(expected, abs=0.01 * expected.max())


def test_a_restart_is_of_one_edge(ketene):
    first = TDA(ketene[0], edge="C").run()
    again = TDA(ketene[0], edge="C").run(restart=first.snapshot())
    assert again.n_builds == first.n_builds
    assert again.oscillator_strength() == pytest.approx(first.oscillator_strength(), rel=1e-5)
    with pytest.raises(InputError, match="another molecule, model, solver, spin, region"):
        TDA(ketene[0], edge="O").run(restart=first.snapshot())


def chain(count):
    """Of molecules that differ a little, and touch enough to fill the far leaves with small numbers."""
    units = (
        f"O {3 * n} 0 0; H {3 * n + 0.96} 0 0; H {3 * n - 0.24} {0.93 + n / 200} 0" for n in range(count)
    )
    return molecule("; ".join(units))


def test_the_depth_does_not_magnify_the_thresholds():
    mol = chain(8)
    td = TDHF(RHF(mol), 2, edge="O").run()
    a, b, _ = dense.core_problem(dense.ground(mol), range(0, 24, 3))
    assert td.e == pytest.approx(dense.solve(a, b, 2, False).e, abs=PROMISE) and td.n_iterations < 25


@pytest.mark.slow
def test_the_work_of_a_build_follows_the_atoms_that_absorb():
    mf, work = RHF(chain(32)).run(), []
    for count in (4, 16):
        with ledger.recording() as record:
            response = Polarizability(mf, np.linspace(20.2, 20.4, 40), 0.02, edge="O", atoms=range(3 * count))
            assert response.run().converged.all()
        work.append(record.work["quartets"] / response.n_builds)
    assert 3 < work[1] / work[0] < 5


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"edge": "carbon"}, "element's symbol"),
        ({"edge": 6}, "element's symbol"),
        ({"edge": ""}, "element's symbol"),
        ({"edge": "H"}, "no core"),
        ({"edge": "N"}, "molecule has no N"),
        ({"edge": "F", "atoms": [0]}, "chosen atoms have no F"),
        ({"edge": "F", "frozen_core": True}, "cannot be frozen"),
        ({"edge": "I"}, r"\(ECP\) has removed the 1s orbital of I1"),
    ],
)
@pytest.mark.parametrize("method", [TDA, Polarizability])
def test_refusals(method, options, cause):
    mol = molecule("I 0 0 0; F 0 0 1.91; ghost-N 3 0 0", "lanl2dz", ecp={"I": "lanl2dz"})
    with pytest.raises(InputError, match=cause):
        method(RHF(mol), **options)


def test_many_absorbers_are_ranked_in_a_number_of_builds_that_does_not_grow():
    mol = chain(6)
    a, b, _ = dense.core_problem(dense.ground(mol), range(0, 18, 3))
    few, many = TDHF(RHF(mol), 2, edge="O").run(), TDHF(RHF(chain(18)), 2, edge="O").run()
    assert few.e == pytest.approx(dense.solve(a, b, 2, False).e, abs=PROMISE)
    assert many.converged.all() and many.n_builds <= 1.5 * few.n_builds
