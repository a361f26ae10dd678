"""Real ranks under mpiexec, on this machine."""

import json
import os
import signal
import subprocess
import sys
from itertools import pairwise

import numpy as np
import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as some
from launcher import COMMAND, MPIEXEC, finish, launch, reports, start
from pyscf import gto, scf, tdscf

import spamm_tdscf as st
from spamm_tdscf.cli.launch import detect
from spamm_tdscf.runtime import ledger
from spamm_tdscf.runtime.ranks import balanced

RUN = ["run", "water.xyz", "--basis", "3-21g"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "water.xyz").write_text("3\nwater\nO 0 0 0.117\nH 0 0.757 -0.469\nH 0 -0.757 -0.469\n")


def water_root():
    mf = scf.RHF(gto.M(atom="water.xyz", basis="3-21g", verbose=0)).run(conv_tol=1e-11)
    return tdscf.TDHF(mf).run(nstates=3).e[0]


@pytest.mark.parametrize(
    ("ranks", "xc", "kinds"), [(2, "hf", ["quartets"]), (3, "pbe0", ["quartets", "grid_products"])]
)
def test_ranks_share_the_work_and_match_one_process_and_each_other(ranks, xc, kinds):
    each = reports(
        ranks,
        f"""
mf = st.RKS(st.structures.ppv(3, "sto-3g"), {xc!r}, grid_level=1, comm=world)
with ledger.recording() as record:
    td = st.TDDFT(mf, callback=lambda step: world.rank or step.snapshot()).run()
strength = td.oscillator_strength()[0] if world.rank == 0 else None
matrices = [m for m in td.snapshot().values() if isinstance(m, st.SpammMatrix)]
bits = digest(mf.state.fock, mf.state.density, *matrices)
report(same=[mf.e_tot, td.e[0], bits], strength=strength, work=record.work)
""",
    )
    mf = st.RKS(st.structures.ppv(3, "sto-3g"), xc, grid_level=1)
    with ledger.recording() as serial:
        td = st.TDDFT(mf).run()
    assert [rank["same"] for rank in each] == [each[0]["same"]] * ranks
    assert each[0]["same"][0] == pytest.approx(mf.e_tot, abs=1e-5)
    assert each[0]["same"][1] == pytest.approx(td.e[0], rel=1e-4)
    assert each[0]["strength"] == pytest.approx(td.oscillator_strength()[0], rel=1e-2)
    for kind in kinds:
        assert max(rank["work"][kind] for rank in each) < 1.3 * serial.work[kind] / ranks, kind
    assert max(rank["work"]["coulomb_near"] for rank in each) < 0.6 * serial.work["coulomb_near"]  # 4 tasks
    assert max(rank["work"]["leaf_products"] for rank in each) < 0.9 * serial.work["leaf_products"]
    assert all(rank["work"]["bytes_sent"] for rank in each) and "bytes_sent" not in serial.work


def test_ranks_match_one_process_with_charges_solvent_a_region_and_a_spectrum():
    job = """
mol = st.read_molecule("water.xyz", "3-21g")
mf = st.RHF(mol, point_charges=([0.4, -0.4], [(0, 0, 6), (0, 0, 8)]), solvent="water", comm=world)
td, curve = st.TDHF(mf, atoms=[0], frozen_core=True).run(), st.Polarizability(mf, [0.35], 0.01).run()
report(roots=[mf.e_tot, td.e[0]], absorption=np.trace(curve.alpha[0]).imag)
"""
    (alone,), both = reports(1, job), reports(2, job)
    assert both[0] == both[1]
    assert both[0]["roots"] == pytest.approx(alone["roots"], abs=2e-5)
    assert both[0]["absorption"] == pytest.approx(alone["absorption"], rel=1e-2)


def test_a_failure_on_one_rank_is_raised_on_all():
    each = reports(
        3,
        """
def fail_on_last(step):
    if world.rank == 2:
        raise ZeroDivisionError("only here")
def part_ways():
    with ranks.sharing(world):
        if world.rank:
            st.SpammMatrix.identity(99).T
water, raised = st.read_molecule("water.xyz", "sto-3g"), []
other = st.read_molecule("water.xyz", "3-21g" if world.rank else "sto-3g")
for job in st.RHF(water, comm=world, callback=fail_on_last).run, st.RHF(other, comm=world).run, part_ways:
    try:
        job()
    except Exception as error:
        raised.append(f"{type(error).__name__}: {error}")
report(raised=raised)
""",
    )
    for rank in each:
        alone, differing, parted = rank["raised"]
        assert alone == "ZeroDivisionError: only here"
        assert "InputError" in differing and "molecule" in differing
        assert "parted ways" in parted


def test_ranks_must_share_the_numbers_of_the_basis_and_the_core_potential():
    script = """
from pyscf import gto
def sodium_hydride(exponent, strength):
    basis = {"H": [[0, [exponent, 1.0]]], "Na": "lanl2dz"}
    ecp = {"Na": [10, [[-1, [[], [], [[1.0, strength]]]]]]}
    return gto.M(atom="H 0 0 0; Na 0 0 1.9", basis=basis, ecp=ecp)
raised, shift = [], 1e-6 * world.rank
for mol in sodium_hydride(0.3 + shift, 1.0), sodium_hydride(0.3, 1.0 + shift):
    try:
        st.RHF(mol, comm=world).run()
    except st.InputError as error:
        raised.append("differ in the molecule" in str(error))
report(raised=raised)
"""
    assert reports(2, script) == [{"raised": [True, True]}] * 2


def test_ranks_save_different_signatures_of_a_kernel_at_once(tmp_path, monkeypatch):
    monkeypatch.setenv("SPAMM_TDSCF_CACHE", str(tmp_path / "cache"))
    script = """
from spamm_tdscf.kernels.matrix.keys import sorting_order
with ranks.sharing(world):
    report(first=int(sorting_order(np.array([3, 2], np.int32 if world.rank else np.int64))[0]))
"""
    assert reports(2, script) == [{"first": 1}] * 2
    assert len(list(tmp_path.rglob("*sorting_order*.nbc"))) == 2
    assert reports(2, script) == [{"first": 1}] * 2  # now from the cache


def test_a_checkpoint_resumes_on_other_ranks_with_fewer_leaves_than_ranks(tmp_path):
    run = [*RUN, "--checkpoint", "a.h5"]
    status, _, err = launch(2, *run, "--max-scf-cycle", "2")
    assert (status, err.count("error:")) == (3, 1)
    status, _, err = launch(1, *run, "--max-cycle", "1")
    assert (status, err.count("resuming the ground state")) == (3, 1)
    status, out, err = launch(3, *run, "--json", "-", "--cube", "cubes", "--cube-spacing", "1")
    assert (status, err.count("resuming the excited states")) == (0, 1)
    result = json.loads(out)
    assert result["ranks"] == 3
    assert result["states"][0]["energy"] == pytest.approx(water_root(), rel=1e-4)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.h5", "cubes", "water.xyz"]
    assert len(list((tmp_path / "cubes").iterdir())) == 3


@pytest.mark.parametrize(
    ("options", "cause"),
    [(["--charge", "1"], "electrons"), (["--json", "absent/a.json"], "absent"), (["--colour"], "--colour")],
)
def test_bad_input_ends_all_ranks_with_one_line(options, cause):
    status, out, err = launch(2, *RUN, *options)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert cause in err


@pytest.mark.parametrize("sent", [signal.SIGKILL, signal.SIGINT])
def test_a_killed_rank_or_an_interrupt_ends_the_job(sent, command):
    command("build", "ppv", "4", "-o", "ppv.xyz")
    job = start([MPIEXEC, "-n", "2", *COMMAND, "run", "ppv.xyz", "--basis", "3-21g", "--json", "a.json"])
    assert any("SCF cycle" in line for line in job.stderr)
    ranks = [child for child in psutil.Process(job.pid).children(recursive=True) if "run" in child.cmdline()]
    (ranks[-1] if sent == signal.SIGKILL else job).send_signal(sent)
    status, _, err = finish(job)
    assert status != 0 and not os.path.exists("a.json")
    assert sent == signal.SIGKILL or "interrupted" in err
    left = psutil.wait_procs(ranks, 2)[1]
    assert len(ranks) == 2 and all(rank.status() == psutil.STATUS_ZOMBIE for rank in left)


def test_several_ranks_without_a_working_mpi4py_stop_with_one_line(tmp_path):
    status, out, err = finish(start([*COMMAND, *RUN], SLURM_STEP_NUM_TASKS="2"))
    assert (status, out) == (2, "") and "mpi4py sees 1" in err
    (tmp_path / "mpi4py.py").write_text("raise ImportError('not installed')")
    status, out, err = launch(2, *RUN)
    assert (status, out, err.count("\n")) == (2, "", 1) and "spamm-tdscf[mpi]" in err


def test_a_batch_script_is_no_launch_and_imports_nothing_of_mpi():
    script = f"import sys, spamm_tdscf.cli as cli; sys.exit(cli.main({RUN}) or 'mpi4py' in sys.modules)"
    status, _, err = finish(start([sys.executable, "-c", script], SLURM_NTASKS="4", SLURM_PROCID="0"))
    assert status == 0, err


@pytest.mark.parametrize(
    ("environment", "size"),
    [
        ({"OMPI_COMM_WORLD_SIZE": "4"}, 4),
        ({"SLURM_STEP_NUM_TASKS": "8", "SLURM_NTASKS": "16"}, 8),
        ({"PMI_SIZE": "1", "SLURM_STEP_NUM_TASKS": "8"}, 1),
        ({"SLURM_STEP_NUM_TASKS": "8", "SLURM_PTY_PORT": "1"}, 1),
        ({"SLURM_STEP_NUM_TASKS": "8", "SLURM_PTY_PORT": "1", "PMI_SIZE": "8"}, 1),
        ({"SLURM_STEP_NUM_TASKS": "8", "SLURM_PTY_PORT": "1", "PMI_SIZE": "3", "MPI_LOCALRANKID": "0"}, 3),
        ({"PMI_SIZE": "2", "SPAMM_TDSCF_MPI": "0"}, 1),
    ],
)
def test_launchers_are_recognised(environment, size):
    assert detect(environment).size == size


def test_a_second_srun_and_a_command_started_by_srun_pty_are_launches_but_its_shell_is_none():
    """Slurm 22.05 hands these variables on, and gives a terminal to the first task of `--pty` alone."""
    step = {"SLURM_STEP_NUM_TASKS": "8", "PMI_SIZE": "8", "SLURM_PTY_PORT": "1"}
    assert detect(step | {"SLURM_TASK_PID": str(os.getpid())}).size == 8
    ends = os.openpty()
    script = "import sys; {}; print(flush=True, file=sys.stderr); input()"
    for setup, size in (("pass", 8), (f"open({os.ttyname(ends[1])!r}, 'r+b', 0)", 1)):
        pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE}
        with subprocess.Popen(
            [sys.executable, "-c", script.format(setup)], start_new_session=True, **pipes
        ) as task:
            task.stderr.readline()
            found = detect(step | {"SLURM_TASK_PID": str(task.pid)}).size
            task.communicate(b"\n")
        assert found == size
    for end in ends:
        os.close(end)


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_launcher_that_does_not_tell_the_number_of_ranks(ranks):
    status, out, err = finish(start([MPIEXEC, "-pmi-port", "-n", str(ranks), *COMMAND, *RUN, "--json", "-"]))
    assert status == 0, err
    assert json.loads(out)["ranks"] == ranks


def test_comm_must_be_a_communicator():
    with pytest.raises(st.InputError, match="communicator"):
        st.RHF(st.read_molecule("water.xyz", "sto-3g"), comm=2)


@settings(derandomize=True, deadline=None)
@given(some.lists(some.integers(0, 1000), max_size=40), some.integers(1, 9))
def test_runs_cover_the_tasks_and_exceed_their_share_by_one_task_at_most(costs, parts):
    runs = [costs[a:b] for a, b in pairwise(balanced(np.array(costs, float), parts))]
    assert len(runs) == parts and [cost for run in runs for cost in run] == costs
    assert max(map(sum, runs)) <= sum(costs) / parts + max(costs, default=0)
