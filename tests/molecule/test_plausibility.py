"""What is refused as not meant, and what is unusual but sound. RDKit builds molecules of known charge."""

import numpy as np
import pytest
from ase import Atoms
from ase.collections import g2, s22
from rdkit import Chem
from rdkit.Chem import rdDistGeom

import spamm_tdscf as st

pytestmark = pytest.mark.filterwarnings("error::spamm_tdscf.InputWarning")


def built(smiles):
    """With its pieces far apart, and its charge."""
    atoms, whole = Atoms(), Chem.AddHs(Chem.MolFromSmiles(smiles))
    for n, piece in enumerate(Chem.GetMolFrags(whole, asMols=True)):
        rdDistGeom.EmbedMolecule(piece, randomSeed=1)
        atoms += Atoms(
            [a.GetSymbol() for a in piece.GetAtoms()], piece.GetConformer().GetPositions() + 12 * n
        )
    return atoms, Chem.GetFormalCharge(whole)


@pytest.mark.parametrize(
    "smiles",
    [
        "[O-]c1ccccc1",
        "CSC(=O)C=Cc1ccc([O-])cc1.CC(=O)[O-]",  # the chromophore of the photoactive yellow protein
        "CC1=NC(=Cc2ccc([O-])cc2)C(=O)N1C",  # and of the green fluorescent protein
        "[O-]c1ccc(cc1)[N+](=O)[O-]",
        "[O-]C(=O)c1ccc(cc1)C(=O)[O-]",
        "[O-]C(=O)c1ccccc1C1=C2C=CC(=O)C=C2Oc2cc([O-])ccc12",  # fluorescein
        "COP(=O)([O-])[O-]",
        "COP(=O)([O-])OCCOP(=O)([O-])OC",
        "CS(=O)(=O)[O-].C[S-]",
        "[O-]S(=O)(=O)[O-]",
        "[O-]C(=O)[O-]",
        "[OH-].[Cl-].O",
        "F[B-](F)(F)F.[O-][Cl+3]([O-])([O-])[O-]",
        "[NH3+]CCCC[NH3+]",
        "CNC(N)=[NH2+].c1c[nH+]c[nH]1",
        "C[n+]1cccc(c1)C(N)=O",
        "CN(C)C=CC=CC=[N+](C)C",
        "C[S+](C)C.[OH3+]",
        "[Na+].[Na+].O",
        "c1cc[o+]cc1",
    ],
)
def test_an_ions_charge_is_asked_for_and_rightly_advised(smiles):
    atoms, charge = built(smiles)
    with pytest.raises(st.InputError, match=rf"suggest \{charge:+}; give the charge"):
        st.read_molecule(atoms, "3-21g")
    assert st.read_molecule(atoms, "3-21g", charge).charge == charge


@pytest.mark.parametrize(
    "smiles",
    [
        "[NH3+]CC(=O)[O-]",
        "O=C1C=CC(=O)C=C1",
        "Nc1ccc(cc1)[N+](=O)[O-]",
        "[O-][n+]1ccccc1",
        "C[N+](C)(C)[O-]",
        "[O-]c1ccc(cc1)[n+]1ccccc1",
        "CN1C=CC(C=C1)=CC=C1C=CC(=O)C=C1",  # a merocyanine
        "F[B-]1(F)n2cccc2C=C2C=CC=[N+]12",  # BODIPY
        "Cn1cnc2c1c(=O)n(C)c(=O)n2C",
        "CN=[N+]=[N-].C[N+]#[C-]",
        "CS(C)=O.CS(=O)(=O)N.OP(=O)(O)O",
        "CN1C=CN(C)[C]1.CN1C=CN(C)[C]1",  # two carbenes
        "[Na+].CC(=O)[O-]",
        "S=C=S",
    ],
)
def test_neutral_molecules_need_no_charge(smiles):
    assert st.read_molecule(built(smiles)[0], "3-21g").charge == 0


def test_the_closed_shells_of_two_benchmark_sets_are_read():
    closed = [atoms for atoms in (*g2, *s22) if not atoms.get_initial_magnetic_moments().any()]
    assert len(closed) > 130
    assert all(st.read_molecule(atoms, "sto-3g").charge == 0 for atoms in closed)


def test_advice_that_is_unsure_still_gives_an_even_number_of_electrons():
    with pytest.raises(st.InputError, match=r"suggest -1 or \+1"):
        st.read_molecule(built("C1=CC=C[CH+]C=C1")[0], "sto-3g")
    atoms = built("CC(=O)[O-].CC(=O)[O-]")[0] + Atoms("Cu", [[-9, 0, 0]])
    with pytest.raises(st.InputError, match=r"metals.*suggest -3 or -1"):
        st.read_molecule(atoms, "sto-3g")


def test_a_peptide_needs_all_its_hydrogens_whatever_charge_is_given():
    atoms = built("CC(=O)NC(C)C(=O)NC")[0]
    on_carbon = (atoms.get_all_distances()[:, atoms.numbers == 6] < 1.2).any(axis=1) & (atoms.numbers == 1)
    for partial in atoms[atoms.numbers > 1], atoms[~on_carbon], atoms + Atoms("O", [[9, 9, 9]]):
        with pytest.raises(st.InputError, match="hydrogens"):
            st.read_molecule(partial, "sto-3g", charge=0)


def test_what_is_unusual_on_purpose_can_be_read(tmp_path):
    (tmp_path / "a.xyz").write_text("3\nas_is=true\nO 0 0 0\nH 0 0 0.96\nH 11 0 0\n")
    assert st.read_molecule(tmp_path / "a.xyz", "sto-3g").natm == 3
    for symbols, distance, unit in ("N2", 2.1, "angstrom"), ("Cr2", 1.68, None), ("LiH", 6.0, None):
        assert (
            st.read_molecule(Atoms(symbols, np.outer([0, distance], [0, 0, 1])), "3-21g", unit=unit).natm == 2
        )
    assert st.read_molecule(Atoms("OH2", [[0, 0, 0], [0, 0, 0.96], [1.6, 0, -0.4]]), "sto-3g", 0).natm == 3
