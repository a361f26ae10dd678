"""What an input states besides its atoms is honoured or refused, and never dropped in silence."""

import re
import warnings

import ase.io
import numpy as np
import pytest
from ase.build import molecule
from pyscf import gto
from test_formats import ATOMS, COORD, GAUSSIAN, ORCA, WATER, rows

import spamm_tdscf as st
from spamm_tdscf.molecule.formats import read_geometry
from spamm_tdscf.molecule.reader import build_molecule

pytestmark = pytest.mark.filterwarnings("error::spamm_tdscf.InputWarning")


@pytest.fixture
def read(tmp_path):
    def read(text, name="input"):
        (tmp_path / name).write_text(text)
        return read_geometry(tmp_path / name)

    return read


@pytest.mark.parametrize("code", [0, -1, -2, -17, 1])
def test_a_freeze_code_is_no_coordinate(read, code):
    text = GAUSSIAN.replace(ATOMS, rows(f"{{s}} {code} {{x}} {{y}} {{z}}"))
    assert np.array_equal(read(text).positions, WATER)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (GAUSSIAN.replace("hf/sto-3g", "ONIOM(hf/sto-3g:pm6)"), "layers"),
        (GAUSSIAN.replace("#p", "#p Charge"), "point charges"),
        (GAUSSIAN.replace("sto-3g", "sto-3g\n field=x+10"), "field"),
        (GAUSSIAN.replace("#p ", "#SCRF=(pcm,solvent=water) "), "solvent"),
        ("! QM/XTB\n" + ORCA, "layers"),
        ('% pointcharges "a.pc"\n' + ORCA, "point charges"),
        (ORCA + "%scf\n EField 0, 0, 0.01\nend\n", "field"),
        ("!CPCM(water)\n" + ORCA, "solvent"),
        (COORD.replace("$end", "$cosmo\n epsilon=78.4\n$end"), "solvent"),
        (COORD.replace("$end", "$point_charges mxrank=2\n 1 2 3 4 0 0 0\n$end"), "point charges"),
        (COORD.replace("$end", "$electrostatic field\n 0 0 1 0.01\n$end"), "field"),
        (f"$molecule\n0 1\n{ATOMS}$end\n$rem\nSOLVENT_METHOD = PCM\n$end\n", "solvent"),
        (f"$molecule\n0 1\n{ATOMS}$end\n$multipole_field\nX 0.01\n$end\n", "field"),
    ],
)
def test_no_ground_state_goes_without_its_surroundings(tmp_path, text, cause):
    (tmp_path / "input").write_text(text)
    with pytest.raises(st.InputError, match=cause), warnings.catch_warnings(action="ignore"):
        st.RHF(st.read_molecule(tmp_path / "input", "sto-3g").copy())


def test_titles_comments_and_names_of_files_are_no_keywords(read):
    for text in (
        GAUSSIAN.replace("water", "charge in a field").replace("a.chk", "scrf.chk"),
        '# CPCM\n%base "smd"\n' + ORCA.replace("0.117", "0.117 Z = 8.0 M = 18"),
    ):
        assert np.array_equal(read(text).positions, WATER)
        assert not read(text).surroundings


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (ORCA.replace("0.117", "0.117 Z = 8.2"), "nuclear charge"),
        (GAUSSIAN.replace("O 0", "O(Iso=18,Znuc=7) 0"), "nuclear charge"),
        (ORCA.replace("0.117\n", "0.117\nQ 3 0 0\n"), "point charge"),
    ],
)
def test_other_charges_than_the_elements_are_refused(read, text, cause):
    with pytest.raises(st.InputError, match=cause):
        read(text)


@pytest.mark.parametrize("name", ["a.pqr", "a.pdb"])
@pytest.mark.parametrize(
    "form",
    [
        "ATOM  {n:5d}  {s:3} HOH     1    {x:8.3f}{y:8.3f}{z:8.3f} Q 1.5000",
        "ATOM {n} {s} TIP3 1 {x} {y} {z} Q 1.5",
    ],
)
def test_a_pqr_files_charges_add_up(read, form, name):
    def pqr(oxygen):
        return rows(form).replace("Q", oxygen, 1).replace("Q", " 0.4170")

    assert read(pqr("-2.8340"), name).charge == -2
    with pytest.raises(st.InputError, match=r"-0\.500.*--charge"):
        build_molecule(read(pqr("-1.3340"), name), "sto-3g")
    assert build_molecule(read(pqr("-1.3340"), name), "sto-3g", 0).charge == 0


def v2000(labels, bonds, charges):
    return (
        f"\n\n\n{len(labels):3}{len(bonds):3}  0  0  0  0  0  0  0  0999 V2000\n"
        + "".join(f"{1.4 * n:10.4f}    0.0000    0.0000 {s:3} 0  0\n" for n, s in enumerate(labels))
        + "".join(f"{a:3}{b:3}{kind:3}  0\n" for a, b, kind in bonds)
        + "".join(f"M  CHG  1{n:4}{q:4}\n" for n, q in charges.items())
        + "M  END\n"
    )


def v3000(labels, bonds, charges):
    atoms = [f"{n} {s} {1.4 * n} 0 0 0 CHG={charges.get(n, 0)}" for n, s in enumerate(labels, 1)]
    bonds = [f"{n} {kind} {a} {b}" for n, (a, b, kind) in enumerate(bonds, 1)]
    table = ["BEGIN ATOM", *atoms, "END ATOM", "BEGIN BOND", *bonds, "END BOND"]
    table = ["BEGIN CTAB", f"COUNTS {len(atoms)} {len(bonds)} 0 0 0", *table, "END CTAB"]
    return "\n\n\n  0  0  0     0  0            999 V3000\n" + "".join(f"M  V30 {row}\n" for row in table)


@pytest.mark.parametrize("write", [v2000, v3000])
@pytest.mark.parametrize(
    ("labels", "bonds", "charges", "hydrogens"),
    [
        ("CO", [(1, 2, 2)], {}, 2),  # formaldehyde
        ("CO", [(1, 2, 3)], {1: -1, 2: 1}, 0),  # carbon monoxide
        ("CN", [(1, 2, 1)], {2: 1}, 6),  # methylammonium
        ("OSO", [(1, 2, 2), (2, 3, 2)], {}, 0),
        ("SCCCC", [(n, n % 5 + 1, 4) for n in range(1, 6)], {}, 4),  # thiophene
        ("C" * 120, [(n, n + 1, 1) for n in range(1, 120)], {}, 242),
    ],
)
def test_implicit_hydrogens_are_counted(read, write, labels, bonds, charges, hydrogens):
    if hydrogens:
        with pytest.raises(st.InputError, match=rf"hydrogens .*\({hydrogens}, "):
            read(write(labels, bonds, charges))
    else:
        assert read(write(labels, bonds, charges)).charge == 0


@pytest.fixture(params=["object", "file"])
def read_atoms(request, tmp_path):
    def read_atoms(info, moments=None):
        atoms = molecule("H2O")
        atoms.info.update(info)
        atoms.set_initial_magnetic_moments(moments)
        ase.io.write(tmp_path / "a.xyz", atoms)
        return st.read_molecule(atoms if request.param == "object" else tmp_path / "a.xyz", "sto-3g")

    return read_atoms


def test_atoms_and_their_file_state_the_same(read_atoms):
    assert read_atoms({"total_charge": 2, "spin": 1}).charge == 2
    assert read_atoms({"Charge": np.int64(-2), "mult": 1}).charge == -2
    for stated in ({"multiplicity": 3},), ({"spin": 2},), ({"uhf": 2},), ({}, [2, 0, 0]), ({}, np.eye(3)):
        with pytest.raises(st.InputError, match="open shell"):
            read_atoms(*stated)
    with pytest.raises(st.InputError, match="magnetic moments"):
        read_atoms({}, [0, 1, -1])


def test_ma_def2_svp_has_every_shell_of_def2_svp():
    """Zheng, Xu and Truhlar, Theor. Chem. Acc. 128, 295 (2011): an s and a p more, except on hydrogen."""
    for atom in "H 0 0 0; F 0 0 0.92", "Zn 0 0 0":
        plain = gto.M(atom=atom, basis="def2-svp")
        assert st.read_molecule(plain, "ma-def2-SVP").nao == plain.nao + 4


@pytest.mark.parametrize(
    ("basis", "element", "electrons"),
    [
        ("aug-cc-pVDZ-PP", "Hg", 20),
        ("cc-pwCVDZ-PP", "Hg", 20),
        ("ma-def2-SVP", "Xe", 26),
        ("ccecp-aug-cc-pvdz", "Mg", 2),
        ("bfd-vdz", "Ar", 8),
        ("lanl2dz", "Xe", 8),
    ],
)
def test_the_advised_ecp_is_accepted(basis, element, electrons):
    assert st.read_molecule(ase.Atoms(element), basis).nelectron == electrons
    with pytest.raises(st.InputError, match="ecp=") as refusal:
        st.RHF(gto.M(atom=element, basis=basis))
    advised = re.search(r"ecp='(.+)'", str(refusal.value))[1]
    assert st.RHF(gto.M(atom=element, basis=basis, ecp=advised)).mol.nelectron == electrons
