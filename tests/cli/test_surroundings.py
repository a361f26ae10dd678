"""Files of point charges, and the command in an environment."""

import json
from pathlib import Path

import numpy as np
import pytest
from pyscf import gto, qmmm

import spamm_tdscf as st

ATOMS = "O 0 0 0.117\nH 0 0.757 -0.469\nH 0 -0.757 -0.469\n"
CHARGES, POSITIONS = [-0.8, 0.4], np.array([[3.0, -100.5, 0.25], [0.0, 0.0, 3.0]])
PLAIN = "-0.8 3.0 -100.5 0.25\n0.4 0 0 3\n"
FILES = {
    "plain": f"# q x y z\n{PLAIN}",
    "counted": f"2\n{PLAIN}",
    "titled": "2\ntwo charges\n-8D-1 3.0 -100.5 0.25 O\n0.4 0 0 3 H\n",
    "pqr": "ATOM      1  O   HOH     1       3.000-100.500   0.250 -0.8000 1.7000\n"
    "ATOM 2 H HOH 1 0.0 0.0 3.0 0.4 1.0\n",
    "gaussian": f"#p hf charge nosymm\n\ntitle\n\n0 1\n{ATOMS}\n3.0 -100.5 0.25 -0.8\n0 0 3 0.4\n\n",
    "orca": f'%pointcharges "one.pc"\n* xyz 0 1\n{ATOMS}Q -0.8 3.0 -100.5 0.25\n*\n',
}


@pytest.mark.parametrize("layout", FILES)
def test_layouts(tmp_path, layout):
    (tmp_path / "one.pc").write_text("1\n0.4 0 0 3\n")
    (tmp_path / "a").write_text(FILES[layout])
    charges, positions = st.read_point_charges(tmp_path / "a")
    assert charges.tolist() == CHARGES
    assert positions == pytest.approx(POSITIONS / 0.52917721)
    if layout in ("gaussian", "orca"):
        with pytest.warns(st.InputWarning, match="read_point_charges"):
            assert st.read_molecule(tmp_path / "a", "sto-3g").natm == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"3\n{PLAIN}", "3 point charges are announced"),
        (PLAIN + "0.4 0 nan 1\n", "line 3: expected a point charge"),
        ("", "no point charges"),
        ("ATOM      1  O   HOH     1       3.000   0.500   0.250  1.00 20.00           O\n", "PDB file"),
    ],
)
def test_faulty_files(tmp_path, text, message):
    (tmp_path / "a").write_text(text)
    with pytest.raises(st.InputError, match=message):
        st.read_point_charges(tmp_path / "a")


def test_the_environment_is_used_recorded_and_guards_the_checkpoint(command):
    Path("a.pc").write_text(PLAIN)
    Path("b.pc").write_text(PLAIN.replace("0 0 3", "0 0 4"))
    Path("a.gjf").write_text(FILES["gaussian"])
    common, solvent = ("--basis", "sto-3g", "--checkpoint", "a.h5"), ("--solvent", "4,1.78")
    status, table, _ = command("run", "a.gjf", *common, *solvent, "--json", "a.json")
    theirs = qmmm.mm_charge(gto.M(atom=ATOMS, basis="sto-3g", verbose=0).RHF(), POSITIONS, CHARGES).PCM()
    theirs.with_solvent.eps = 4
    result, stored = json.loads(Path("a.json").read_text()), Path("a.h5").read_bytes()
    assert status == 0 and "2 point charges" in table and "eps 4" in table
    assert result["e_tot"] == pytest.approx(theirs.kernel(), abs=1e-5)
    assert result["point_charges"]["count"] == 2 and result["solvent"]["eps_optical"] == 1.78
    charges = "--point-charges", "a.pc"
    for other in (), solvent, (*solvent, "--point-charges", "b.pc"), (*charges, "--solvent", "1,4-dioxane"):
        status, _, error = command("run", "water.xyz", *common, *other)
        assert status == 2 and "another environment" in error and Path("a.h5").read_bytes() == stored
    status, _, log = command("run", "water.xyz", *common, *solvent, *charges)
    assert status == 0 and "reusing the finished ground state" in log
    assert command("run", "water.xyz", "--basis", "sto-3g", *charges, "--json", "a.pc")[0] == 2
    assert Path("a.pc").read_text() == PLAIN
