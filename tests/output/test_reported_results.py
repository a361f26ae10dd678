"""Regions, Molden files, circular dichroism and charge transfer, as the command gives them."""

import json
import re
import warnings

import dense
import iodata
import numpy as np
import pytest
from iodata.overlap import compute_overlap
from matplotlib.figure import Figure
from pyscf import gto
from pyscf.tools import molden
from scipy.spatial.transform import Rotation

import spamm_tdscf as st
from spamm_tdscf.molecule.chirality import is_chiral
from spamm_tdscf.output.molden import MoldenWriter
from spamm_tdscf.response.analysis.natural_orbitals import NaturalOrbitals

PEROXIDE = "O 0 0.73 -0.05; O 0 -0.73 -0.05; H 0.82 0.89 0.42; H -0.82 -0.89 0.42"
WATER = "O 2.6 1.3 1.4; H 3.3 0.8 1.0; H 2.8 2.2 1.2"
RUN = ("run", "pair.xyz", "--basis", "sto-3g", "--tda", "--quiet")


@pytest.fixture
def pair(tmp_path):
    mol = gto.M(atom=f"{PEROXIDE}; {WATER}", basis="sto-3g", verbose=0)
    mol.tofile(str(tmp_path / "pair.xyz"))
    return mol


@pytest.fixture
def figures(monkeypatch):
    """The figures that would have been saved."""
    saved = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: saved.append(figure))
    return saved


@pytest.mark.parametrize(("cart", "ecp"), [(False, None), (True, None), (False, {"I": "def2-svp"})])
def test_two_readers_get_the_orbitals_back(tmp_path, cart, ecp):
    """Random orbitals have weight on every d, f and g function, and on a general contraction."""
    shells = [[0, [3.0, 0.4, -0.2], [0.5, 0.7, 1.0]], *([n, [1.5, 0.5], [0.4, 0.6]] for n in (1, 2, 3, 4))]
    basis = {"I": shells, "H": shells[:3]}
    mol = gto.M(atom="H 0.4 0.7 1.3; I 0 0 0", basis=basis, ecp=ecp, cart=cart, verbose=0)
    overlap, orbitals = mol.intor("int1e_ovlp"), np.random.default_rng(0).normal(size=(mol.nao, 6))
    orbitals = orbitals @ np.linalg.inv(np.linalg.cholesky(orbitals.T @ overlap @ orbitals)).T
    pairs = NaturalOrbitals(np.array([0.7, 0.295, 0.005]), orbitals[:, ::2], orbitals[:, 1::2])
    MoldenWriter(mol).write(path := tmp_path / "a.molden", pairs)

    theirs, energies, coefficients, occupations, *_ = molden.load(str(path))
    assert theirs.cart == cart and theirs.atom_coords() == pytest.approx(mol.atom_coords())
    assert theirs.intor("int1e_ovlp") == pytest.approx(overlap, abs=1e-9)
    assert coefficients == pytest.approx(orbitals[:, :4], abs=1e-8)
    assert list(energies) == [-0.7, 0.7, -0.295, 0.295] and list(occupations) == list(abs(energies))

    with warnings.catch_warnings():
        warnings.simplefilter("error")  # it warns when it has to repair another program's conventions
        other = iodata.load_one(str(path))
    metric = other.mo.coeffs.T @ compute_overlap(other.obasis, other.atcoords) @ other.mo.coeffs
    assert metric == pytest.approx(np.eye(4), abs=1e-7)
    assert list(other.atnums) == [1, 53]
    assert [line.split()[2] for line in path.read_text().splitlines()[3:5]] == ["1", "53"]  # for viewers
    assert ("[core]\n2 : 28" in path.read_text()) == bool(ecp)


def test_every_result_reaches_the_table_the_json_the_files_and_the_plot(command, tmp_path, pair, figures):
    outputs = (
        "--json",
        "a.json",
        "--plot",
        "a.png",
        "--molden",
        "out",
        "--cube",
        "out",
        "--cube-spacing",
        "2",
    )
    status, out, err = command(*RUN, "--nstates", "2", "--fragments", "molecules", *outputs)
    result = json.loads((tmp_path / "a.json").read_text())
    assert (status, err) == (0, "")
    assert result["fragments"] == [
        {"name": "H2O2(1)", "atoms": [1, 2, 3, 4]},
        {"name": "H2O(2)", "atoms": [5, 6, 7]},
    ]
    reference, td = dense.ground(pair), st.TDA(st.RHF(pair), nstates=2).run()
    for n, (state, x) in enumerate(zip(result["states"], dense.roots(reference, 2, tamm_dancoff=True).x)):
        assert state["nto_weights"] == pytest.approx(np.linalg.svd(x)[1][:5] ** 2, abs=2e-3)
        assert state["rotatory_strength"] == pytest.approx(td.rotatory_strength()[n], rel=1e-3)
        assert state["rotatory_strength_length"] == pytest.approx(td.rotatory_strength("length")[n], rel=1e-3)
        shares = np.array(state["charge_transfer"])
        assert shares == pytest.approx(td.charge_transfer(n, [range(4), range(4, 7)]), abs=1e-5)
        row = f"{471.443648 * state['rotatory_strength']:.2f} +\\S+  {state['nto_weights'][0]:.3f}"
        assert re.search(row, out)
        assert f"H2O2(1) -> H2O2(1) {shares[0, 0]:.2f}" in out
        hole = molden.load(f"out/state{n + 1}.molden")[2][:, 0]
        expected = reference.mo_coeff[:, : len(x)] @ np.linalg.svd(x)[0][:, 0]
        assert abs(hole @ reference.get_ovlp() @ expected) == pytest.approx(1, abs=1e-3)
    axes = figures[0].get_axes()
    assert sum("dichroism" in panel.get_ylabel() for panel in axes) == 1
    maps = [image.get_array() for panel in axes for image in panel.images]
    assert np.array(maps) == pytest.approx(
        np.array([s["charge_transfer"] for s in result["states"]]), abs=1e-7
    )


def test_an_achiral_molecule_shows_no_dichroism(command, figures):
    status, out, _ = command("run", "water.xyz", "--basis", "sto-3g", "--plot", "a.png")
    assert status == 0 and "cgs" not in out
    assert not any("dichroism" in panel.get_ylabel() for panel in figures[0].get_axes())


def test_a_region_is_reported_and_a_checkpoint_serves_only_its_own(command, tmp_path, pair):
    def run(*options):
        status, out, _ = command(*RUN, *options, "--checkpoint", "a.h5", "--json", "a.json")
        assert status == 0
        return out, json.loads((tmp_path / "a.json").read_text())

    mf = st.RHF(pair)
    out, water = run("--atoms", "5-7", "--frozen-core")
    assert "holes on 3 atoms, outside the core: 4 of 14 occupied orbitals" in out
    assert (water["atoms"], water["frozen_core"], water["n_holes"]) == ([5, 6, 7], True, 4)
    expected = st.TDA(mf, atoms=[4, 5, 6], frozen_core=True).kernel()[0]
    assert water["states"][0]["energy"] == pytest.approx(expected, rel=1e-4)
    _, again = run("--atoms", "5-7", "--frozen-core")
    assert again["n_builds"] == water["n_builds"] and not again["timings"]["exchange"]
    out, whole = run()
    assert "holes" not in out and (whole["atoms"], whole["n_holes"]) == (None, 14)
    assert whole["states"][0]["energy"] == pytest.approx(st.TDA(mf).kernel()[0], rel=1e-4)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--atoms", "0-3"], "--atoms: the selection 0-3 is out of range"),
        (["--atoms", ""], "is empty"),
        (["--atoms", "molecules"], "one region"),
        (["--fragments", "1-4", "4-7"], "atom 4 is in fragments 1 and 2"),
        (["--molden", "pair.xyz"], "not a folder"),
        (["--molden", "a", "--json", "a"], "would overwrite"),
    ],
)
def test_bad_options_are_refused_before_any_work(command, pair, monkeypatch, options, cause):
    monkeypatch.delattr(st.RHF, "kernel")
    status, _, err = command(*RUN, *options)
    assert status == 2 and cause in err


METHANE = "C 0 0 0; {} .6 .6 .6; {} -.6 -.6 .6; {} -.6 .6 -.6; {} .6 -.6 -.6"
S4_ONLY = (
    "C 1 .3 .5; C -1 -.3 .5; C .3 -1 -.5; C -.3 1 -.5; H 2 1.5 .2; H -2 -1.5 .2; H 1.5 -2 -.2; H -1.5 2 -.2"
)
INVERSION_ONLY = "C .7 0 0; C -.7 0 0; F 1.2 1.2 0; F -1.2 -1.2 0; H 1.1 -.5 .9; H -1.1 .5 -.9"


@pytest.mark.parametrize(
    ("atom", "chiral"),
    [
        (PEROXIDE, True),
        (METHANE.format("H", "F", "Cl", "Br"), True),
        (METHANE.format("H", "H", "Cl", "Br"), False),
        (METHANE.format(*"HHHH"), False),
        (S4_ONLY, False),
        (INVERSION_ONLY, False),
        (WATER, False),
        ("H 0 0 0; F 0 0 1", False),
        ("He 0 0 0", False),
    ],
)
def test_chirality_is_found_in_any_pose(atom, chiral):
    mol, rng = gto.M(atom=atom, verbose=0), np.random.default_rng(1)
    moved = Rotation.from_rotvec([0.3, 1.1, -0.7]).apply(mol.atom_coords()) + 5
    assert is_chiral(mol.set_geom_(moved + rng.normal(0, 0.002, moved.shape), unit="bohr")) == chiral
