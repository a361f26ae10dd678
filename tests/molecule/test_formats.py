"""Geometry files of every form. Unless a test says otherwise, each holds the same molecule of water."""

import gzip
import re
import sys
import warnings

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as some
from pyscf.data.nist import BOHR

import spamm_tdscf as st
from spamm_tdscf.molecule import text

pytestmark = pytest.mark.filterwarnings("error::spamm_tdscf.InputWarning")

WATER = np.array([[0, 0, 0.117], [0, 0.757, -0.469], [0, -0.757, -0.469]])
ATOMS = "O 0.000 0.000 0.117\nH 0.000 0.757 -0.469\nH 0.000 -0.757 -0.469\n"
XYZ = "3\nwater\n" + ATOMS
PROPERTY_TEST = settings(
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)


def rows(form, labels="OHH", scale=1.0):
    atoms = enumerate(zip(labels, WATER * scale), start=1)
    return "".join(form.format(n=n, s=s, x=x, y=y, z=z) + "\n" for n, (s, (x, y, z)) in atoms)


def pdb(names=(" O", " H1", " H2"), elements=(" O", " H", " H"), conformer=" ", shift=0.0):
    return "".join(
        f"HETATM{n:5d} {name:4}{conformer}HOH A   1    "
        f"{x + shift:8.3f}{y:8.3f}{z:8.3f}  0.50  0.00{'':10}{end}\n"
        for n, (name, end, (x, y, z)) in enumerate(zip(names, elements, WATER), start=1)
    )


def molfile(codes="000", properties="", header="713\n  -program-\n\n", count=3):
    atoms = [
        f"{x:10.4f}{y:10.4f}{z:10.4f} {s:3} 0{c:>3}  0  0\n" for s, c, (x, y, z) in zip("OHH", codes, WATER)
    ]
    counts = f"{count:3d}  2  0     0  0  0  0  0  0999 V2000\n"
    return header + counts + "".join(atoms) + "  1  2  1  0\n  1  3  1  0\n" + properties + "M  END\n"


V3000 = (
    "\n\n\n  0  0  0     0  0            999 V3000\n"
    "M  V30 BEGIN CTAB\nM  V30 COUNTS 3 0 0 0 0\nM  V30 BEGIN ATOM\n"
    + rows("M  V30 {n} {s} {x} {y} -\nM  V30 {z} 0")
    + "M  V30 END ATOM\nM  V30 END CTAB\nM  END\n"
)
TINKER = "3 a title\n" + rows("{n} {s} {x} {y} {z} 21 1 2", ("OW", "HO", "HO"))
COORD = "$title\n$coord\n" + rows("{x} {y} {z} {s} f", "ohh", 1 / BOHR) + "$redundant\n 1 2 3 4\n$end\n"
GAUSSIAN = "%chk=a.chk\n#p hf/sto-3g\n\nwater\n \n0 1\n" + ATOMS + "\n"
ORCA = "! hf sto-3g\n%tddft\n nroots 2\nend\n* xyz 0 1\n" + ATOMS + "*\n%pal nprocs 2 end\n"

FORMS = {
    "plain.xyz": XYZ,
    "empty_comment.xyz": "3\n\n" + ATOMS,
    "no_comment.xyz": "3\n" + ATOMS,
    "no_header.xyz": ATOMS,
    "no_suffix": XYZ,
    "double_spaced.xyz": XYZ.replace("\n", "\n\n"),
    "remarks.xyz": "# made by a script\n3\n# water\n" + ATOMS.replace("\n", " # an atom\n"),
    "tabs.xyz": XYZ.replace(" ", "\t"),
    "commas.xyz": "3,,,\nwater,,,\n" + ATOMS.replace(" ", ","),
    "decimal_commas.xyz": XYZ.replace(".", ","),
    "semicolons.xyz": XYZ.replace(".", ",").replace(" ", ";"),
    "typography.xyz": XYZ.replace("-", "\u2212").replace(" ", "\xa0"),
    "exponents.xyz": XYZ.replace("0.117", "1.17D-01").replace("0.757", "7.57*^-1"),
    "lower_case.xyz": XYZ.lower(),
    "numbers.xyz": "3\n1 0.5 -76.0 0.1\n" + rows("{s} {x} {y} {z}", (8, 1, 1)),
    "indexed_numbers.xyz": "3\n\n" + rows("{n} {s} 0 {x} {y} {z}", (8, 1, 1)),
    "names.xyz": "3\n\n" + rows("{s} {x} {y} {z}", ("Oxygen", "hydrogen", "D")),
    "numbered_labels.xyz": "3\n\n" + rows("{s}{n} {x} {y} {z}"),
    "force_field.xyz": "3\n\n" + rows("{s} {x} {y} {z}", ("OW", "HW1", "2HG")),
    "nuclear_charges.xyz": "3\n\n" + rows("{s} {x} {y} {z}", ("O 8.0", "H 1.0", "H 1.0")),
    "extra.xyz": "3\nEnergy =\n" + rows("{s} {x} {y} {z} -0.4") + "1341.3 1341.3 1341.4 1562.6\nO O\n",
    "prose.xyz": "3\nat 1.8 bohr, partial charge 0.4, here in angstrom\n" + ATOMS,
    "bohr.xyz": "3\nunits=Bohr\n" + rows("{s} {x} {y} {z}", scale=1 / BOHR),
    "bohr_on_count.xyz": "3 au\n\n" + rows("{s} {x} {y} {z}", scale=1 / BOHR),
    "extended.xyz": "3\nProperties=id:I:1:forces:R:3:pos:R:3:species:S:1\n"
    + rows("{n} 1 2 3 {x} {y} {z} {s}"),
    "boxed.xyz": '3\nLattice="9 0 0 0 9 0 0 0 9" pbc="F F F"\n' + ATOMS,
    "tinker.xyz": TINKER,
    "model.pdb": "CRYST1    1.000    1.000    1.000  90.00  90.00  90.00\nMODEL 1\n"
    + pdb()
    + "ENDMDL\nEND\n",
    "no_elements.pdb": pdb((" OH", "HO", "HG21"), ("", "", "")),
    "line_numbers.pdb": pdb(elements=("  17", "  18", "  19")),
    "segment.pdb": pdb(elements=("", "", "")).replace(" " * 10, "      W"),
    "moved_columns.pdb": "\n".join("\t".join(line.split()) for line in pdb().splitlines()),
    "coloured.pdb": "\x1b[32m" + pdb() + "\x1b[0m",
    "record.sdf": molfile().replace("V2000", "v2000") + "> <CID>\n713\n\n$$$$\n",
    "planar.sdf": molfile(header="\n OpenBabel03292115372D\n\n"),
    "pasted.mol": re.sub(" +", " ", molfile()),
    "lost_header.mol": molfile(header=""),
    "v3000.mol": V3000,
    "coord": COORD,
    "angstrom.coord": "$coord angs\n" + rows("{x} {y} {z} {s}") + "$end\n",
    "job.gjf": GAUSSIAN,
    "gaussian.inp": "# hf units=(bohr)\n\n0 1\n\n0,1\n"
    + rows("{s}(Fragment=1) -1 {x} {y} {z}", scale=1 / BOHR),
    "orca.inp": ORCA,
    "orca_bohr.inp": "! HF Bohrs\n*xyz 0 1 # water\n" + rows("{s}(1) {x}$ {y} {z}", scale=1 / BOHR) + "*",
}


@pytest.fixture
def read(tmp_path):
    def read(content, name="molecule.xyz", basis="sto-3g", **options):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return st.read_molecule(path, basis, **options)

    return read


def assert_is_water(mol):
    assert (mol.elements, mol.charge) == (["O", "H", "H"], 0)
    assert mol.atom_coords("angstrom") == pytest.approx(WATER, abs=1e-12)


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_same_water(read, name):
    assert_is_water(read(FORMS[name], name))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encodings_and_line_ends(read, encoding, newline):
    for name in ("plain.xyz", "model.pdb", "record.sdf", "job.gjf"):
        content = FORMS[name].replace("water", "Wässer …").rstrip().replace("\n", newline)
        assert_is_water(read(content.encode(encoding), name))


def test_packed_file(read):
    assert_is_water(read(gzip.compress(pdb().encode()), "entry.pdb.gz"))


@pytest.mark.parametrize(
    ("content", "name", "notice"),
    [
        (XYZ + XYZ.replace("0.117", "0.2"), "a.xyz", "several frames"),
        (TINKER + TINKER, "a.arc", "several frames"),
        (pdb() + "ENDMDL\nMODEL 2\n" + pdb(shift=5), "a.pdb", "several frames"),
        (molfile() + "$$$$\n" + molfile(), "a.sdf", "several frames"),
        (GAUSSIAN + "--Link1--\n" + GAUSSIAN, "a.gjf", "several frames"),
        (ORCA + "$new_job\n" + ORCA, "a.inp", "several frames"),
        (pdb(conformer="A") + pdb(conformer="B", shift=0.5), "a.pdb", "3 atoms in alternate locations"),
        ("CRYST1   40.960   18.650   22.520  90.00  90.77  90.00\n" + pdb(), "a.pdb", "cell is ignored"),
    ],
)
def test_what_is_left_out_is_mentioned(read, content, name, notice):
    with pytest.warns(st.InputWarning, match=notice):
        assert_is_water(read(content, name))


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ("3\nname=x charge=2 multiplicity=1\n" + ATOMS, "a.xyz"),
        ("3\ndication, total charge: 2+\n" + ATOMS, "a.xyz"),
        (
            "3\nProperties=species:S:1:pos:R:3:initial_charges:R:1\n" + rows("{s} {x} {y} {z} 0.66666667"),
            "a.xyz",
        ),
        (pdb(elements=(" O2-", " H2+", " H2+")), "a.pdb"),
        (molfile(codes="033"), "a.mol"),
        (molfile(codes="500", properties="M  CHG  2   2   1   3   1\n"), "a.mol"),
        (molfile(properties="M CHG 1 1 2\n").replace("O   0  0  0  0", "O   0  0  0  0  0  2"), "a.mol"),
        (V3000.replace("0.117 0", "0.117 0 CHG=2"), "a.mol"),
        (COORD.replace("$end", "$eht charge=2 unpaired=0\n$end"), "coord"),
        (GAUSSIAN.replace("0 1\n", "2 1\n"), "a.gjf"),
        (ORCA.replace("xyz 0", "xyz 2"), "a.inp"),
    ],
)
def test_a_stated_charge_is_used_and_cannot_be_contradicted(read, content, name):
    assert read(content, name).nelectron == read(content, name, charge=2).nelectron == 8
    with pytest.raises(st.InputError, match="states a charge of 2, but 0"):
        read(content, name, charge=0)


def test_the_given_charge_outranks_a_pdb_file_that_marks_only_some_atoms(read):
    content = pdb(elements=(" O", " H1+", " H1+"))
    with pytest.raises(st.InputError, match=r"taken as 2, .* suggest 0"):
        read(content, "a.pdb")
    with pytest.warns(st.InputWarning, match="add up to 2, but the given charge of 0 is used"):
        assert read(content, "a.pdb", charge=0).charge == 0


def test_a_bare_charge_and_multiplicity_are_taken_with_a_notice(read):
    with pytest.warns(st.InputWarning, match="charge and the multiplicity"):
        assert read("3\n-2 1\n" + ATOMS).charge == -2


def test_units(read):
    assert_is_water(read(rows("{s} {x} {y} {z}", scale=1 / BOHR), unit="Bohr"))
    with pytest.raises(st.InputError, match="in bohr, but angstrom"):
        read(COORD, "coord", unit="angstrom")
    with pytest.raises(st.InputError, match="angstrom or bohr"):
        read(XYZ, unit="furlong")


@pytest.mark.parametrize(
    ("content", "name", "cause"),
    [
        ("", "a.xyz", "no atoms"),
        ("0\nnothing\n", "a.xyz", "line 1: there are no atoms"),
        ("HEADER\nEND\n", "a.pdb", "no atoms"),
        ("4\nwater\n" + ATOMS, "a.xyz", "line 1: 4 atoms are declared, but only 3"),
        ("4\nwater\n" + ATOMS + XYZ, "a.xyz", "line 6: a new frame starts"),
        (XYZ + "He 5 5 5\n", "a.xyz", "line 6: more atoms follow than the 3 declared"),
        ("3\nHe 5 5 5\n" + ATOMS, "a.xyz", "line 5: more atoms follow than the 3 declared"),
        (molfile(header="\n  -OEChem-03292115372D\n\n").replace("0.7570", "1.3000"), "a.sdf", "drawing"),
        (b"3\ncharge=\x962\n" + ATOMS.encode(), "a.xyz", "whole number"),  # a dash of Windows' code page
        ("4\n1 0.5 -76.0 0.1\n" + ATOMS, "a.xyz", "only 3"),
        ("2000000000\nwater\n" + ATOMS, "a.xyz", "line 1: 2,000,000,000 atoms .* limit of 200,000"),
        (XYZ.replace("0.757", "nan", 1), "a.xyz", "line 4: .*'nan' is not a finite"),
        (XYZ.replace("0.117", "1e999"), "a.xyz", "line 3: .* not a finite"),
        (XYZ.replace("0.117", "1e30"), "a.xyz", "line 3.* absurdly large"),
        (XYZ.replace("0.117", "1+1"), "a.xyz", r"line 3: the coordinate '1\+1' is not a number"),
        ("3\n\n" + ATOMS.replace("0.117", "1_0"), "a.xyz", "line 3: .* not a number"),
        (XYZ.replace(" -0.757", ""), "a.xyz", "line 5: expected an atom with three"),
        (XYZ.replace("-0.757", "0.757"), "a.xyz", r"line 4\) and atom 3 \(H, line 5\) coincide"),
        (XYZ.replace("-0.757", "0.75"), "a.xyz", "nearly coincide"),
        (XYZ.replace("O ", "Xx "), "a.xyz", "line 3.*unknown element 'Xx'"),
        (XYZ.replace("O ", "Bq "), "a.xyz", "ghost atoms"),
        ("4\n\n" + ATOMS + "SOD 0 0 2.5\n", "a.xyz", "line 6.* may mean S"),
        ('3\nLattice="9 0 0 0 9 0 0 0 9"\n' + ATOMS, "a.xyz", "Lattice.*periodic cell"),
        (XYZ + "VEC1 9 0 0\n", "a.xyz", "line 6: .*periodic cell"),
        (TINKER.replace("title\n", "title\n9 9 9 90 90 90\n"), "a.xyz", "line 2: .*periodic cell"),
        (COORD.replace("$end", "$periodic 3\n$end"), "coord", "periodic cell"),
        (GAUSSIAN.rstrip() + "\nTv 9.0 0.0 0.0\n", "a.gjf", "line 10: .*periodic cell"),
        ("3\nmult=3\n" + ATOMS, "a.xyz", "open shell"),
        ("3\ncharge=0.5\n" + ATOMS, "a.xyz", "whole number"),
        ("3\nunit=nm\n" + ATOMS, "a.xyz", "unit is nm"),
        (GAUSSIAN.replace("0 1\n", "0 3\n"), "a.gjf", "open shell"),
        (molfile(properties="M  RAD  1   1   3\n"), "a.mol", "open shell"),
        (molfile(count=4), "a.mol", "line 4: .*do not fit these counts"),
        (molfile(count=2), "a.mol", "line 4: .*do not fit these counts"),
        (V3000.replace("COUNTS 3", "COUNTS 4"), "a.mol", "do not fit these counts"),
        (pdb().replace("   0.117", "     nan"), "a.pdb", "line 1: .*not a finite"),
        (pdb().replace("HETATM    2", "HETAMT    2"), "a.pdb", "line 2: this looks like an atom"),
        ("#hf\n\nt\n\n0 1\nO\nH 2 0.96\n", "a.gjf", "line 7: the Z-matrix .* no earlier atom"),
        ("* xyzfile 0 1 a.xyz\n", "a.inp", "another file"),
        (ORCA.split("*\n")[0], "a.inp", "cut short"),
        (ORCA.replace("O ", "O: "), "a.inp", "ghost"),
        (
            "data_1CRN\nloop_\n_atom_site.group_PDB _atom_site.Cartn_x\nATOM ?\n",
            "a.cif",
            "atom 1: .*not a number",
        ),
        (bytes(range(256)) + bytes(9) + b"\xff", "a.xyz", "binary"),
        (gzip.compress(XYZ.encode(), mtime=0)[:-12], "a.xyz.gz", "cannot read"),
    ],
)
def test_faults_are_named_with_their_place(read, content, name, cause):
    with pytest.raises(st.InputError, match=cause) as caught:
        read(content, name)
    assert name in str(caught.value)
    assert "\n" not in str(caught.value)


def test_unreadable_paths(tmp_path):
    for path, cause in ((tmp_path / "absent.xyz", "No such file"), (tmp_path, "directory")):
        with pytest.raises(st.InputError, match=cause):
            st.read_molecule(path, "sto-3g")


def test_size_limits_hold_for_packed_files_too(read, monkeypatch):
    monkeypatch.setattr(text, "MAX_BYTES", 10**6)
    monkeypatch.setattr(text, "MAX_LINES", 1000)
    with pytest.raises(st.InputError, match="limit of 1 MB"):
        read(gzip.compress(b" " * 2 * 10**6))
    with pytest.raises(st.InputError, match="limit of 1,000 lines"):
        read(XYZ + "\n" * 1000)


def test_molfile_counts_that_run_together(read):
    atoms = "".join(f"{4.0 * n:10.4f}{-1000:10.4f}{0:10.4f} He  0  0\n" for n in range(120))
    bonds = "".join(f"{n:3}{n + 1:3}  1  0\n" for n in range(1, 120))
    assert read(f"\n\n\n120119  0  0  0  0  0  0  0  0999 V2000\n{atoms}{bonds}M  END\n", "a.mol").natm == 120


@pytest.mark.parametrize(
    ("atoms", "elements"),
    [
        ("CA 0 0 0\nO 0 0 1.82", "Ca O"),
        ("CO 0 0 0\nH 0 0 1.52", "Co H"),
        ("HG 0 0 0\nCL 0 0 2.3\nCL 0 0 -2.3", "Hg Cl Cl"),
        ("HE 0 0 0\nNE 0 0 3", "He Ne"),
        ("CA 0 0 0\nN 0 0 1.16\nH 0 0 -1.07", "C N H"),
        ("CD1 0 0 0\nNE 0 0 1.16\nHE 0 0 -1.07", "C N H"),
        ("OW 0 0 0\nHW 0 .76 -.59\nHW 0 -.76 -.59\nCA 0 0 2.4\nHe 5 0 0", "O H H Ca He"),
    ],
)
def test_bond_lengths_decide_what_a_label_means(read, atoms, elements):
    assert read(atoms, basis="def2-svp", ecp="def2-svp", charge=0).elements == elements.split()


def test_a_label_that_bond_lengths_leave_open_is_refused(read):
    with pytest.raises(st.InputError, match="may mean Cr or C"):
        read("CR 0 0 0\nOX 0 0 1.58")


@PROPERTY_TEST
@given(
    numbers=some.lists(some.sampled_from([2, 10, 18, 36]), min_size=1, max_size=6),
    offset=some.tuples(*[some.floats(-1000, 1000)] * 3),
    form=some.sampled_from(["r", ".10f", "+.14E"]),
    separator=some.sampled_from([" ", "\t", "   ", ",", " ; "]),
    case=some.sampled_from([str.upper, str.lower, str]),
    comment=some.text("abc xyz=:#-é", max_size=20),
)
def test_what_is_written_is_read_back(read, numbers, offset, form, separator, case, comment):
    symbols = [{2: "He", 10: "Ne", 18: "Ar", 36: "Kr"}[z] for z in numbers]
    positions = np.outer(np.arange(len(numbers)), [3.0, -2.0, 1.0]) + offset
    values = [[repr(x) if form == "r" else format(x, form) for x in row] for row in positions.tolist()]
    lines = [separator.join([case(symbol), *row]) for symbol, row in zip(symbols, values)]
    mol = read("\n".join([str(len(lines)), comment, *lines]))
    assert mol.elements == symbols
    assert mol.atom_coords("angstrom") == pytest.approx(positions, abs=1e-9)


@settings(PROPERTY_TEST, max_examples=400)
@given(
    name=some.sampled_from(sorted(FORMS)),
    place=some.floats(0, 1),
    removed=some.sampled_from([0, 1, 2, 7, 30, 10_000]),
    inserted=some.text('\n\t ,;"-.*$#!():=019eHOM²\0', max_size=4),
)
def test_a_damaged_file_is_read_or_refused_but_never_crashes(read, name, place, removed, inserted):
    start = int(place * len(FORMS[name]))
    try:
        with warnings.catch_warnings(action="ignore", category=st.InputWarning):
            mol = read(FORMS[name][:start] + inserted + FORMS[name][start + removed :], name)
    except st.InputError as error:
        assert str(error)
    else:
        assert np.isfinite(mol.atom_coords()).all()
        assert mol.nelectron % 2 == 0


def test_reading_takes_a_number_of_calls_that_is_linear_in_the_atoms(read):
    def calls(waters):
        positions = np.concatenate([WATER + np.array([3.0 * n, 0, 0]) for n in range(waters)])
        lines = [f"{s} {x} {y} {z}" for s, (x, y, z) in zip(["OW", "HO", "HO"] * waters, positions)]
        events = []
        sys.setprofile(lambda *_: events.append(None))
        try:
            assert read("\n".join([str(len(lines)), "", *lines])).natm == 3 * waters
        finally:
            sys.setprofile(None)
        return len(events)

    calls(1)
    assert calls(600) < 10 * calls(60)
