"""Point charges and C-PCM against PySCF."""

import numpy as np
import pytest
from pyscf import gto, qmmm, scf

import spamm_tdscf as st
from spamm_tdscf.matrix import NoGapError
from spamm_tdscf.runtime import ledger

pytestmark = pytest.mark.filterwarnings("error::spamm_tdscf.InputWarning")
WATER = "O 0.3 0 0.117; H 0.3 0.757 -0.469; H 0.3 -0.757 -0.469"  # off the origin
METHANOL = 32.613, 1.3288**2  # Minnesota solvent descriptor database


def water(basis="6-31g"):
    return gto.M(atom=WATER, basis=basis, verbose=0)


def cloud(count, reach=12.0):
    """Charges from 4 bohr outwards."""
    rng = np.random.default_rng(count)
    directions = rng.normal(size=(count, 3))
    distances = 4 + reach * rng.random(count) ** (1 / 3)
    return rng.normal(0, 0.2, count), directions * (distances / np.linalg.norm(directions, axis=1))[:, None]


def pyscf_state(mol, xc="hf", point_charges=None, solvent=None, radii=None, **cavity):
    mf = scf.RHF(mol) if xc == "hf" else mol.RKS(xc=xc)
    if point_charges:
        mf = qmmm.mm_charge(mf, point_charges[1], point_charges[0], radii, unit="bohr")
    if solvent:
        mf = mf.PCM()
        mf.with_solvent.set(eps=solvent[0], eps_optical=solvent[1], **cavity)
    return mf.run(conv_tol=1e-11)


def dense_roots(mf, singlet=True, tda=False):
    """PySCF's own operator, applied to every unit vector."""
    td = mf.TDA() if tda else mf.TDDFT() if hasattr(mf, "xc") else mf.TDHF()
    apply, diagonal = td.set(singlet=singlet).gen_vind()
    roots = np.linalg.eigvals(apply(np.eye(diagonal.size))).real
    return np.sort(roots[roots > 0])[:2]


@pytest.mark.parametrize(
    ("xc", "charges", "solvent"),
    [
        ("hf", 40, None),
        ("hf", 0, METHANOL),
        ("hf", 40, METHANOL),
        pytest.param("pbe0", 40, METHANOL, marks=[pytest.mark.slow, pytest.mark.guard]),
    ],
)
def test_energy_singlets_and_triplets(xc, charges, solvent):
    mol, options = water(), {"point_charges": cloud(charges) if charges else None, "solvent": solvent}
    theirs = pyscf_state(mol, xc, **options)
    ours = st.RKS(mol, xc, "tight", grid_level=3, **options).run()
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-7)
    assert st.TDDFT(ours, nstates=2).run().e == pytest.approx(dense_roots(theirs), rel=2e-6)
    triplets = st.TDA(ours, nstates=2, singlet=False).run()
    assert triplets.e == pytest.approx(dense_roots(theirs, singlet=False, tda=True), rel=2e-6)


@pytest.mark.slow
@pytest.mark.guard
def test_a_charged_molecule_in_a_named_solvent():
    mol = gto.M(atom="O 0 0 0; H 0 0 0.96; F 0 4.5 0; H 0 3.6 0", charge=-1, basis="6-31g*", verbose=0)
    theirs, ours = pyscf_state(mol, solvent=METHANOL), st.RHF(mol, solvent="MeOH").run()
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-5)
    assert st.TDA(ours, nstates=2).run().e == pytest.approx(dense_roots(theirs, tda=True), rel=1e-4)


def test_distant_charges_act_through_multipoles():
    mol, (charges, positions) = water("6-31g*"), cloud(20_000, reach=150.0)
    with ledger.recording() as record:
        mf = st.RHF(mol, point_charges=(charges, positions)).run()
    matrix, nuclear = mf.state.terms[2].integrals()
    expected = -np.tensordot(charges, mol.intor("int1e_grids", grids=positions), 1)
    assert abs(mf.state.basis.to_pyscf(matrix).toarray() - expected).max() < 1e-7
    distances = np.linalg.norm(positions[:, None] - mol.atom_coords(), axis=2)
    assert nuclear == pytest.approx(charges @ (1 / distances) @ mol.atom_charges(), abs=1e-7)
    more = np.tile(charges, 2), np.vstack([positions, positions + np.array([0, 0, 400])])
    with ledger.recording() as doubled:
        st.RHF(mol, point_charges=more).run()
    assert 0 < doubled.work["point_charges_near"] < 1.3 * record.work["point_charges_near"]


@pytest.mark.parametrize(
    "options",
    [
        {"point_charges": cloud(10)},
        {"point_charges": cloud(10), "radii": np.full(10, 3.0), "solvent": METHANOL},
        {"solvent": (4.0, 2.0), "lebedev_order": 11, "vdw_scale": 1.1, "r_probe": 0.2},
    ],
)
def test_pyscf_ground_states_are_taken_over(options):
    theirs = pyscf_state(water(), **options)
    assert st.TDHF(theirs, nstates=2).run().e == pytest.approx(dense_roots(theirs), rel=1e-4)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"method": "IEF-PCM"}, "IEF-PCM; only C-PCM"),
        ({"method": "COSMO"}, "COSMO; only C-PCM"),
        ({"surface_discretization_method": "ISWIG"}, "ISWIG"),
        ({"frozen": True}, "frozen"),
        ({"equilibrium_solvation": True}, "equilibrium_solvation"),
    ],
)
def test_other_solvent_models_are_refused_by_name(setting, message):
    mf = scf.RHF(water()).PCM()
    mf.with_solvent.set(**setting)
    with pytest.raises(st.InputError, match=message):
        st.TDHF(mf).run()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solvent": "tolune"}, "nearest names are 'toluene'"),
        ({"solvent": 78.4}, "static and optical"),
        ({"solvent": (1.78, 78.4)}, "comes first"),
        ({"solvent": (np.nan, 1.0)}, "at least 1"),
        ({"point_charges": "charges.pc"}, "read_point_charges"),
        ({"point_charges": cloud(5)[::-1]}, r"shapes \(n,\) and \(n, 3\)"),
        ({"point_charges": ([1.0, np.inf], np.ones((2, 3)))}, "point charge 2 is not finite"),
        (
            {"point_charges": ([0.4], [[0.57, 1.43, -0.886]])},
            r"charge 1 is on top of the nucleus of atom 2 \(H\)",
        ),
    ],
)
def test_bad_environments_are_refused(options, message):
    with pytest.raises(st.InputError, match=message):
        st.RHF(water(), **options)


def test_charges_in_the_wrong_unit_are_noticed():
    corners = 3.0 * np.indices((3, 3, 3)).reshape(3, -1).T + 8
    angstrom = (corners[:, None] + water().atom_coords("angstrom")).reshape(-1, 3)
    charges, bohr = np.tile([-0.8, 0.4, 0.4], 27), 0.52917721
    st.RHF(water(), point_charges=(charges, angstrom / bohr))
    st.RHF(water(), point_charges=((-1.0) ** np.arange(27), corners * 2 / 3 / bohr))  # rock salt, as in LiF
    for factor, unit in (1, "in angstrom"), (bohr**-2, "in bohr"), (0.1 / bohr, "in nanometres"):
        with pytest.raises(st.InputError, match=f"wrong unit.*were {unit}"):
            st.RHF(water(), point_charges=(charges, angstrom * factor + 5))


def test_results_and_restarts_belong_to_their_environment():
    mf = st.RHF(water("sto-3g"), solvent="water", point_charges=cloud(5)).run()
    before, snapshot = st.TDHF(mf).run().e, mf.snapshot()
    mf.mol.set_geom_(mf.mol.atom_coords() + 0.2, unit="bohr")
    with pytest.raises(st.InputError, match="other terms"):
        restarted = st.RHF(mf.mol, solvent="water", point_charges=cloud(5))
        restarted.restart = snapshot
        restarted.run()
    mf.mol = water("sto-3g")
    mf.point_charges[0][:] *= 3
    assert abs(st.TDHF(mf).run().e - before) > 1e-4
    mf.restart = snapshot
    with pytest.raises(st.InputError, match="other terms"):
        mf.run()


def test_the_lack_of_a_gap_suggests_a_solvent(monkeypatch):
    def fail(*_):
        raise NoGapError("there is no gap")

    monkeypatch.setattr(st.RHF, "_solve", fail)
    with pytest.raises(st.ConvergenceError, match=r"no gap.*--solvent water"):
        st.RHF(water()).run()
    with pytest.raises(st.ConvergenceError, match=r"no gap$"):
        st.RHF(water(), solvent="water").run()
