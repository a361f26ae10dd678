"""Selections of atoms and residues."""

import pytest
from pyscf import gto

from spamm_tdscf import InputError, read_molecule
from spamm_tdscf.molecule.selection import select_atoms

RESIDUES = ["TYR A  29 ", "TYR A  30 ", "GLY A  30A", "TYR B  29 ", "SO4 B  -1 "]


@pytest.fixture(scope="module", params=["columns", "fields"])
def mol(request, tmp_path_factory):
    """Each residue is a hydrogen molecule."""
    rows = [
        f"ATOM  {2 * n + k + 1:5}  H{k + 1}  {residue}   {3.0 * n:8.3f}{0.74 * k:8.3f}{0:8.3f}  1.00  0.00"
        for n, residue in enumerate(RESIDUES)
        for k in range(2)
    ]
    path = tmp_path_factory.mktemp("selection") / "a.pdb"
    path.write_text("\n".join(rows if request.param == "columns" else [" ".join(r.split()) for r in rows]))
    return read_molecule(path, "sto-3g")


@pytest.mark.parametrize(
    ("selection", "atoms"),
    [
        ("1-3,10,2", [0, 1, 2, 9]),
        ("tyr", [0, 1, 2, 3, 6, 7]),
        ("TYR30", [2, 3]),
        (":30", [2, 3]),
        ("A:30A", [4, 5]),
        ("A:29-30", [0, 1, 2, 3, 4, 5]),
        ("b:29,1", [0, 6, 7]),
        ("B:", [6, 7, 8, 9]),
        ("B:TYR", [6, 7]),
        ("SO4", [8, 9]),
        ("B:-1", [8, 9]),
        ("1+0", [0, 1]),
        ("3+2.9", [2, 3]),
        ("3 + 3.01", [0, 1, 2, 3, 4, 5]),
        ("1,SO4+3.01", [0, 1, 2, 3, 6, 7, 8, 9]),
        ("1+3.01,SO4", [0, 1, 2, 3, 8, 9]),
    ],
)
def test_selections(mol, selection, atoms):
    assert select_atoms(mol, [selection]) == [atoms]


@pytest.mark.parametrize(
    ("selection", "cause"),
    [
        ("0-3", "from 1 to 10"),
        ("11", "from 1 to 10"),
        ("3-1", "backwards"),
        ("1--2", "cannot read"),
        (",", "empty"),
        ("SO4+3,5", "decimal comma"),
        ("+4", "cannot read"),
        ("TYR29", "several chains.*A:TYR29, B:TYR29"),
        ("ALA30", "no residue.*A:TYR30"),
        ("C:29", "chains are A, B"),
    ],
)
def test_faulty_selections(mol, selection, cause):
    with pytest.raises(InputError, match=cause):
        select_atoms(mol, [selection])


def test_residues_outlast_copying_and_storing(mol):
    assert select_atoms(gto.loads(mol.copy().dumps()), ["A:29", "SO4"]) == [[0, 1], [8, 9]]


def test_molecules_are_the_bonded_pieces():
    """A short hydrogen bond and a sodium ion's shell join nothing."""
    atoms = "O 0 0 0; O 2.4 0 0; H 1.2 0.1 0; H -.3 .9 0; H 2.7 .7 .6; H 2.7 -.7 .6; Na 0 0 -2.3"
    mol = gto.M(atom=atoms.replace("H 1.2", "H 1.18"), charge=1)
    assert select_atoms(mol, ["molecules"]) == [[0, 2, 3], [1, 4, 5], [6]]
    assert select_atoms(mol, ["Na+2.35", "O"]) == [[0, 2, 3, 6], [0, 1]]
    with pytest.raises(InputError, match="has none"):
        select_atoms(mol, ["HOH"])
