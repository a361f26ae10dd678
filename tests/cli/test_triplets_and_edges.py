"""`--spin-orbit` and `--edge`, and their pages of the manual."""

import json
import re
import shlex
import shutil
from pathlib import Path

import dense
import numpy as np
import pytest
import spin_orbitals
from launcher import launch
from pyscf import gto

ROOT = Path(__file__).resolve().parents[2]
WATER = ("water.xyz", "--basis", "6-31g")
COUPLED = ("run", *WATER, "--tda", "--nstates", "2", "--spin-orbit")


def read(name="a.json"):
    return json.loads(Path(name).read_text())


def test_both_spins_and_their_couplings_are_reported_and_resumed(command):
    status, out, err = command(*COUPLED, "--json", "a.json", "--checkpoint", "a.h5", "--plot", "a.svg")
    assert status == 0, err
    result, reference = read(), dense.ground(mol := gto.M(atom="water.xyz", basis="6-31g", verbose=0))
    singlets, triplets = (dense.roots(reference, 2, singlet, True) for singlet in (True, False))
    for key, roots in (("states", singlets), ("triplets", triplets)):
        assert [state["energy"] for state in result[key]] == pytest.approx(roots.e, rel=1e-4)
    assert result["singlet_triplet_gap"] == pytest.approx(singlets.e[0] - triplets.e[0], abs=5e-5)
    h = spin_orbitals.mean_field(mol, reference.make_rdm1())
    full = spin_orbitals.couplings(reference, h, singlets, triplets)
    assert np.array(result["spin_orbit"]) == pytest.approx(full, rel=0.15, abs=5e-6)
    assert np.array(result["spin_orbit_cm"]) == pytest.approx(219474.63 * np.array(result["spin_orbit"]))
    assert re.search(r"S0 +{:.2f} +{:.2f}\n".format(*result["spin_orbit_cm"][0]), out)
    assert "spin-orbit couplings" in Path("a.svg").read_text()

    status, _, err = command(*COUPLED, "--json", "b.json", "--checkpoint", "a.h5")
    assert status == 0 and "iteration" not in err and "cycle" not in err
    np.testing.assert_allclose(read("b.json")["spin_orbit_cm"], result["spin_orbit_cm"], atol=0.01)


def test_unconverged_triplets_fail_the_run(command):
    status, out, err = command(*COUPLED, "--max-cycle", "1")
    assert status == 3 and re.search(r"T1 .* NOT CONVERGED", out), err


def test_unstable_triplets_lead_to_the_tda(command):
    Path("h2.xyz").write_text("2\n\nH 0 0 0\nH 0 0 2\n")
    status, _, err = command("run", "h2.xyz", "--basis", "6-31g", "--spin-orbit")
    assert status == 4 and "--tda" in err and "now the singlets" not in err


def test_each_ecp_that_a_refusal_names_works(command):
    Path("hi.xyz").write_text("2\n\nI 0 0 0\nH 0 0 1.61\n")
    run = "run", "hi.xyz", "--basis", "lanl2dz", "--tda", "--nstates", "2", "--spin-orbit", "--json", "a.json"
    status, _, err = command(*run)
    assert status == 2 and "cycle" not in err
    ways = re.findall(r"\((--[^)]+)\)", err)
    assert len(ways) == 2
    for way in ways:
        status, _, err = command(*run, *way.split())
        assert status == 0, err
        assert 2500 < np.linalg.norm(read()["spin_orbit_cm"][0]) < 6000  # iodine's 5p constant is 5,000


def test_each_state_of_an_edge_names_its_atoms(command):
    Path("co2.xyz").write_text("6\n\nC 0 0 0\nO 0 0 1.16\nO 0 0 -1.16\nO 9 0 0\nH 9 .76 .59\nH 9 -.76 .59\n")
    run = "run", "co2.xyz", "--basis", "sto-3g", "--edge", "o", "--json", "a.json", "--checkpoint", "a.h5"
    for atoms, count, expected in (("1-3", "4", [2, 3]), ("4-6", "1", [4])):
        status, out, err = command(*run, "--atoms", atoms, "--nstates", count)
        assert status == 0, err
        result = read()
        assert (result["edge"], result["n_holes"]) == ("O", len(expected)) and "O K edge" in out
        for state in result["states"]:
            assert 18 < state["energy"] < 21
            assert {absorber["atom"] for absorber in state["absorbers"]} <= {*expected}
            assert sum(absorber["share"] for absorber in state["absorbers"]) == pytest.approx(1, abs=0.02)
        assert f"from O{expected[0]}" in out
    assert command("run", "co2.xyz", "--basis", "sto-3g", *run[6:], "--atoms", "4-6")[0] == 0
    assert read()["states"][0]["energy"] < 1 and "absorbers" not in read()["states"][0]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--spin-orbit", "--triplet"), "leave out --triplet"),
        (("--edge", "C"), "no C atom"),
        (("--edge", "O", "--atoms", "2-3"), "no O atom"),
        (("--edge", "O", "--frozen-core"), "cannot be frozen"),
        (("--edge", "O", "--basis-on", "O=sbkjc-vdz"), "removed the 1s"),
    ],
)
def test_refusals_come_before_any_work(command, options, cause):
    status, _, err = command("run", *WATER, *options)
    assert status == 2 and cause in err and "cycle" not in err


@pytest.mark.slow
@pytest.mark.parametrize("options", [("--spin-orbit", "--solvent", "water"), ("--edge", "C")])
def test_two_ranks_agree_with_one(command, options):
    run = "run", str(ROOT / "examples/acrolein.xyz"), "--basis", "3-21g", "--tda", "--json", "-", *options
    alone, (status, out, err) = (
        json.loads(command(*run, "--nstates", "2")[1]),
        launch(2, *run, "--nstates", "2"),
    )
    assert status == 0, err
    shared = json.loads(out)
    for ours, theirs in zip(shared["states"], alone["states"], strict=True):
        assert ours["energy"] == pytest.approx(theirs["energy"], abs=3e-5)
    for key, allowed in (("homo", 2e-5), ("lumo", 2e-5), ("ground_dipole", 1e-3), ("spin_orbit_cm", 0.3)):
        np.testing.assert_allclose(shared.get(key, 0), alone.get(key, 0), atol=allowed)


def assert_shown(printed, shown):
    """Couplings and shares follow the solver's path in first order, and estimates of errors entirely."""
    slack = 0.0
    for ours, word in zip(printed.split()[-len(shown.split()) :], shown.split(), strict=True):
        slack = 0.5 if word in ("couplings", "S0-T2") else 0.0 if word == "HOMO" else slack
        if number := re.fullmatch(r"-?\d+\.(\d+)", word):
            allowed = max(slack, 2 * 10 ** -min(len(number[1]), 3))
            assert float(ours) == pytest.approx(float(word), abs=allowed)
        elif not re.fullmatch(r"\de-\d+|\d+%,?", word):
            assert ours == word


@pytest.mark.parametrize("name", ["triplets", "x-rays"])
def test_the_page_runs_as_it_is_printed(name, command, tmp_path, capsys):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    page, printed = (ROOT / f"docs/{name}.md").read_text(), ""
    for language, text in re.findall(r"^```(\w+)\n(.*?)^```", page, re.MULTILINE | re.DOTALL):
        if language == "bash":
            status, printed, err = command(*shlex.split(text.replace("\\\n", ""))[1:])
            assert status == 0 and "warning" not in err, err
        elif language == "python":
            exec(text, {})
            printed = capsys.readouterr().out
        else:
            assert_shown(printed, text)
