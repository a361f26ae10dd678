"""Checkpoints that were written when names meant PySCF's sets, and when LC-BLYP needed no omega."""

import json

import dense
import pytest
from pyscf import gto

from spamm_tdscf.fock.xc import names
from spamm_tdscf.molecule import mixed_basis


def job(tmp_path, atoms, *options):
    (tmp_path / "mol.xyz").write_text(f"2\n\n{atoms.replace('; ', chr(10))}\n")
    return ["run", "mol.xyz", "--checkpoint", "old.h5", "--json", "-", *options]


def test_a_checkpoint_in_pyscfs_older_set_opens_and_says_so(command, tmp_path, monkeypatch):
    run = job(tmp_path, atoms := "Ca 0 0 0; He 0 0 3", "--basis", "6-31g")
    with monkeypatch.context() as past:
        past.setattr(mixed_basis, "basis_and_ecp", lambda basis, *_: {"basis": basis})
        assert command(*run)[0] == 0
    older = gto.M(atom=atoms, basis="6-31g", verbose=0)
    for options in ([], ["--tda"], []):  # writing to it again must not lose its set
        status, out, err = command(*run, *options)
        assert (status, "SCF cycle" in err) == (0, False)
        assert any("older version of 6-31g for Ca," in warning for warning in json.loads(out)["warnings"])
    assert json.loads(out)["states"][0]["energy"] == pytest.approx(
        dense.roots(dense.ground(older), 1).e[0], 1e-4
    )
    assert "another basis" in command(*run, "--basis", "3-21g")[2]

    (tmp_path / "old.h5").unlink()
    for _ in range(2):
        _, out, err = command(*run)
        assert json.loads(out)["n_ao"] == older.nao + 10 and "older" not in err


def test_an_ecp_that_was_asked_for_is_the_one_that_now_comes_unasked(command, tmp_path, monkeypatch):
    run = job(tmp_path, "Na 0 0 0; H 0 0 1.9", "--basis", "LANL2DZ")
    with monkeypatch.context() as past:
        past.setattr(mixed_basis, "basis_and_ecp", lambda *_: {"basis": "lanl2dz", "ecp": {"Na": "lanl2dz"}})
        assert command(*run, "--ecp", "lanl2dz")[0] == 0
    status, _, err = command(*run)
    assert (status, "SCF cycle" in err, "warning" in err, "10 of Na" in err) == (0, False, False, True)
    assert "written for another ECP" in command(*run, "--ecp", "stuttgart")[2]


def test_stating_the_omega_that_was_implied_resumes(command, tmp_path, monkeypatch):
    run = job(tmp_path, "H 0 0 0; H 0 0 0.74", "--basis", "6-31g", "--xc", "LC-BLYP")
    with monkeypatch.context() as past:
        past.setattr(names, "OPEN_OMEGA", {})
        assert command(*run)[0] == 0
    assert "another functional" in command(*run, "--omega", "0.47")[2]
    status, _, err = command(*run, "--omega", "0.33")
    assert (status, "reusing the finished ground state" in err) == (0, True)
