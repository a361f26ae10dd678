"""Elements from the names and types of force fields, and residue numbers that outgrow their column."""

import numpy as np
import pytest

import spamm_tdscf as st
from spamm_tdscf.molecule.formats import read_geometry
from spamm_tdscf.molecule.labels import SYMBOLS, atomic_numbers
from spamm_tdscf.molecule.selection import select_atoms


@pytest.fixture
def saved(tmp_path):
    def saved(text):
        (tmp_path / "input").write_text(text)
        return tmp_path / "input"

    return saved


def elements(path):
    geometry = read_geometry(path)
    return [SYMBOLS[z] for z in atomic_numbers(geometry, geometry.positions)]


def record(name, residue, place, x, y=0.0, element=""):
    return (
        f"HETATM    1 {name:4} {residue:3} A{place:>4}    {x:8.3f}{y:8.3f}   0.000  1.00  0.00{element:>12}\n"
    )


@pytest.mark.parametrize(
    ("name", "kind", "distance", "element"),
    [
        ("O5", "Os", 1.43, "O"),  # GLYCAM
        ("H1", "Ho", 1.09, "H"),
        ("S1", "Sm", 1.80, "S"),
        ("C2", "Cg", 1.52, "C"),
        ("Os1", "Os", 1.90, "Os"),  # SYBYL
        ("CO", "Co.oh", 1.80, "Co"),
        ("CL1", "CLGA1", 1.77, "Cl"),  # CGenFF
        ("BR", "BRGR1", 1.90, "Br"),
        ("F11", "FGA3", 1.34, "F"),
        ("I", "IGR1", 2.10, "I"),
        ("SG", "SG311", 1.82, "S"),
        ("HG", "HGA1", 1.09, "H"),
        ("AL", "ALG1", 2.0, "Al"),
        ("CB", "2C", 1.52, "C"),  # Amber
        ("CD", "CO", 1.52, "C"),
        ("NA", "NA", 1.38, "N"),
        ("Na+", "IP", 3.0, "Na"),
        ("Cl-", "IM", 3.5, "Cl"),
        ("CA", "C0", 3.0, "Ca"),
        ("CA", "Ca2+", 3.0, "Ca"),
        ("CU", "CU", 2.0, "Cu"),
        ("MG", "MG", 3.0, "Mg"),
        ("K+", "K+", 3.0, "K"),
        ("NE2", "Y1", 1.38, "N"),
    ],
)
def test_mol2_types(saved, name, kind, distance, element):
    assert elements(saved(f"@<TRIPOS>ATOM\n1 C1 0 0 0 C.3\n2 {name} 0 0 {distance} {kind}\n")) == [
        "C",
        element,
    ]


@pytest.mark.parametrize(
    ("name", "residue", "column", "distance", "element"),
    [
        (" CA", "GLY", "CA", 1.52, "C"),
        ("CA", "CRO", "CA", 1.52, "C"),
        ("HG11", "LIG", "HG", 1.09, "H"),
        (" NE", "LIG", "NE", 1.46, "N"),
        ("CA", "CA", "CA", 2.9, "Ca"),
        (" CA", "CA", "CA", 2.9, "Ca"),
        ("CO", "B12", "CO", 1.8, "Co"),
        ("SE", "MET", "SE", 1.95, "Se"),
    ],
)
def test_an_element_column_that_was_guessed_from_the_name(saved, name, residue, column, distance, element):
    text = record(" C", residue, 1, 0, element="C") + record(name, residue, 1, distance, element=column)
    assert elements(saved(text)) == ["C", element]


def hydrogens(places):
    return "".join(record(f" H{k}", "HH", p, 3.0 * n, 0.74 * k) for n, p in enumerate(places) for k in (1, 2))


@pytest.mark.parametrize(
    "places",
    [
        [f"A00{digit}" for digit in "0123456789ABCDEFGH"],  # hybrid-36
        [f"{0xA000 + n:X}" for n in range(18)],  # OpenMM
        [f"{10_000 + n:x}" for n in range(18)],  # VMD
        list(range(18)),  # GROMACS
        list(range(1, 19)),
        ["****"] * 18,
    ],
)
def test_residues_past_9999_count_on(saved, places):
    mol = st.read_molecule(saved(hydrogens([9999, *places])), "sto-3g")
    found = select_atoms(mol, [f":{number}" for number in range(9999, 10_018)])
    assert found == np.arange(38).reshape(-1, 2).tolist()


def test_a_number_that_two_residues_have_selects_neither(saved):
    mol = st.read_molecule(saved(hydrogens([1, 2, 1])), "sto-3g")
    assert select_atoms(mol, [":2", "HH"]) == [[2, 3], list(range(6))]
    with pytest.raises(st.InputError, match=r"several residues .*atoms 1-2.*atoms 5-6"):
        select_atoms(mol, ["HH1"])
    rows = hydrogens([1, 2]).splitlines(keepends=True)
    mol = st.read_molecule(saved("".join(rows[::2] + rows[1::2])), "sto-3g")
    assert select_atoms(mol, [":1"]) == [[0, 2]]
