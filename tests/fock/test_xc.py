"""Functionals, grids, and the exchange-correlation potential and kernel against PySCF's dense quadrature."""

import re
import tracemalloc
from functools import cache

import numpy as np
import pytest
from pyscf import dft, gto, scf

from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.errors import InputError, InputWarning
from spamm_tdscf.fock.xc import Functional, Quadrature
from spamm_tdscf.fock.xc.grid import MolecularGrid
from spamm_tdscf.matrix import SpammMatrix
from spamm_tdscf.runtime import threads
from spamm_tdscf.runtime.ledger import recording
from spamm_tdscf.structures import polyyne, ppv

WATER = "O 0 0 0.1; H 0 0.76 -0.5; H 0.1 -0.76 -0.5"
TIGHT, NORMAL = 1e-9, 1e-7


@cache
def ground_state(atoms=WATER, basis="6-31g*", **options):
    """A molecule, the density of one spin, and a transition density, which is not symmetric."""
    mol = gto.M(atom=atoms, basis=basis, verbose=0, **options)
    orbitals = scf.RHF(mol).run(conv_tol=1e-4).mo_coeff
    occupied, virtual = np.split(orbitals[:, : mol.nelectron // 2 + 4], [mol.nelectron // 2], axis=1)
    amplitudes = np.random.default_rng(0).normal(size=(occupied.shape[1], virtual.shape[1]))
    return mol, occupied @ occupied.T, occupied @ amplitudes @ virtual.T / np.linalg.norm(amplitudes)


def errors(state, xc, tau, level=1, slack=1.0):
    """Of the energy, the potential, and the kernels for singlets and triplets."""
    (mol, density, change), numint = state, dft.numint.NumInt()
    grids, basis = dft.Grids(mol).set(level=level).build(), Basis(mol)
    _, energy, potential = numint.nr_rks(mol, grids, xc, 2 * density)
    alpha_only = np.array([change + change.T, 0 * change]) / 2
    same, opposite = numint.nr_uks_fxc(mol, grids, xc, (density, density), alpha_only, hermi=1)

    quadrature, density = Quadrature(basis, Functional(xc), level, tau), basis.from_pyscf(density)
    our_energy, *ours = quadrature.potential(density, slack)
    for singlet in (True, False):
        ours += quadrature.kernel(density, singlet)([basis.from_pyscf(change)], slack)
    expected = potential, same + opposite, same - opposite
    return [abs(our_energy - energy)] + [abs(basis.to_pyscf(a) - b).max() for a, b in zip(ours, expected)]


@pytest.mark.parametrize(
    ("name", "published"),
    [
        ("HF", (1, 0, 0)),
        ("svwn", (0, 0, 0)),
        ("PBE", (0, 0, 0)),
        ("B3lyp", (0.2, 0, 0)),
        ("0.25*HF + 0.75*PBE, PBE", (0.25, 0, 0)),
        ("PBE0-13", (1 / 3, 0, 0)),
        ("CAM-B3LYP", (0.19, 0.46, 0.33)),
        ("wB97X", (0.157706, 0.842294, 0.3)),
        ("LC-wPBE", (0, 1, 0.4)),
        ("hse06", (0.25, -0.25, 0.11)),
        ("0.1*SR_HF(0.3) + 0.7*LR_HF(0.3) + 0.5*B88, LYP", (0.1, 0.6, 0.3)),
    ],
)
def test_share_and_range_of_exact_exchange(name, published):
    functional = Functional(name)
    assert functional.exchange == pytest.approx(published)
    assert functional.semilocal == (name != "HF")


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("scanl", "Laplacian"),
        ("0.5*b3lyp + 0.5*mgga_x_br89", "Laplacian"),
        ("wb97m-v", "non-local correlation"),
        ("wb97x-v", "non-local correlation"),
        ("B2PLYP", "double hybrid"),
        ("wb97-d3", "dispersion"),
        ("b97-3c", "composite"),
        ("b2plyp-d3", "double hybrid"),
        ("cam-b3lpy", "did you mean CAM-B3LYP"),
        ("camy-b3lyp", "Yukawa"),
        ("gga_x_lb,", "without an energy"),
        ("lda_k_tf,", "kinetic"),
        ("lda_x_2d,", "three dimensions"),
        ("cam-b3lyp + wb97x", "one range parameter"),
        ("0.2*SR_HF + pbe", "one range parameter"),
        ("1e999*pbe", "finite"),
        ("b3lpy", "not one that PySCF knows"),
        ("pbe,pbe,pbe", "not one that PySCF knows"),
        ("99999", "libxc does not have"),
        ("", "must be a name"),
        (None, "must be a name"),
    ],
)
def test_what_cannot_be_evaluated_is_refused_by_name(name, cause):
    with pytest.raises(InputError, match=re.escape(repr(name))) as refusal:
        Functional(name)
    assert cause in str(refusal.value)


def test_libxc_name_of_a_dispersion_corrected_functional_works_with_a_warning():
    with pytest.warns(InputWarning, match="dispersion"):
        assert Functional("hyb_gga_xc_wb97x_d").exchange.omega == pytest.approx(0.2)


@pytest.mark.parametrize(
    "xc", ["svwn", "pbe", "b3lyp", "camb3lyp", "wb97x", "hse06", "tpss", "m062x", "r2scan"]
)
def test_each_family_matches_pyscf(xc):
    assert max(errors(ground_state(), xc, TIGHT)) < 1e-7


@pytest.mark.parametrize(
    "molecule",
    [
        {"basis": "aug-cc-pvdz"},
        {"atoms": "F 0 0 0; H 0.3 0.5 0.7", "basis": "cc-pvqz"},
        {"atoms": "F 0 0 0; H 0.3 0.5 0.7", "basis": "cc-pvtz", "cart": True},
        {"atoms": "I 0 0 0; H 0.6 0.8 1.3", "basis": "def2-svp", "ecp": "def2-svp"},
        {"atoms": "Li1 0 0 0; H2 0.6 0.8 1.3; ghost-O 2 0 0", "basis": "3-21g"},
        {"atoms": "He 1000 0 0", "basis": "6-31g"},
    ],
    ids=["diffuse", "g shells", "cartesian", "ecp", "labels and a ghost", "one atom"],
)
def test_each_kind_of_basis_matches_pyscf(molecule):
    assert max(errors(ground_state(**molecule), "b3lyp", TIGHT)) < 1e-7


@pytest.mark.parametrize("xc", ["b3lyp", "m062x"])
def test_changes_add_up_to_the_difference_of_potentials(xc):
    mol, density, change = ground_state()
    basis, grids = Basis(mol), dft.Grids(mol).set(level=1).build()
    quadrature = Quadrature(basis, Functional(xc), 1, NORMAL)
    samples = quadrature.sample(basis.from_pyscf(density), 1.0)
    before = dft.numint.NumInt().nr_rks(mol, grids, xc, 2 * density)[2]
    for size, allowed in ((0.05, 1e-6), (1e-4, 3e-8)):
        step = size * change @ mol.intor("int1e_ovlp") @ change.T
        found, samples = quadrature.change(basis.from_pyscf(step), samples, 1.0, 1.0)
        density = density + step
        after = dft.numint.NumInt().nr_rks(mol, grids, xc, 2 * density)[2]
        assert abs(basis.to_pyscf(found) - (after - before)).max() < allowed < abs(after - before).max() / 10
        before = after


def test_meta_gga_potential_stays_bounded_under_loose_screening():
    state = ground_state(basis="aug-cc-pvdz")
    assert errors(state, "m062x", NORMAL, slack=1e3)[1] < 1e-3


def test_single_precision_leaves_errors_near_its_rounding():
    energy, *matrices = errors(ground_state(), "b3lyp", NORMAL, level=3)
    assert energy < 3e-6
    assert max(matrices) < 1e-6


def test_screening_errors_follow_tau_times_slack():
    state = ground_state("; ".join(f"H {0.4 * k**1.5} {k % 2} 0" for k in range(8)), "6-31g**")
    found = [max(errors(state, "pbe", TIGHT, slack=slack)[1:]) for slack in (1e6, 1e4, 1)]
    assert found[0] < 1e-3 and found[1] < 1e-5 and found[2] < 1e-7
    assert found == sorted(found, reverse=True)


def test_faded_cells_integrate_a_long_molecule_as_well_as_becke_cells():
    mol = polyyne(14, basis="sto-3g")  # 35 bohr, far beyond where cells fade
    basis, ours = Basis(mol), 0.0

    def gaussians(points):
        """A normalised one on each atom."""
        return (
            np.exp(-0.4 * ((points[:, None] - basis.coordinates) ** 2).sum(-1)).sum(1) * (0.4 / np.pi) ** 1.5
        )

    grid = MolecularGrid(basis, 2, 1e-11)
    for atom, centre in enumerate(basis.coordinates):
        points = grid.atomic[atom].points[64].swapaxes(1, 2).reshape(-1, 3) + centre
        ours += grid.weights(atom)[0].ravel() @ gaussians(points)
    becke = dft.Grids(mol).set(level=2).build()
    theirs = becke.weights @ gaussians(becke.coords - basis.origin)
    rounding = 1e-8  # weights are kept in float32
    assert abs(ours - mol.natm) - rounding < 1.2 * abs(theirs - mol.natm) < 1e-3


@pytest.mark.parametrize("xc", ["pbe0", "tpssh"])
def test_many_leaves_match_pyscf(xc):
    mol = ppv(1, basis="3-21g")
    state = ground_state("; ".join(f"{s} {x} {y} {z}" for s, (x, y, z) in mol._atom), "3-21g", unit="bohr")
    assert max(errors(state, xc, TIGHT)) < 2e-7


def test_a_batch_of_any_length_scale_and_precision_gives_each_its_own_term():
    mol, density, change = ground_state()
    basis = Basis(mol)
    kernel = Quadrature(basis, Functional("pbe"), 0, NORMAL).kernel(basis.from_pyscf(density), True)
    change, scales = basis.from_pyscf(change), np.linspace(-1, 1, 11)
    (single,) = kernel([change])
    batch = [(scale * change).astype(np.float32 if k % 2 else np.float64) for k, scale in enumerate(scales)]
    *terms, antisymmetric, empty = kernel([*batch, change - change.T, SpammMatrix.zeros(change.shape)])
    assert max((term - scale * single).max_abs() for term, scale in zip(terms, scales, strict=True)) < 1e-7
    assert antisymmetric.max_abs() == empty.max_abs() == 0
    assert kernel([]) == []


def test_no_density_has_no_energy():
    basis = Basis(ground_state()[0])
    quadrature, nothing = (
        Quadrature(basis, Functional("b3lyp"), 0, NORMAL),
        SpammMatrix.zeros((basis.size,) * 2),
    )
    energy, potential = quadrature.potential(nothing)
    assert energy == potential.max_abs() == 0


def chain_quadrature(carbons):
    basis = Basis(polyyne(carbons))
    density = 0.3 * SpammMatrix.identity(basis.size)
    quadrature = Quadrature(basis, Functional("pbe"), 0, NORMAL)
    return *quadrature.potential(density), *quadrature.kernel(density, True)([density])


def test_a_local_change_visits_only_the_grids_around_it():
    works = []
    for carbons in (50, 100):
        basis = Basis(polyyne(carbons))
        quadrature = Quadrature(basis, Functional("pbe"), 0, NORMAL)
        kernel = quadrature.kernel(0.3 * SpammMatrix.identity(basis.size), True)
        local = SpammMatrix.from_diagonal(np.arange(basis.size) < 20).filter(0.5)
        with recording() as ledger:
            (term,) = kernel([local])
        works.append((ledger.work["grid_points"], term.n_leaves))
        everywhere, rest = kernel(
            [SpammMatrix.identity(basis.size), SpammMatrix.identity(basis.size) - local]
        )
        assert (term + rest - everywhere).max_abs() < 1e-6 < term.max_abs()
    assert works[0] == works[1]


def test_results_do_not_depend_on_the_thread_count(monkeypatch):
    results = []
    for count in (1, 3):
        monkeypatch.setattr(threads, "_limit", count)
        energy, *matrices = chain_quadrature(12)
        results.append(np.concatenate([[energy], *(matrix.to_dense().ravel() for matrix in matrices)]))
    assert np.array_equal(*results)


def test_work_and_memory_grow_linearly():
    chain_quadrature(4)  # compiling takes memory too
    costs = []
    for carbons in (100, 200):
        tracemalloc.start()
        with recording() as ledger:
            chain_quadrature(carbons)
        costs.append({**ledger.work, "bytes": tracemalloc.get_traced_memory()[1]})
        tracemalloc.stop()
    for kind in ("partition_steps", "box_shells", "grid_points", "grid_products", "leaves", "bytes"):
        assert 1 < costs[1][kind] / costs[0][kind] < 2.2, kind
