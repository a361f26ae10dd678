"""Holes on chosen atoms, and outside the core, against dense algebra and PySCF's `frozen`."""

import warnings

import dense
import numpy as np
import pytest
from pyscf import gto
from pyscf.data.elements import chemcore
from scipy.linalg import sqrtm

from spamm_tdscf import RHF, RKS, TDA, TDHF, InputError, InputWarning, SpectrumWarning
from spamm_tdscf.matrix.noise import white_noise
from spamm_tdscf.response.operator import Liouvillian
from spamm_tdscf.runtime import ledger

FORMALDEHYDE = "C 0 0 0; O 0 0 1.21; H 0 0.94 -0.58; H 0 -0.94 -0.58"
WATERS = "O 0.2 1.9 3.3; H 0.1 1.3 2.55; H 1.0 2.4 3.1; O 2.9 0.1 -0.4; H 3.4 0.9 -0.3; H 3.5 -0.6 -0.1"
METHANOL = "C 0 0 0; O 1.42 0 0; H 1.75 0.9 0; H -0.36 -1.03 0; H -0.39 0.5 0.89; H -0.39 0.5 -0.89"
ETHYLENE = "C 0 0 .667; H 0 .92 1.23; H 0 -.92 1.23; C 0 0 -.667; H 0 .92 -1.23; H 0 -.92 -1.23"


@pytest.fixture(scope="module")
def cluster():
    mol = gto.M(atom=f"{WATERS}; {FORMALDEHYDE}", basis="6-31g", verbose=0)
    return RHF(mol).run(), dense.ground(mol)


def followed(reference, count, atoms, frozen_core=False, singlet=True, tamm_dancoff=False):
    """The whole system's roots that hold most of the region's lowest states, their shares, and the holes."""
    mol = reference.mol
    occupied = np.eye(mol.nelectron // 2)[:, chemcore(mol) if frozen_core else 0 :]
    loewdin = sqrtm(reference.get_ovlp()) @ reference.mo_coeff[:, : len(occupied)] @ occupied
    part = loewdin[[label[0] in atoms for label in mol.ao_labels(fmt=False)]]
    weights, axes = np.linalg.eigh(part.T @ part)
    holes, matrices = axes[:, weights > 0.5 + 1e-8], dense.matrices(reference, singlet)

    def roots(rows, count):
        a, b = (np.einsum("ik,iajb,jl->kalb", rows, m, rows, optimize=True) for m in matrices)
        return dense.solve(a, b, count or a.shape[0] * a.shape[1], tamm_dancoff)

    own, whole = roots(occupied @ holes, count), roots(occupied, None)
    overlaps = sum(
        sign * np.einsum("nia,ik,mka->nm", x, holes, y, optimize=True)
        for sign, x, y in ((1, whole.x, own.x), (-1, whole.y, own.y))
    )
    shares = np.square(overlaps).sum(1)
    chosen = np.sort(np.argsort(-shares)[:count])
    return whole.e[chosen], shares[chosen], holes.shape[1]


@pytest.mark.parametrize(
    ("method", "atoms", "options"),
    [
        (TDHF, [6, 7, 8, 9], {}),
        (TDHF, [0, 1, 2], {"frozen_core": True}),
        (TDA, [9, 8, 7, 6], {"singlet": False}),
    ],
)
def test_roots_are_the_whole_systems_that_grow_out_of_the_regions_states(cluster, method, atoms, options):
    td = method(cluster[0], nstates=2, atoms=atoms, **options).run()
    energies, shares, holes = followed(cluster[1], 2, atoms, tamm_dancoff=method is TDA, **options)
    assert td.converged.all() and td.n_holes == holes
    assert td.e == pytest.approx(energies, rel=1e-4) and td.shares == pytest.approx(shares, abs=0.02)
    assert td.populations(0)[0][atoms].sum() > 0.9


@pytest.mark.parametrize("seed", range(4))
def test_a_root_is_followed_through_as_much_noise_as_a_whole_protein_has(cluster, monkeypatch, seed):
    images, rng, mf = Liouvillian.images, np.random.default_rng(seed), cluster[0]

    def noisy(self, duals):
        size = 0 if self.orbitals.restricted else 3e-4
        for image in images(self, duals):
            noise = self.annihilate(tuple(white_noise(x, rng) for x in image))
            yield tuple(x + y * (size / (y.norm() or 1)) for x, y in zip(image, noise))

    monkeypatch.setattr(Liouvillian, "images", noisy)
    td = TDHF(mf, 2, atoms=[6, 7, 8, 9], accuracy=mf.state.accuracy).run()
    assert td.converged.all()
    assert td.e == pytest.approx(followed(cluster[1], 2, [6, 7, 8, 9])[0], abs=1e-4)


def test_a_hybrids_region_is_searched_without_the_grid_of_far_molecules():
    far = "; ".join(f"O 0 {y} 0; H 0 {y + 0.76} 0.59; H 0 {y - 0.76} 0.59" for y in (5, 16, 22, 28))
    mol = gto.M(atom=f"{FORMALDEHYDE}; {far}", basis="sto-3g", verbose=0)
    mf, points = RKS(mol, "pbe0").run(), []
    for atoms in (range(mol.natm - 1), range(4)):
        with ledger.recording() as record, warnings.catch_warnings(action="ignore", category=InputWarning):
            so_far = []
            td = TDA(
                mf, atoms=atoms, callback=lambda _, seen=so_far: seen.append(record.work["grid_points"])
            ).run()
        points.append((so_far[1] - so_far[0]) / (td.history[1].n_builds - td.history[0].n_builds))
    assert td.e == pytest.approx(
        followed(dense.ground(mol, "pbe0"), 1, range(4), tamm_dancoff=True)[0], rel=1e-4
    )
    assert points[1] < 0.8 * points[0]


@pytest.mark.parametrize("solver", ["quirqi", pytest.param("rqi", marks=pytest.mark.slow)])
def test_the_papers_solvers_honour_a_region(cluster, solver):
    td = TDHF(cluster[0], atoms=[3, 4, 5], solver=solver).run()
    assert td.e == pytest.approx(followed(cluster[1], 1, [3, 4, 5])[0], rel=1e-4)


@pytest.mark.parametrize("distance", [3.0, 5.0, 12.0])
def test_transfer_out_of_a_region_is_found_at_any_distance(distance):
    """Neon's own states lie far above. All functions share one leaf, so only distance tells what is near."""
    mol = gto.M(atom=f"Ne 0 0 0; Li 0 0 {distance}; He 0 2.5 0", basis="6-31g", charge=1, verbose=0)
    td = TDA(RHF(mol), nstates=3, atoms=[0]).run()
    assert td.e == pytest.approx(followed(dense.ground(mol), 3, [0], tamm_dancoff=True)[0], rel=1e-4)
    assert td.charge_transfer(0, [[0], [1]])[0, 1] > 0.9


def test_a_region_of_all_atoms_is_no_restriction(cluster):
    td = TDHF(cluster[0], atoms=range(10)).run()
    assert td.n_holes == 18
    assert td.e == pytest.approx(dense.roots(cluster[1], 1).e, rel=1e-4)


@pytest.mark.parametrize(
    ("atom", "basis", "ecp"),
    [
        (FORMALDEHYDE, "6-31g", None),
        ("S 0 0 0; H 0 0.96 0.93; H 0 -0.96 0.93", "3-21g", None),
        ("I 0 0 0; F 0 0 1.91", {"I": "lanl2dz", "F": "3-21g"}, {"I": "lanl2dz"}),
        pytest.param("I 0 0 0; H 0 0 1.61", "def2-svp", {"I": "def2-svp"}, marks=pytest.mark.slow),
    ],
)
def test_a_frozen_core_is_pyscfs(atom, basis, ecp):
    mol = gto.M(atom=atom, basis=basis, ecp=ecp, verbose=0)
    theirs = dense.ground(mol).TDHF(frozen=chemcore(mol))
    expected = dense.solve(*theirs.get_ab(), 2, False).e
    td = TDHF(RHF(mol, accuracy="tight"), nstates=2, frozen_core=True).run()
    assert td.n_holes == mol.nelectron // 2 - chemcore(mol) < mol.nelectron // 2
    assert td.e == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("atom", "atoms", "bond"), [(METHANOL, [1, 2], "O2 and C1"), (ETHYLENE, [0, 1, 2], "C1 and C4")]
)
def test_an_edge_through_a_bond_warns_and_an_exact_half_is_left_out(atom, atoms, bond):
    mol = gto.M(atom=atom, basis="sto-3g", verbose=0)
    with pytest.warns(InputWarning, match=f"splits an occupied orbital .* between {bond}"):
        td = TDHF(RHF(mol), atoms=atoms).run()
    energies, shares, holes = followed(dense.ground(mol), 1, atoms)
    assert td.n_holes == holes
    assert td.e == pytest.approx(energies, rel=1e-4) and td.shares == pytest.approx(shares, abs=0.02)


def test_a_snapshot_resumes_its_own_region_only(cluster):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        first = TDA(cluster[0], atoms=[0, 1, 2]).run()
    again = TDA(cluster[0], atoms=(2, 1, 0))
    again.restart = first.snapshot()
    assert again.run().n_builds == first.n_builds and again.e == pytest.approx(first.e)
    for options in ({}, {"atoms": [3, 4, 5]}, {"atoms": [0, 1, 2], "frozen_core": True}):
        other = TDA(cluster[0], **options)
        other.restart = first.snapshot()
        with pytest.raises(InputError, match="region"):
            other.run()
    elsewhere = TDA(cluster[0], atoms=[3, 4, 5], guess=first).run()
    assert elsewhere.e == pytest.approx(followed(cluster[1], 1, [3, 4, 5], tamm_dancoff=True)[0], rel=1e-4)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"atoms": []}, "at least one atom"),
        ({"atoms": [10]}, "from 0 to 9, not 10"),
        ({"atoms": [-1]}, "from 0 to 9, not -1"),
        ({"atoms": [True, False]}, "not True"),
        ({"atoms": "1-3"}, "list of atoms"),
        ({"atoms": 3}, "list of atoms"),
        ({"frozen_core": 2}, "True or False"),
        ({"atoms": [1]}, "has no hole"),
        ({"atoms": [0, 1, 2], "nstates": 200}, "5 occupied in the region"),
    ],
)
def test_a_region_that_cannot_be_used_is_refused(cluster, options, cause):
    with pytest.raises(InputError, match=cause):
        TDHF(cluster[0], **options).run()


@pytest.mark.slow
def test_a_regions_integrals_level_off_and_a_large_region_and_its_analysis_are_linear():
    def work(molecules):
        """In a row of H2, whose first is stretched and carries the lowest root."""
        atoms = [("H", (3.0 * k, y, 0)) for k in range(molecules) for y in (0, 0.74 if k else 1.0)]
        mf = RHF(gto.M(atom=atoms, basis="3-21g", verbose=0)).run()
        with ledger.recording() as small:
            local = TDA(mf, atoms=range(6)).run()
        with ledger.recording() as large:
            td = TDA(mf, atoms=range(2 * molecules - 2)).run()
        with ledger.recording() as analysis:
            td.rotatory_strength(), td.nto(0, 3), td.charge_transfer(0, np.arange(len(atoms)).reshape(-1, 2))
        assert td.n_holes == molecules - 1 and td.e == pytest.approx(local.e, rel=2e-4)
        products = large.work["leaf_products"] / td.n_builds
        integrals = np.array([small.work["quartets"], small.work["coulomb_multipoles"] + 1]) / local.n_builds
        return np.array([*integrals, products, analysis.work["leaf_products"]])

    growth = work(600) / work(150)
    assert growth[:2].max() < 1.2 and growth[2:].max() < 4**1.13, growth


def test_a_state_that_mixes_with_its_surroundings_names_their_atoms():
    atoms = [("H", (x, 0, z)) for x in (-3, 0, 3) for z in (0, 0.74)]
    mol = gto.M(atom=atoms, basis="6-31g", verbose=0)
    with pytest.warns(SpectrumWarning, match=r"only \d+% .* mixes with excitations from H[3-6] "):
        td = TDA(RHF(mol), atoms=[0, 1]).run()
    energies, shares, _ = followed(dense.ground(mol), 1, [0, 1], tamm_dancoff=True)
    assert td.e == pytest.approx(energies, rel=1e-4) and td.shares == pytest.approx(shares, abs=0.02)
