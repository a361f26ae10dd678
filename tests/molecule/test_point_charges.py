"""Files of point charges as programs and people write them. Each holds the same water, or is refused."""

import numpy as np
import pytest
from pyscf import gto
from pyscf.data.nist import BOHR
from test_formats import ATOMS, COORD

import spamm_tdscf as st

CHARGES = np.array([-0.834, 0.417, 0.417])
NEAR = np.array([[0.4, 1.9, 3.3], [0.25, 1.3, 2.57], [0.9, 2.6, 2.9]])
FAR = NEAR + np.array([20, 0, 0])
PQR = "ATOM {n} {s} HOH A 1 {x} {y} {z} "
COLUMNS = "ATOM  {n:5}  {s:3} HOH A   1    {x:8.3f}{y:8.3f}{z:8.3f}"


def rows(form, positions=FAR):
    atoms = enumerate(zip("OHH", CHARGES, positions), start=1)
    return "".join(form.format(n=n, s=s, q=q, x=x, y=y, z=z) + "\n" for n, (s, q, (x, y, z)) in atoms)


def gaussian(route, between="", scale=1.0):
    return f"#p hf {route}\n\nwater\n\n0 1\n{ATOMS}\n{between}" + rows("{x} {y} {z} {q}", FAR * scale)


@pytest.fixture
def read(tmp_path):
    def read(text, name="charges"):
        (tmp_path / name).write_text(text)
        return st.read_point_charges(tmp_path / name)

    return read


@pytest.mark.parametrize(
    "text",
    [
        rows("{q} {x} {y} {z}"),
        rows("{x} {y} {z} {q}"),
        "3\n" + rows("{x} {y} {z} {q} {s}"),
        "X;Y;Z;Charge\n" + rows("{x};{y};{z};{q}").replace(".", ","),
        rows(PQR + "{q:.2e} 1.2"),
        rows(PQR.replace("{y}", "{y:.3E}") + "{q} 0"),
        rows(COLUMNS + "  1.5200 {q:7.4f}"),
        rows(PQR + "{q} 1.2") + "END\n" + rows(PQR + "{q} 1.2", NEAR),
        gaussian("charge nosymm"),
        gaussian("Charge Symmetry=None opt=modredundant", "1 2 3 4\n\n"),
        gaussian("charge symm(none) geom=connectivity opt(modred)", "1 2 1.0 3 1.0\n2\n3\n\n2 1 3 104.5\n\n"),
        gaussian("charge=bohrs nosymm", scale=1 / BOHR),
        gaussian("charge nosymm units=au", scale=1 / BOHR),
        COORD.replace("$end", "$point_charges nocheck\n" + rows("{x} {y} {z} {q}", FAR / BOHR) + "$end"),
        f"$molecule\n0 1\n{ATOMS}$end\n$external_charges\n" + rows("{x} {y} {z} {q}") + "$end\n",
    ],
)
@pytest.mark.filterwarnings("ignore:.*several frames")
def test_every_form_gives_the_same_charges(read, text):
    charges, positions = read(text)
    assert charges == pytest.approx(CHARGES)
    assert positions * BOHR == pytest.approx(FAR)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (rows("{x} {y} {z} {q}", NEAR), "columns' order"),
        ("3.0 0 0 0.5\n", "columns' order"),
        (rows(COLUMNS + "  1.00 24.50           {s}"), "occupancies"),
        (rows(COLUMNS + "  1.00  0.00"), "occupancies"),
        (rows(PQR + "{q}"), "line 1: expected a charge and a radius"),
        ("ATOM 1 NA NA 1 0.0 0.0 3.0 1.868 1.000\n", "no partial charges"),
        (gaussian("charge"), "without NoSymm"),
        (gaussian("charge=check nosymm"), "not in the file"),
        (f"#p charge nosymm opt=modredundant\n\nwater\n\n0 1\n{ATOMS}\n1 2 3 4\n\n", "not in the file"),
    ],
)
def test_what_is_in_doubt_is_refused(read, text, cause):
    with pytest.raises(st.InputError, match=cause):
        read(text, "charges.pqr" if "ATOM" in text else "charges")


@pytest.mark.parametrize("seed", range(5))
def test_a_table_is_never_read_in_the_wrong_order(read, seed):
    random = np.random.default_rng(seed)
    for size in 3, 6, 30:
        charges = np.tile(CHARGES, size)
        table = np.column_stack([charges, random.uniform(-size, size, (len(charges), 3))]).round(4)
        first, last = ("\n".join(" ".join(map(str, r)) for r in t) for t in (table, np.roll(table, -1, 1)))
        assert read(first).charges == pytest.approx(charges)
        assert read("# x y z q\n" + last).charges == pytest.approx(charges)
        if size > 8:
            assert read(last).charges == pytest.approx(charges)
        else:
            with pytest.raises(st.InputError, match="columns' order"):
                read(last)


def test_a_control_file_names_the_files_of_its_groups(read, tmp_path):
    (tmp_path / "coord").write_text(COORD)
    (tmp_path / "field").write_text("$point_charges\n0 0 9 -1\n$end\n")
    text = (
        "$coord file=coord\n$point_charges file=field\n$charge from ridft\n 2.000 (not to be modified)\n$end"
    )
    assert read(text, "control").positions == pytest.approx(np.array([[0, 0, 9]]))
    with pytest.warns(st.InputWarning, match="point charges"):
        assert st.read_molecule(tmp_path / "control", "sto-3g").charge == 2


def test_a_charge_inside_an_atom_is_refused():
    with pytest.raises(st.InputError, match=r"0\.30 angstrom"):
        st.RHF(gto.M(atom="He 0 0 0"), point_charges=([0.4], [[0, 0, 0.3 / BOHR]]))
