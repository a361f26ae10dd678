"""Other basis sets on chosen atoms."""

import json
from pathlib import Path

import numpy as np
import pytest
from pyscf import gto
from pyscf.tools import molden

ATOMS = "H 0 0 0\nCl 0 0 1.29\nH 0 3.5 1.29\nCl 0 3.5 0\n"


@pytest.mark.parametrize(
    ("options", "first", "second"),
    [
        (("--basis", "3-21g", "--basis-on", "1+1=lanl2dz"), "lanl2dz", "3-21g"),
        (("--basis", "lanl2dz", "--basis-on", "1-4=sto-3g", "--basis-on", "1-2=3-21g"), "3-21g", "sto-3g"),
        (("--basis", "lanl2dz", "--basis-on", "1-2=3-21g"), "3-21g", "lanl2dz"),
    ],
)
def test_sets_and_their_ecps_against_pyscf(command, options, first, second):
    Path("a.xyz").write_text(f"4\n\n{ATOMS}")
    status, _, _ = command("run", "a.xyz", *options, "--tda", "--json", "a.json", "--molden", ".")
    sets = {"H1": first, "Cl1": first, "H2": second, "Cl2": second}
    atoms = [f"{label} {line.split(None, 1)[1]}" for label, line in zip(sets, ATOMS.splitlines())]
    ecp = {label: name for label, name in sets.items() if name == "lanl2dz" and "Cl" in label}
    theirs = gto.M(atom=";".join(atoms), basis=sets, ecp=ecp, verbose=0).RHF().run()
    ours = json.loads(Path("a.json").read_text())
    assert status == 0
    assert ours["e_tot"] == pytest.approx(theirs.e_tot, abs=2e-4)
    assert ours["states"][0]["energy"] == pytest.approx(theirs.TDA().run(nstates=5).e[0], rel=2e-4)
    assert ours["ecp_electrons"] == ({"Cl": 10} if ecp else {})
    assert ours["basis_on"][-1] == {"basis": first, "atoms": [1, 2]}
    mol, _, orbitals, *_ = molden.load("state1.molden")
    assert np.diag(orbitals.T @ mol.intor("int1e_ovlp") @ orbitals) == pytest.approx(1, abs=1e-3)


def test_a_checkpoint_knows_which_atoms_have_which_set(command):
    common = "run", "water.xyz", "--basis", "sto-3g", "--checkpoint", "a.h5", "--basis-on"
    assert "sto-3g (3-21g on 2)" in command(*common, "2=3-21g")[1]
    assert "reusing the finished" in command(*common, "2-2=3-21G")[2]
    assert "another basis" in command(*common, "3=3-21g")[2]
    assert "another basis" in command(*common[:-1])[2]


def test_an_ecp_goes_to_the_set_that_has_its_element(command):
    Path("a.xyz").write_text(f"4\n\n{ATOMS}")
    options = "--basis", "sto-3g", "--basis-on", "Cl=lanl2dz", "--ecp", "lanl2dz"
    assert json.loads(command("run", "a.xyz", *options, "--json", "-")[1])["ecp_electrons"] == {"Cl": 10}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["3-21g"], "SELECTION=NAME"),
        (["4=3-21g"], "--basis-on: .*out of range"),
        (["1=3-21"], "unknown basis"),
        (["1=3-21g", "O=6-31g"], "no effect"),
    ],
)
def test_refusals(command, options, cause):
    status, _, error = command("run", "water.xyz", "--basis", "sto-3g", "--basis-on", *options)
    assert status == 2
    assert all(part in error for part in cause.split(".*"))
