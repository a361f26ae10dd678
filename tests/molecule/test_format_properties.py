"""Each format, written here from a molecule that Hypothesis turns and moves, whole and damaged."""

from contextlib import nullcontext

import numpy as np
import pytest
from ase import Atoms
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as some
from pyscf import gto
from pyscf.data.nist import BOHR
from pyscf.tools.molden import from_mo
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

import spamm_tdscf as st
from spamm_tdscf.molecule.formats import read_geometry
from spamm_tdscf.molecule.selection import select_atoms

PROPERTY_TEST = settings(
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
# Hydroxylamine with a proton more, twisted so that it differs from its mirror image.
ELEMENTS, NUMBERS, NAMES = "NOHHHH", (7, 8, 1, 1, 1, 1), ("NA", "OG", "HG", "HE1", "HE2", "HE3")
ION = np.array(
    [[0, 0, 0], [0, 0, 1.41], [0.8, 0.5, 1.65], [0.98, 0, -0.33], [-0.49, 0.85, -0.33], [-0.49, -0.85, -0.33]]
)
CHARGES = (-0.2, -0.3, 0.45, 0.35, 0.35, 0.35)
RULE = " " + "-" * 40 + "\n"


def rows(form, positions, types=ELEMENTS):
    atoms = enumerate(zip(ELEMENTS, NUMBERS, NAMES, types, CHARGES, positions), start=1)
    return "".join(
        form.format(n=n, s=s, Z=Z, name=name, t=t, q=q, f=int(n == 1), x=x, y=y, z=z) + "\n"
        for n, (s, Z, name, t, q, (x, y, z)) in atoms
    )


def cartesian(positions):
    return rows("{s} {x:.6f} {y:.6f} {z:.6f}", positions)


def gaussian_output(positions):
    def table(xyz):
        body = rows("{n:7}{Z:11}  0 {x:.6f} {y:.6f} {z:.6f}", xyz)
        return f"   Standard orientation:\n{RULE} Center Atomic\n Number Number\n{RULE}{body}{RULE}"

    head = f" Entering Gaussian System\n{RULE} #p opt\n{RULE} Charge =  1 Multiplicity = 1\n  Atom   1   2\n"
    fragment = " Charge =  0 Multiplicity = 2 in fragment 1.\n"
    return head + fragment + table(1.1 * positions) + table(positions) + " Normal termination of Gaussian\n"


def orca_output(positions):
    def table(xyz):
        return f"{RULE}CARTESIAN COORDINATES (ANGSTROEM)\n{RULE}{cartesian(xyz)}\n{RULE}"

    state = " Total Charge   Charge   ....  1\n Multiplicity   Mult   ....  1\n"
    head = " * O   R   C   A *\n|  1> ! Opt\nAtom   0N    basis set group =>   1\n"
    return head + table(1.1 * positions) + state + table(positions) + "****ORCA TERMINATED NORMALLY****\n"


def qchem_output(positions):
    def table(xyz):
        body = rows("{n:5} {s} {x:.8f} {y:.8f} {z:.8f}", xyz)
        return f"{RULE}  Standard Nuclear Orientation (Angstroms)\n    I  Atom  X  Y  Z\n{RULE}{body}{RULE}"

    head = f"  Welcome to Q-Chem\n{RULE}User input:\n{RULE}$molecule\n1 1\n{cartesian(1.1 * positions)}$end\n"
    return head + table(1.1 * positions) + table(positions) + " **  OPTIMIZATION CONVERGED  **\n"


def molden(positions):
    orbitals = "".join(f" Ene= -1.0\n Spin= Alpha\n Occup= {2.0 * (n < 9)}\n 1 1.0\n" for n in range(11))
    return (
        "[Molden Format]\n[Atoms] AU\n"
        + rows("{s} {n} {Z} {x} {y} {z}", positions / BOHR)
        + "[MO]\n"
        + orbitals
    )


def fchk(positions):
    values = [f"{value:16.8E}" + "\n" * (n % 5 == 4) for n, value in enumerate(positions.ravel() / BOHR)]
    scalars = {"Number of atoms": 6, "Charge": 1, "Multiplicity": 1, "Atomic numbers": "N=           6"}
    head = "an ion\nSP  RHF  STO-3G\n" + "".join(
        f"{name:43}I   {value:>14}\n" for name, value in scalars.items()
    )
    head += f"  7  8  1  1  1  1\n{'Current cartesian coordinates':43}R   N=          18\n"
    return head + "".join(values)


def mol2(positions, types):
    body = rows("{n} {s}{n} {x:.4f} {y:.4f} {z:.4f} {t} 1 LIG7 {q}", positions, types.split())
    return f"# mine\n@<TRIPOS>MOLECULE\n12\n6 0\nSMALL\nGASTEIGER\n\n@<TRIPOS>ATOM\n{body}@<TRIPOS>BOND\n"


def mmcif(positions):
    tags = "group_PDB type_symbol label_atom_id label_comp_id auth_seq_id"
    tags += " Cartn_x Cartn_y Cartn_z pdbx_formal_charge"
    head = "data_a\n_audit_author.name Müller\nloop_\n" + "".join(
        f"_atom_site.{tag}\n" for tag in tags.split()
    )
    return head + rows('HETATM {s} "{name}" LIG 7 {x:.3f} {y:.3f} {z:.3f} {f}', positions)


def internal(positions, form):
    """ASE measures the distances, angles and dihedrals."""
    atoms, lines = Atoms(ELEMENTS, positions), []
    for n, others in enumerate([(), (0,), (1, 0), (0, 1, 2), (0, 1, 2), (0, 1, 3)]):
        measures = (atoms.get_distance, atoms.get_angle, atoms.get_dihedral)
        values = [f"{measures[k](n, *others[: k + 1]):.6f}" for k in range(len(others))]
        lines.append(" ".join([ELEMENTS[n], *form([str(other + 1) for other in others], values)]) + "\n")
    return "".join(lines)


def z_matrix(positions):
    return internal(positions, lambda others, values: [x for pair in zip(others, values) for x in pair])


def z_matrix_with_variables(positions):
    names = {}

    def form(others, values):
        return [
            f"{other} -{names.setdefault(value, f'V{len(names)}')}" for other, value in zip(others, values)
        ]

    body = internal(positions, form)
    return f"#hf\n\nt\n\n1 1\n{body}\n" + "".join(
        f"{name.lower()}=-{value}\n" for value, name in names.items()
    )


def orca_internal(positions):
    return internal(positions, lambda others, values: [*[*others, *"000"][:3], *[*values, *"000"][:3]])


PDBQT = "ATOM  {n:5} {name:4} LIG A   7    {x:8.3f}{y:8.3f}{z:8.3f}  1.00  0.00    {q:+6.3f} {t:2}"
GRO = "    7LIG  {name:>5}{n:5}{x:9.4f}{y:9.4f}{z:9.4f}  0.1000 -0.2000  0.3000"
CARTESIAN = {
    "gaussian output": gaussian_output,
    "orca output": orca_output,
    "sybyl mol2": lambda xyz: mol2(xyz, "N.4 O.3 H H H H"),
    "gaff mol2": lambda xyz: mol2(xyz, "na os ho hn hn hn"),
    "glycam mol2": lambda xyz: mol2(xyz, "Ng Os Ho H H H"),
    "cgenff mol2": lambda xyz: mol2(xyz, "NG3P3 OG311 HGP1 HGP2 HGP2 HGP2"),
    "molden": molden,
    "fchk": fchk,
    "qchem output": qchem_output,
    "qchem": lambda xyz: (
        f"$rem\nINPUT_BOHR = true\n$end\n$molecule\n1 1\n--\n1 1\n{cartesian(xyz / BOHR)}$end\n"
    ),
    "mmcif": mmcif,
    "pdbqt": lambda xyz: "ROOT\n" + rows(PDBQT, xyz, ["NA", "OA", "HD", "HD", "HD", "HD"]) + "ENDROOT\n",
    "gro": lambda xyz: "6\n 6\n" + rows(GRO, xyz / 10) + " 0.0 0.0 0.0\n",
    "orca end": lambda xyz: f"! HF\n*xyz 1 1\n{cartesian(xyz)}END\n",
    "orca coords": lambda xyz: (
        f"%coords CTyp xyz\nCharge 1\nUnits Bohrs\ncoords\n{cartesian(xyz / BOHR)}end\nend\n"
    ),
    "state first": lambda xyz: "1 1\n" + cartesian(xyz),
}
INTERNAL = {
    "z-matrix alone": lambda xyz: "1 1\n" + z_matrix(xyz),
    "gaussian variables": z_matrix_with_variables,
    "qchem variables": lambda xyz: z_matrix_with_variables(xyz).replace("#hf\n\nt\n", "$molecule") + "$end",
    "orca gzmt": lambda xyz: f"* gzmt 1 1\n{z_matrix(xyz)}*\n",
    "orca int": lambda xyz: f"* int 1 1\n{orca_internal(xyz)}*\n",
}
WRITERS = CARTESIAN | INTERNAL


@pytest.fixture
def saved(tmp_path):
    def saved(text, name="molecule", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return saved


@pytest.mark.filterwarnings("error::spamm_tdscf.InputWarning")
@pytest.mark.parametrize("kind", WRITERS)
@settings(PROPERTY_TEST, max_examples=8)
@given(
    seed=some.integers(0, 2**32 - 1),
    encoding=some.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    ending=some.sampled_from(["\n", "\r\n", "  \r"]),
)
def test_what_is_written_is_read_back(saved, kind, seed, encoding, ending):
    random = np.random.default_rng(seed)
    turned = Rotation.from_rotvec(random.normal(size=3)).apply(ION + random.uniform(-0.02, 0.02, ION.shape))
    positions = turned + random.uniform(-90, 90, 3)
    path = saved(WRITERS[kind](positions).replace("\n", ending), encoding=encoding)
    mol = st.read_molecule(path, "sto-3g", 1 if kind == "gro" else None)
    found = mol.atom_coords("angstrom")
    assert (mol.elements, mol.charge) == (list(ELEMENTS), 1)
    if kind in CARTESIAN:
        assert found == pytest.approx(positions, abs=6e-4)
    else:  # the same distances, and the same hand
        assert pdist(found) == pytest.approx(pdist(positions), abs=1e-5)
        volumes = [np.linalg.det(xyz[1:4] - xyz[0]) for xyz in (found, positions)]
        assert volumes[0] == pytest.approx(volumes[1], abs=1e-4)
    if kind in ("gaff mol2", "mmcif", "pdbqt", "gro"):
        assert select_atoms(mol, ["LIG7"]) == [list(range(6))]


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::spamm_tdscf.InputWarning")
@pytest.mark.parametrize("kind", WRITERS)
@settings(PROPERTY_TEST, max_examples=30)
@given(
    place=some.floats(0, 1),
    removed=some.sampled_from([0, 1, 2, 7, 30, 10_000]),
    inserted=some.text("\n\t ,;\"'-.*$#!():=?_019eHX²", max_size=4),
)
def test_a_damaged_file_is_read_or_refused_by_name(saved, kind, place, removed, inserted):
    text = WRITERS[kind](ION)
    start = int(place * len(text))
    path = saved(text[:start] + inserted + text[start + removed :])
    try:
        geometry = read_geometry(path)
    except st.InputError as error:
        assert str(path) in str(error)
    else:
        assert np.isfinite(geometry.positions).all()
        assert geometry.positions.shape == (len(geometry.labels), 3)


@pytest.mark.parametrize(
    ("kind", "old", "new", "cause"),
    [
        ("gaussian output", "  8  0 0.000000 0.000000 1.41", "  8 1000 0 0 1.41", "line 26: ghost"),
        ("gaussian output", "  8  0 0.000000 0.000000 1.41", " -2 0 0 0 1.41", "line 26: .*periodic"),
        ("orca output", "1.410000", "*******", "line 21: .*not a number"),
        ("sybyl mol2", "6 0\n", "7 0\n", "line 4: 7 atoms are declared"),
        ("gro", " 6\n", " 7\n", "line 2: 7 atoms are declared"),
        ("gro", " 0.0 0.0 0.0\n", "", "line 2: .*cut short"),
        ("mmcif", "1.410", "?", "atom 2: .*not a number"),
        ("mmcif", " 1.410", "", "line 3: .*damaged"),
        ("qchem output", "    2 O 0.00000000 0.00000000 1.41000000\n", "", "several molecules"),
        ("molden", "O 2 8", "O 2 0", "line 4: ghost"),
        ("molden", "O 2 8 0.0", "O 2 8", "line 4: expected an atom"),
        ("molden", "O 2 8", "O 2 18", "orbitals leave a charge of 11"),
        ("molden", "Occup= 0.0", "Occup= 1.0", "open shell"),
        ("fchk", "  7  8  1", "  7  8", "line 6: 5 values follow"),
        ("qchem", "$molecule\n1 1", "$molecule\nread", "line 4: .*READ"),
        ("qchem", "O 0", "@O 0", "line 9: ghost"),
        ("pdbqt", "-0.300 OA", "", "line 3: expected a charge"),
        ("gaussian variables", "v0=", "w0=", "line 7: '-V0' is neither a number nor a variable"),
        ("orca gzmt", "1.410000", "2**0.5", "line 3: .*neither a number"),
    ],
)
def test_faults_are_named_with_their_line(saved, kind, old, new, cause):
    with pytest.raises(st.InputError, match=cause):
        st.read_molecule(saved(WRITERS[kind](ION).replace(old, new)), "sto-3g")


def test_an_output_that_stops_early_says_so(saved):
    text = gaussian_output(ION)
    for unfinished in (
        text[: text.index(" Normal")],
        text.replace(" Normal", " Optimization stopped.\n Normal"),
    ):
        with pytest.raises(st.InputError, match="the optimisation did not converge"):
            read_geometry(saved(unfinished))
    single_point = text[: text.rindex("   Standard")]
    assert read_geometry(saved(single_point)).positions == pytest.approx(1.1 * ION)
    with pytest.raises(st.InputError, match="line 20: the last geometry is cut short"):
        read_geometry(saved(text[:-130]))


def test_dummy_atoms_and_labels_in_a_z_matrix(saved):
    body = (
        "C1\nN1 C1 cn\nX C1 1. N1 90.\nH C1 ch X 90. N1 180.\n Variables:\ncn 1.15\nConstants:\nch = 1.07\n"
    )
    mol = st.read_molecule(saved(f"#hf\n\nHCN\n\n0 1\n{body}"), "sto-3g")
    assert mol.elements == ["C", "N", "H"]
    assert mol.atom_coords("angstrom") == pytest.approx(np.outer([0, 1.15, -1.07], [0, 0, 1]), abs=1e-12)
    alone = body.replace(" Variables:\n", "").replace("Constants:\n", "")
    assert read_geometry(saved(alone)).positions == pytest.approx(mol.atom_coords("angstrom"))
    with pytest.raises(st.InputError, match="line 3: expected an atom"):
        read_geometry(saved("O\nH 1 0.96\nH 1\n"))
    with pytest.raises(st.InputError, match="line 5: the dihedral is undefined"):
        read_geometry(saved("C\nC 1 1.2\nH 1 1 2 180\nH 2 1 1 120 3 0\nH 2 1 1 120 3 90\n"))


def test_orca_names_a_file_beside_the_input(saved):
    saved("6\ncharge=0\n" + cartesian(ION), "an ion.xyz")
    mol = st.read_molecule(saved('! HF\n* xyzfile 1 1 "an ion.xyz" # relaxed\n'), "sto-3g")
    assert mol.charge == 1
    assert mol.atom_coords("angstrom") == pytest.approx(ION)


def gro(atoms, box="0 0 0"):
    lines = [
        f"{number:5}{residue:5}{name:>5}{n:5}{x / 10:8.3f}{y / 10:8.3f}{z / 10:8.3f}\n"
        for n, (number, residue, name, x, y, z) in enumerate(atoms, start=1)
    ]
    return f"title\n{len(lines)}\n{''.join(lines)}{box}\n"


def test_ions_and_virtual_sites_of_force_fields(saved):
    water = [("OH2", 0, 0, 0), ("H1", 0.76, 0.59, 0), ("H2", -0.76, 0.59, 0), ("OM", 0, 0.15, 0)]
    atoms = [(1, "TIP4", *atom) for atom in water]
    atoms += [(2, "POT", "POT", 0, -2.7, 0), (3, "CLA", "CLA", 0, -5.7, 0)]
    with pytest.warns(st.InputWarning, match=r"1 virtual sites \(OM\)"):
        mol = st.read_molecule(saved(gro(atoms)), "sto-3g")
    assert mol.elements == ["O", "H", "H", "K", "Cl"]
    assert select_atoms(mol, ["POT"]) == [[3]]


@pytest.mark.parametrize(
    ("shift", "box", "cause"),
    [
        (0, "2 2 2", None),
        (20, "2 2 2", "split by the periodic box: atom 1 .* atom 5"),
        (20, "0 0 0", "2 tetrahedral carbons have an open valence"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*cell is ignored")
def test_ethane_cut_between_its_carbons(saved, shift, box, cause):
    methyl = [("C", 0, 0, 0.77), ("H", 1.02, 0, 1.16), ("H", -0.51, 0.88, 1.16), ("H", -0.51, -0.88, 1.16)]
    atoms = [(1, "ETH", s, k * x, k * y, k * z + shift * (k < 0)) for k in (1, -1) for s, x, y, z in methyl]
    with pytest.raises(st.InputError, match=cause) if cause else nullcontext():
        assert st.read_molecule(saved(gro(atoms, box)), "sto-3g").natm == 8


def test_a_stray_hydrogen_and_an_alpha_trace(saved):
    with pytest.raises(st.InputError, match=r"atom 3 .* bonded to nothing"):
        st.read_molecule(saved("O 0 0 0\nH 0 0 0.96\nH 11 0 0\n"), "sto-3g")
    with pytest.raises(st.InputError, match="C-alpha trace"):
        st.read_molecule(saved(gro([(n, "ALA", "CA", 3.8 * n, 0, 0) for n in range(3)])), "sto-3g")


def test_a_ligand_file_of_the_protein_data_bank(saved):
    tags = ["comp_id", "atom_id", "type_symbol", "charge", *(f"pdbx_model_Cartn_{x}_ideal" for x in "xyz")]
    head = "data_LIG\nloop_\n" + "".join(f"_chem_comp_atom.{tag}\n" for tag in tags)
    mol = st.read_molecule(saved(head + rows("LIG {name} {s} {f} {x} {y} {z}", ION)), "sto-3g")
    assert (mol.elements, mol.charge) == (list(ELEMENTS), 1)
    assert mol.atom_coords("angstrom") == pytest.approx(ION)
    with pytest.raises(st.InputError, match=r"line 3: .*periodic cell"):
        read_geometry(saved("data_a\nloop_\n_atom_site_fract_x\n0.5\n"))


def test_a_solvent_is_mentioned_only_if_the_job_had_one(saved):
    second_step = f"{RULE} #P Geom=AllCheck SCRF=Check GenChk Freq\n{RULE} Charge =  1"
    text = gaussian_output(ION).replace(" Charge =  1", second_step)
    assert not read_geometry(saved(text)).surroundings
    assert list(read_geometry(saved(text.replace("#p opt", "#p opt sc\n rf"))).surroundings) == ["solvent"]


def test_pyscfs_molden_file_of_an_ion_with_an_ecp(tmp_path):
    mol = gto.M(atom="I 0 0 0; I 0 0 2.9; I 0 0 5.8", basis="lanl2dz", ecp="lanl2dz", charge=-1)
    path = tmp_path / "a"
    from_mo(mol, path, np.eye(mol.nao), occ=2.0 * (np.arange(mol.nao) < mol.nelectron // 2))
    for text in path.read_text(), path.read_text().replace("   7 ", "  53 "):
        path.write_text(text)
        geometry = read_geometry(path)
        assert (geometry.labels, geometry.charge) == (["I"] * 3, -1)
