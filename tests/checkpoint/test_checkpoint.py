"""Real processes are killed, or run out of disk, and the same command then finishes the job."""

import gzip
import json
import resource
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import dense
import h5py
import pytest
from pyscf import gto

from spamm_tdscf.calculation import Calculation
from spamm_tdscf.checkpoint import store as checkpoint

RUN = ["run", "water.xyz", "--basis", "3-21g"]
JOB = [*RUN, "--nstates", "2", "--checkpoint", "run.h5", "--json", "-"]

# The command, with a signal sent to its process as a given iteration is logged.
VICTIM = """
import logging, os, sys
from spamm_tdscf.cli.command import main
from spamm_tdscf.checkpoint import store as checkpoint

def strike(record):
    if (getattr(record, "phase", None), getattr(record, "iteration", None)) == {when}:
        os.kill(os.getpid(), {number})
    return True

checkpoint.WORK_PER_WRITE = 0
logging.getLogger("spamm_tdscf").addFilter(strike)
sys.exit(main(sys.argv[1:]))
"""


def finish(command, *arguments):
    """The energies, the number of SCF cycles that this run made, and its progress."""
    status, out, err = command(*arguments)
    assert status == 0, err
    return [state["energy"] for state in json.loads(out)["states"]], err.count("SCF cycle"), err


@pytest.mark.parametrize(
    ("number", "when", "status"),
    [
        (signal.SIGKILL, ("scf", 4), -signal.SIGKILL),
        (signal.SIGINT, ("response", 3), 130),
        (signal.SIGKILL, ("response", 1), -signal.SIGKILL),
    ],
)
def test_a_killed_run_resumes_to_the_same_answer(command, number, when, status):
    longer = ["--accuracy", "tight"] * (
        number == signal.SIGINT
    )  # so that iterations are left after the third
    expected, cycles, whole = finish(command, *RUN, *longer, "--nstates", "2", "--json", "-")
    code = VICTIM.format(when=when, number=int(number))
    victim = subprocess.run([sys.executable, "-c", code, *JOB, *longer], capture_output=True, text=True)
    assert (victim.returncode, victim.stdout) == (status, "")
    assert "Traceback" not in victim.stderr
    energies, resumed_cycles, resumed = finish(command, *JOB, *longer)
    assert energies == pytest.approx(expected, rel=1e-4)
    if when[0] == "scf":
        assert 0 < resumed_cycles < cycles
    elif when[1] == 1:
        assert "resuming the excited states" in resumed
        assert "the guess of" in whole and "the guess of" not in resumed
    else:
        assert "resuming the excited states" in resumed
        assert "response iteration 1," not in resumed and "response iteration 4," in resumed


def test_a_full_disk_costs_neither_the_run_nor_the_last_good_state(command, tmp_path):
    assert command(*JOB, "--max-scf-cycle", "3")[0] == 3
    good = (tmp_path / "run.h5").read_bytes()
    expected = finish(command, *RUN, "--nstates", "2", "--json", "-")[0]
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    code = (
        "import resource, sys; from spamm_tdscf.cli.command import main;"
        f"resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, {limits[1]})); sys.exit(main(sys.argv[1:]))"
    )
    cramped = subprocess.run(
        [sys.executable, "-B", "-c", code, *JOB, "--quiet"], capture_output=True, text=True
    )
    assert (cramped.returncode, cramped.stderr.count("\n")) == (0, 1)
    assert "keeps its last good state" in cramped.stderr
    assert (tmp_path / "run.h5").read_bytes() == good
    assert sorted(path.name for path in tmp_path.iterdir()) == ["run.h5", "water.xyz"]
    assert finish(command, *JOB)[0] == pytest.approx(expected, rel=1e-4)


def test_a_ground_state_serves_other_requests_but_their_roots_start_afresh(command):
    first, cycles, _ = finish(command, *JOB)
    again, no_cycles, progress = finish(command, *JOB, "--basis", "321G")
    assert (again, no_cycles) == (pytest.approx(first, rel=1e-4), 0)
    assert "resuming the excited states" in progress
    for options in (["--triplet"], ["--tda"], ["--nstates", "3"], ["--accuracy", "loose"]):
        energies, no_cycles, progress = finish(command, *JOB, *options)
        assert energies == pytest.approx(
            finish(command, *RUN, "--nstates", "2", "--json", "-", *options)[0], rel=1e-3
        )
        assert (no_cycles, "resuming the excited states" in progress) == (0, False)
    assert finish(command, *JOB)[1] == 0 < cycles


def test_a_tighter_accuracy_refines_the_stored_ground_state(command):
    finish(command, *JOB, "--accuracy", "loose")
    energies, cycles, _ = finish(command, *JOB, "--accuracy", "tight")
    expected, all_cycles, _ = finish(command, *RUN, "--nstates", "2", "--json", "-", "--accuracy", "tight")
    assert energies == pytest.approx(expected, rel=1e-6)
    assert 0 < cycles < all_cycles
    assert finish(command, *JOB, "--accuracy", "tight")[1] == 0


def test_a_checkpoint_of_another_calculation_is_refused_and_untouched(command, tmp_path):
    finish(command, *JOB)
    water, good = (tmp_path / "water.xyz").read_text(), (tmp_path / "run.h5").read_bytes()
    for geometry, options, cause in [
        (water.replace("0.117", "0.11701"), [], "another geometry;"),
        (water.replace("O ", "Be "), [], "another molecule (H2O, not BeH2)"),
        (water, ["--basis", "6-31g"], "another basis (3-21g, not 6-31g)"),
        (water, ["--cart"], "another basis"),
        (water, ["--charge", "2"], "another charge (0, not 2)"),
        (water, ["--xc", "pbe0"], "another functional (hf, not pbe0)"),
    ]:
        (tmp_path / "water.xyz").write_text(geometry)
        status, _, err = command(*JOB, *options)
        assert (status, cause in err) == (2, True), err
        assert (tmp_path / "run.h5").read_bytes() == good


def test_a_damaged_or_foreign_file_is_refused_and_untouched(command, tmp_path, monkeypatch):
    path = tmp_path / "run.h5"
    with monkeypatch.context() as future:
        future.setattr(checkpoint, "FORMAT", 99)
        finish(command, *JOB)
    newer = path.read_bytes()
    with h5py.File(path, "w") as other:
        other["data"] = [1, 2, 3]
    for content, cause in [
        (path.read_bytes(), "not a checkpoint"),
        (b"my notes", "not a checkpoint"),
        (newer[:-999], "damaged"),
        (newer[:9000] + b"?" + newer[9001:], "checksum is wrong"),
        (newer, "another format (99, not 3)"),
    ]:
        path.write_bytes(content)
        status, _, err = command(*JOB)
        assert (status, cause in err, path.read_bytes()) == (2, True, content), err


def test_slow_writes_are_spaced_out(tmp_path, monkeypatch):
    """On a make-believe clock, by which a write lasts as long as an iteration."""
    clock = SimpleNamespace(now=0, writes=0)

    def write(*_):
        clock.now, clock.writes = clock.now + 1, clock.writes + 1

    monkeypatch.setattr(checkpoint, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(checkpoint, "write_archive", write)
    saver = checkpoint.Checkpoint(tmp_path / "a.h5", gto.M(atom="He", verbose=0), Calculation(basis="sto-3g"))
    for _ in range(200):
        clock.now += 1
        saver.after_scf_step(SimpleNamespace(snapshot=lambda: {"identity": "helium"}))
    assert 5 < clock.writes < 20


@pytest.mark.parametrize("number", range(1, checkpoint.FORMAT + 1))
def test_a_stored_checkpoint_of_each_format_opens(command, tmp_path, monkeypatch, number):
    data = Path(__file__).parents[1] / "data"
    (tmp_path / "old.h5").write_bytes(gzip.decompress((data / f"format{number}.h5.gz").read_bytes()))
    monkeypatch.setattr(checkpoint, "__version__", "99.0")
    job = ["run", str(data / "hf.xyz"), "--basis", "3-21g", "--checkpoint", "old.h5", "--json", "-"]
    exact = dense.roots(dense.ground(gto.M(atom=str(data / "hf.xyz"), basis="3-21g", verbose=0)), 3).e
    energies, _, progress = finish(command, *job, "--nstates", "2")
    assert "reusing the finished ground state" in progress and "resuming the excited states" in progress
    assert ("response iteration" in progress) == (number < 3)  # older roots are only a start, and get tested
    assert energies == pytest.approx(exact[:2], rel=1e-4)
    energies, _, progress = finish(command, *job, "--nstates", "3")
    assert "reusing the finished ground state" in progress and energies == pytest.approx(exact, rel=1e-4)
