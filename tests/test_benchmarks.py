"""The benchmark suite's quick forms, its store and its molecules. Nothing here judges a time."""

import json
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist

from spamm_tdscf import structures

ROOT = Path(__file__).resolve().parent.parent


def python(*arguments, status=0):
    done = subprocess.run([sys.executable, "-m", *arguments], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*")}


@pytest.fixture
def molecules(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    return import_module("benchmarks.molecules")


@pytest.mark.slow
def test_quick_forms_store_draw_and_redraw(tmp_path):
    real = [contents(ROOT / folder) for folder in ("benchmarks/results", "docs/figures")]
    tables = python("benchmarks", "all", "--quick", "--folder", tmp_path)
    assert all("| --- |" in section for section in tables.split("## ")[1:])
    drawn = {"figure1", "figure2", "figure3", "scale"}
    assert {path.stem for path in (tmp_path / "figures").glob("*.png")} == drawn
    assert real == [contents(ROOT / folder) for folder in ("benchmarks/results", "docs/figures")]

    stored = contents(tmp_path / "results")
    for text in map(bytes.decode, stored.values()):
        assert {"format", "parameters", "commit", "cpu", "load", "wall"} <= json.loads(text).keys()
        assert '"/' not in text  # no absolute path

    (tmp_path / "figures/scale.png").unlink()
    assert python("benchmarks", "scale", "--quick", "--redraw", "--folder", tmp_path) in tables
    assert (tmp_path / "figures/scale.png").exists()
    assert contents(tmp_path / "results") == stored


def test_a_series_resumes(tmp_path):
    common = "--sizes", "1", "--folder", tmp_path
    python("benchmarks", "scale", *common)
    stored = contents(tmp_path / "results")
    (point,) = map(json.loads, stored.values())
    assert point["e_tot"] == pytest.approx(structures.ppv(1).RHF().run(verbose=0).e_tot, abs=1e-4)
    assert point["response_work"]["quartets"] > 0
    assert not point["compiled"]

    missing = python("benchmarks", "scale", "--plan", "--sizes", "1", "2", "--folder", tmp_path)
    assert "excitation-ppv-2" in missing and "excitation-ppv-1" not in missing
    assert f"{point['energy']:.6f}" in missing
    assert contents(tmp_path / "results") == stored


def test_a_point_past_the_limit_fails_and_is_not_stored(tmp_path):
    python("benchmarks", "scale", "--limit", "0.01", "--folder", tmp_path, status=1)
    assert not contents(tmp_path / "results")


def test_calibration_measures():
    output = python("benchmarks.calibration", "noise", "model", "--quick")
    noise, model = (
        [line[2:-2].split(" | ") for line in section.splitlines() if line.startswith("|")][2:]
        for section in output.split("## ")[1:]
    )
    assert 0 < float(noise[0][5]) < float(noise[1][5]) < float(noise[1][6])  # grows, below the estimate
    offsets = [float(row[4]) for row in model if row[1] == "triplet"]
    assert 0.1 > offsets[1] > offsets[0] > offsets[2] > -0.2  # harder functions bind the electron to its hole


def test_the_pages_tables_are_those_of_the_stored_points():
    page = (ROOT / "docs/benchmarks.md").read_text()
    for section in python("benchmarks", "all", "--redraw", "--plan").split("## ")[1:]:
        name, tables = section.split("\n", 1)
        assert f"<!-- {name} -->\n{tables.strip()}\n<!-- end -->" in page


def test_kernel_benchmarks_run():
    output = python("pytest", "benchmarks/test_kernels.py", "--benchmark-disable", "-p", "no:cacheprovider")
    assert "5 passed" in output


def test_water_clusters_are_hydrogen_bonded(molecules):
    atoms = molecules.water_cluster(100).positions
    oxygens, hydrogens = atoms[::3], np.delete(atoms, np.s_[::3], 0)
    distances = cdist(oxygens, hydrogens)
    assert ((distances < 1).sum(1) == 2).all()
    accepted = ((distances > 1) & (distances < 2.1)).sum(1)
    assert (accepted[:10] == 2).all()  # the innermost come first
    assert accepted.sum() == np.count_nonzero(pdist(oxygens) < 3.2)  # one proton between neighbours
    assert pdist(oxygens).min() > 2.5
    assert pdist(hydrogens).min() > 1.5
    np.testing.assert_array_equal(atoms, molecules.water_cluster(100).positions)


def test_tubes_are_found_by_their_carbons_and_have_the_same_ends(molecules):
    ends = []
    for carbons in (34, 300, 1200):
        tube = molecules.nanotube(carbons)
        assert tube.labels.count("C") == carbons
        hydrogens = tube.positions[np.array(tube.labels) == "H"]
        ends += [np.sort(pdist(end)) for end in np.split(hydrogens[hydrogens[:, 0].argsort()], 2)]
    np.testing.assert_allclose(ends, [ends[0]] * 6, atol=1e-6)
