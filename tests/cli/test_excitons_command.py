"""`spamm-tdscf excitons`, from its options to its files."""

import csv
import json
import re
import shlex
import shutil
from pathlib import Path

import dense
import dense_excitons
import numpy as np
import pytest
from launcher import launch

import spamm_tdscf as st
from spamm_tdscf.cli.excitons_sites import named_sites
from spamm_tdscf.response.excitons.site_states import SiteSolver

EV = 27.211386245988
ROOT = Path(__file__).resolve().parents[2]
ATOMS = [(0, 0, 0.38), (0, 0, -0.38), (4.5, 0.2, 0.32), (4.5, -0.2, -0.32), (9, 1.25, 0.28), (9, 0.75, -0.28)]
JOB = ("excitons", "row.xyz", "--basis", "3-21g", "--sites")


@pytest.fixture(autouse=True)
def row(command):
    Path("row.xyz").write_text("6\n\n" + "".join(f"H {x} {y} {z}\n" for x, y, z in ATOMS))


def test_the_table_and_the_files_hold_the_dense_hamiltonian(command):
    status, table, _ = command(
        *JOB, "1-2", "3-4", "5,6", "--json", "a.json", "--csv", "a.csv", "--plot", "a.png"
    )
    expected = dense_excitons.model(
        dense.ground(st.read_molecule("row.xyz", "3-21g")), [[0, 1], [2, 3], [4, 5]]
    )
    document = json.loads(Path("a.json").read_text())
    assert status == 0 and Path("a.png").read_bytes().startswith(b"\x89PNG")
    np.testing.assert_allclose(np.abs(document["hamiltonian"]), abs(expected.hamiltonian), atol=1e-5)
    np.testing.assert_allclose([state["energy"] for state in document["states"]], expected.e, rtol=1e-4)
    assert document["sites"][2] == {"name": "5,6", "atoms": [5, 6]}
    electronvolts, wavenumbers = map(float, re.search(r"^ +1 +2 +(\S+) +(\S+)", table, re.MULTILINE).groups())
    assert abs(electronvolts) == pytest.approx(abs(expected.hamiltonian[0, 1]) * EV, rel=3e-3)
    assert wavenumbers == pytest.approx(8065.544 * electronvolts, rel=1e-3)
    with open("a.csv") as file:
        rows = list(csv.DictReader(file))
    assert [line["name"] for line in rows] == ["atoms 1-2", "atoms 3-4", "atoms 5,6"]
    for line, elements, state in zip(rows, document["hamiltonian"], document["site_states"], strict=True):
        np.testing.assert_allclose([float(line[f"h_{n}_ev"]) / EV for n in (1, 2, 3)], elements, rtol=1e-6)
        assert [float(line[f"charge_H{n}"]) for n in range(1, 7)] == state["transition_charges"]
        assert float(line["centre_x_angstrom"]) == pytest.approx(0.529177 * state["centre"][0], abs=1e-4)
        assert float(line["dipole_z_debye"]) == pytest.approx(
            2.541746 * state["transition_dipole"][2], rel=1e-5
        )


def test_one_site_and_several_states_are_drawn_too(command):
    assert (
        command(
            *JOB, "1-4", "--nstates", "2", "--tda", "--plot", "a.svg", "--width-ev", "0.2", "--axis", "nm"
        )[0]
        == 0
    )


def test_a_checkpoint_keeps_the_finished_sites_and_the_states_of_run(command, monkeypatch):
    saved, run = ("--checkpoint", "c.h5", "--json", "-"), ("run", *JOB[1:4])
    command(*run, *saved)
    whole, original, calls = json.loads(command(*JOB, "molecules", *saved[2:])[1]), SiteSolver.states, []

    def states(*arguments):
        calls.append(None)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return original(*arguments)

    monkeypatch.setattr(SiteSolver, "states", states)
    assert command(*JOB, "molecules", *saved)[0] == 130
    for _ in range(2):
        status, out, err = command(*JOB, "molecules", *saved)
        assert status == 0 and "resuming the excitons" in err and "site 1 of 3, state 1" not in err
        np.testing.assert_allclose(json.loads(out)["hamiltonian"], whole["hamiltonian"], atol=1e-5)
    assert "coupled sites" not in err
    assert "replacing the excitons" in command(*JOB, "1-2", "3-4", *saved)[2]
    assert "resuming the excited states" in command(*run, *saved)[2]


def test_an_unconverged_result_is_written_and_fails(command):
    status, table, err = command(
        *JOB, "molecules", "--max-cycle", "1", "--json", "a.json", "--checkpoint", "c.h5"
    )
    assert status == 3 and "NOT CONVERGED" in table and "max_cycle" in err
    assert not json.loads(Path("a.json").read_text())["states"][0]["converged"]
    assert command(*JOB, "molecules", "--checkpoint", "c.h5")[0] == 0


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["1-3", "3-4"], "--sites: sites must not overlap, but atom 3 is in sites 1 and 2"),
        (["1-9"], "--sites: the selection 1-9 is out of range"),
        (["molecules", "--csv", "row.xyz"], "would overwrite the input"),
        (["molecules", "--width-ev", "0", "--plot", "a.png"], "--width-ev"),
        (["molecules", "--range", "2:9"], "need --plot"),
        (["molecules", "--triplet"], "unrecognized"),
    ],
)
def test_bad_input_is_refused_before_the_ground_state(command, arguments, cause):
    status, _, err = command(*JOB, *arguments)
    assert status == 2 and cause in err and "SCF" not in err


def test_a_residues_name_gives_each_such_residue():
    """Two of them have one number, and the hydrogens are listed apart."""
    waters = [("HOH", 1, 0.0), ("HOH", 2, 4.0), ("WAT", 3, 8.0), ("HOH", 1, 12.0)]
    atoms = [("O", name, n, x, 0.0, 0.117) for name, n, x in waters]
    atoms += [("H", name, n, x, y, -0.469) for name, n, x in waters for y in (0.757, -0.757)]
    lines = (
        f"HETATM{k:5d}  {e:<3} {name}  {n:4d}    {x:8.3f}{y:8.3f}{z:8.3f}  1.00  0.00          {e:>2}\n"
        for k, (e, name, n, x, y, z) in enumerate(atoms, start=1)
    )
    Path("w.pdb").write_text("".join(lines))
    mol = st.read_molecule("w.pdb", "sto-3g")
    assert named_sites(mol, ["hoh"]) == [("HOH1", [0, 4, 5]), ("HOH2", [1, 6, 7]), ("HOH1", [3, 10, 11])]
    assert len(named_sites(mol, ["HOH,WAT"])) == 4
    assert named_sites(mol, ["2,7,8,WAT"]) == [("2,7,8,WAT", [1, 2, 6, 7, 8, 9])]


@pytest.mark.slow
def test_ranks_give_the_same_hamiltonian(command):
    job = [
        "excitons",
        str(ROOT / "examples/ring.xyz"),
        "--basis",
        "sto-3g",
        "--sites",
        "1-6",
        "7-12",
        "13-18",
    ]
    job += ["--nstates", "2", "--json", "-"]
    alone = json.loads(command(*job)[1])
    for _ in range(2):
        status, out, err = launch(2, *job, "--checkpoint", "c.h5")
        assert status == 0, err
        np.testing.assert_allclose(json.loads(out)["hamiltonian"], alone["hamiltonian"], atol=2e-5)


def test_the_manuals_page(command, capsys):
    shutil.copytree(ROOT / "examples", "examples")
    page = (ROOT / "docs/excitons.md").read_text()
    line, shown, script = (
        re.search(rf"```{x}\n(.*?)```", page, re.DOTALL)[1] for x in ("bash", "text", "python")
    )
    status, table, err = command(*shlex.split(line.replace("\\\n", ""))[1:])
    assert status == 0 and "warning" not in err
    printed = [row.split() for row in table.splitlines()]
    for words in (row.split() for row in shown.splitlines() if row.strip(". ")):
        assert any(len(row) == len(words) and all(map(is_like, row, words)) for row in printed), words
    exec(script, {})
    assert float(capsys.readouterr().out) == pytest.approx(float(script.rpartition("#")[2]), abs=1)


def is_like(ours, shown):
    """Errors vary with the rounding."""
    if re.fullmatch(r"\de-\d+", shown):
        return bool(re.fullmatch(r"\de-\d+", ours))
    if re.fullmatch(r"-?\d+\.\d+|\d{4,}", shown) and re.fullmatch(r"-?[\d.]+", ours):
        return float(ours) == pytest.approx(float(shown), rel=3e-3, abs=2e-3)
    return ours == shown
