import numpy as np
import pytest
from scipy.spatial import KDTree

import spamm_tdscf as st


def bonds_of(mol):
    positions = mol.atom_coords("angstrom")
    pairs = KDTree(positions).query_pairs(1.6, output_type="ndarray")
    lengths = np.linalg.norm(positions[pairs[:, 0]] - positions[pairs[:, 1]], axis=1)
    return np.bincount(pairs.ravel(), minlength=mol.natm), lengths


@pytest.mark.parametrize("rings", [1, 2, 9])
def test_ppv_is_planar_with_its_formula_and_bond_lengths(rings):
    mol = st.structures.ppv(rings, basis="3-21G")
    degree, lengths = bonds_of(mol)
    assert (mol.elements.count("C"), mol.elements.count("H")) == (8 * rings - 2, 6 * rings)
    assert list(degree) == [3 if element == "C" else 1 for element in mol.elements]
    assert set(lengths.round(6)) <= {1.085, 1.34, 1.397, 1.466}
    assert not mol.atom_coords()[:, 2].any()
    assert (mol.nao, mol.verbose) == (84 * rings - 18, 0)


def test_ppv_lies_along_x():
    assert np.ptp(st.structures.ppv(20).atom_coords("angstrom"), axis=0)[1] < 6


def test_polyyne_alternates():
    mol = st.structures.polyyne(6, basis="sto-3g")
    assert "".join(mol.elements) == "HCCCCCCH"
    expected = [1.06, 1.2, 1.37, 1.2, 1.37, 1.2, 1.06]
    assert np.diff(mol.atom_coords("angstrom")[:, 0]) == pytest.approx(expected)


@pytest.mark.parametrize(("length", "n", "m"), [(6, 4, 3), (25, 4, 3), (50, 4, 3), (12, 5, 5), (12, 7, 0)])
def test_nanotube_has_its_radius_and_no_open_bond(length, n, m):
    mol = st.structures.nanotube(length, n, m, basis="sto-3g")
    carbon = np.array(mol.elements) == "C"
    x, y, z = mol.atom_coords("angstrom")[carbon].T
    radius = 1.42 * np.sqrt(3 * (n * n + n * m + m * m)) / (2 * np.pi)
    assert list(bonds_of(mol)[0]) == list(np.where(carbon, 3, 1))
    assert np.hypot(y, z) == pytest.approx(radius, rel=1e-6)
    assert length - 3 < np.ptp(x) <= length


@pytest.mark.parametrize(
    ("family", "size", "cause"),
    [
        ("ppv", 0, "at least 1"),
        ("ppv", 2.5, "whole number"),
        ("ppv", 2_000_000_000, "limit"),
        ("polyyne", 7, "even number"),
        ("polyyne", 2_000_000_000, "limit"),
        ("nanotube", float("nan"), "positive"),
        ("nanotube", 1, "no ring"),
        ("nanotube", 2e9, "limit"),
    ],
)
def test_impossible_sizes_are_refused(family, size, cause):
    with pytest.raises(st.InputError, match=cause):
        getattr(st.structures, family)(size)
