"""The command as a user runs it."""

import json
import os
import re
import subprocess
import sys

import numpy as np
import pytest
from ase.io.cube import read_cube_data
from pyscf import gto, scf, tdscf
from pyscf.data.nist import BOHR, HARTREE2EV

import spamm_tdscf as st

RUN = ["run", "water.xyz", "--basis", "3-21G"]


def reference(method, xc=None, singlet=True):
    mol = gto.M(atom="water.xyz", basis="3-21g", verbose=0)
    mf = (mol.RKS(xc=xc) if xc else scf.RHF(mol)).run(conv_tol=1e-11)
    return mf, method(mf).run(nstates=4, singlet=singlet, conv_tol=1e-6)


def test_json_on_standard_output_agrees_with_pyscf(command):
    status, out, err = command(*RUN, "--nstates", "3", "--json", "-")
    result, (mf, td) = json.loads(out), reference(tdscf.TDHF)
    states = {key: [state[key] for state in result["states"]] for key in result["states"][0]}
    assert (status, result["format"], result["version"]) == (0, 1, st.__version__)
    assert (result["n_atoms"], result["n_ao"], states["converged"]) == (3, 13, [True] * 3)
    assert result["e_tot"] == pytest.approx(mf.e_tot, abs=1e-5)
    assert states["energy"] == pytest.approx(td.e[:3], rel=1e-4)
    assert states["energy_ev"] == pytest.approx(td.e[:3] * HARTREE2EV, rel=1e-4)
    assert states["oscillator_strength"] == pytest.approx(td.oscillator_strength()[:3], abs=3e-3)
    assert states["wavelength_nm"] == pytest.approx(45.56335 / td.e[:3], rel=1e-4)
    assert np.abs(states["transition_dipole"]) == pytest.approx(abs(td.transition_dipole()[:3]), abs=5e-3)
    ours = st.TDHF(mf, nstates=3).run()  # whose sizes the response's tests hold to dense algebra
    assert states["exciton_size"] == pytest.approx([ours.exciton_size(n) for n in range(3)], rel=1e-2)
    assert {"total", "setup", "scf", "response", "exchange", "coulomb", "algebra"} <= result["timings"].keys()
    assert result["n_builds"] >= result["n_iterations"] > 0
    assert result["peak_memory_mb"] > 50
    assert "residual" in err


@pytest.mark.parametrize(
    ("options", "method", "xc"),
    [(["--tda", "--triplet"], tdscf.TDA, None), (["--xc", "PBE0"], tdscf.TDDFT, "pbe0")],
)
def test_the_table_agrees_with_pyscf(command, options, method, xc):
    status, out, err = command(*RUN, *options, "--quiet")
    energy = reference(method, xc, "--triplet" not in options)[1].e[0]
    row = [float(field) for field in out.splitlines()[-1].split()]
    assert (status, err) == (0, "")
    assert row[:4] == pytest.approx([1, energy, energy * HARTREE2EV, 45.56335 / energy], rel=5e-4)


def test_files_are_written_and_the_cubes_hold_one_electron_and_the_dipole(command, tmp_path):
    outputs = ["--json", "a.json", "--plot", "a.png", "--cube", "cubes", "--cube-spacing", "0.2"]
    status, out, _ = command(*RUN, "--tda", *outputs)
    assert status == 0
    assert f"{json.loads((tmp_path / 'a.json').read_text())['states'][0]['energy']:.6f}" in out
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.json", "a.png", "cubes", "water.xyz"]
    for kind in ("hole", "electron"):
        assert read_cube_data(f"cubes/state1_{kind}.cube")[0].sum() * 0.2**3 == pytest.approx(1, abs=0.02)
    density = read_cube_data("cubes/state1_transition.cube")[0] * 0.2**3
    dipole = np.tensordot(np.indices(density.shape) * 0.2, density, 3)
    assert abs(dipole) == pytest.approx(abs(reference(tdscf.TDA)[1].transition_dipole()[0]), abs=0.01)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["run", "absent.xyz", "--basis", "3-21g"], "absent.xyz: No such file"),
        (["run", "water.xyz"], "--basis"),
        ([*RUN, "--basis", "nonsense"], "unknown basis"),
        ([*RUN, "--xc", "nonsense"], "nonsense"),
        ([*RUN, "--charge", "-1"], "odd number of electrons"),
        ([*RUN, "--nstates", "41"], "more roots than exist.* 40 states"),
        ([*RUN, "--nstates", "2000000000", "--cube", "."], "more roots than exist"),
        ([*RUN, "--nstates", "0"], "--nstates must be a positive"),
        ([*RUN, "--tau-mtx", "-1e-5"], "--tau-mtx must be a positive"),
        ([*RUN, "--tau-2e", "0"], "--tau-2e must be a positive"),
        ([*RUN, "--tau-2e", "nan"], "--tau-2e must be a positive"),
        ([*RUN, "--threads", "0"], "threads"),
        ([*RUN, "--seed", "-1"], "--seed"),
        ([*RUN, "--solver", "magic"], "invalid choice"),
        ([*RUN, "--max-memory", "0.01"], "needs about .* GB of memory, but --max-memory is 0.01"),
        ([*RUN, "--json", "absent/a.json"], "there is no folder absent"),
        ([*RUN, "--json", "."], "it is a folder"),
        ([*RUN, "--json", "water.xyz/a.json"], "cannot write"),
        ([*RUN, "--json", "./water.xyz"], "would overwrite the input file"),
        ([*RUN, "--checkpoint", "water.xyz"], "would overwrite the input file"),
        ([*RUN, "--checkpoint", "-"], "regular file"),
        ([*RUN, "--json", "a", "--checkpoint", "a"], "would overwrite the output of --checkpoint"),
        ([*RUN, "--json", "a", "--cube", "a"], "would overwrite the output of --json"),
        ([*RUN, "--json", "state1_hole.cube", "--cube", "."], "would overwrite the output of --json"),
        ([*RUN, "--cube", "water.xyz"], "not a folder"),
        ([*RUN, "--plot", "a.doc"], "must end in"),
        (["build", "ppv", "0"], "at least 1"),
        (["build", "polyyne", "2000000000"], "limit"),
        (["build", "ppv", "2", "-o", "absent/a.xyz"], "there is no folder"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_no_trace(command, tmp_path, arguments, cause):
    status, out, err = command(*arguments)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert re.match(f"error: .*{cause}", err)
    assert [path.name for path in tmp_path.iterdir()] == ["water.xyz"]
    assert (tmp_path / "water.xyz").read_text().startswith("3\nwater")


def test_unconverged_roots_are_shown_flagged_and_explained(command, tmp_path):
    status, out, err = command(*RUN, "--solver", "quirqi", "--max-cycle", "2", "--json", "a.json")
    assert status == 3
    assert "NOT CONVERGED" in out
    assert re.search(r"error: .*residual \d.*--max-cycle", err)
    assert json.loads((tmp_path / "a.json").read_text())["states"][0]["converged"] is False


def test_an_unconverged_ground_state_stops_the_run(command):
    status, out, err = command(*RUN, "--max-scf-cycle", "2")
    assert (status, out) == (3, "")
    assert re.search(r"error: .*residuals \d.*--max-scf-cycle", err)


def test_an_unstable_ground_state_and_the_way_out(command, tmp_path):
    (tmp_path / "h2.xyz").write_text("2\n\nH 0 0 0\nH 0 0 2.5\n")
    stretched = ["run", "h2.xyz", "--basis", "6-31g", "--triplet", "--quiet"]
    status, out, err = command(*stretched)
    assert (status, out, err.count("\n")) == (4, "", 1)
    assert "TDA" in err
    status, out, err = command(*stretched, "--tda", "--plot", "a.svg", "--json", "-")
    result = json.loads(out)
    assert (status, result["states"][0]["wavelength_nm"]) == (0, None)
    assert result["states"][0]["energy"] == pytest.approx(-0.12939, abs=2e-5)  # dense diagonalisation
    assert err == f"warning: {result['warnings'][0]}\n"


def test_build_writes_what_the_reader_reads(command, tmp_path):
    assert command("build", "ppv", "3", "-o", "a.xyz") == (0, "", "")
    assert command("build", "ppv", "3") == (0, (tmp_path / "a.xyz").read_text(), "")
    expected = st.structures.ppv(3).atom_coords()
    assert st.read_molecule("a.xyz", "3-21g").atom_coords() == pytest.approx(expected, abs=1e-8 / BOHR)


def python(code, **environment):
    options = {"capture_output": True, "text": True, "env": {**os.environ, **environment}}
    return subprocess.run([sys.executable, "-c", code], check=True, **options).stdout.splitlines()[-1]


def test_the_command_starts_without_numpy():
    assert python("import sys, spamm_tdscf.cli; print('numpy' in sys.modules)") == "False"


def test_a_run_does_not_import_the_rest_of_pyscf(command):
    code = f"import sys, spamm_tdscf.cli as cli; assert cli.main({RUN}) == 0;"
    assert python(code + "print('pyscf.gto' in sys.modules, 'pyscf.cc' in sys.modules)") == "True False"


@pytest.mark.parametrize(("options", "omp"), [(["--threads", "1"], "2"), ([], "1")])
def test_one_setting_bounds_every_pool_of_threads(command, options, omp):
    code = (
        "from spamm_tdscf import cli; from spamm_tdscf.runtime import threads; import threadpoolctl;"
        f"assert cli.main({[*RUN, *options]}) == 0;"
        "print({threads.thread_count()} | {p['num_threads'] for p in threadpoolctl.threadpool_info()})"
    )
    assert python(code, OMP_NUM_THREADS=omp, OPENBLAS_NUM_THREADS="2") == "{1}"


def test_every_public_name_exists():
    assert all(getattr(st, name) is not None for name in st.__all__)
    assert not hasattr(st, "TDHFF")
