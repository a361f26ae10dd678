"""The estimate against real peaks, and the limit during a run."""

import json
import os
import shutil
import subprocess
import sys
from types import SimpleNamespace

import h5py
import numpy as np
import psutil
import pytest
from ase import Atoms

import spamm_tdscf as st
from spamm_tdscf.response import subspace
from spamm_tdscf.runtime import budget

MPIEXEC = shutil.which("mpiexec", path=os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]]))
COMMAND = [sys.executable, "-m", "spamm_tdscf"]
RUN = ["run", "mol.xyz", "--basis", "3-21g", "--threads", "1", "--json", "-"]
WATER = ["run", "water.xyz", "--basis", "6-31g*", "--nstates", "3", "--json", "-"]

# The command, in a process that calls `event` after each cycle of the ground state.
DISTURBED = """
import logging, os, resource, sys, time
import numpy as np, psutil
from spamm_tdscf.cli.command import main
from spamm_tdscf.scf import RHF
ballast, last_rank = [], int(os.environ.get("PMI_RANK", 0)) == int(os.environ.get("PMI_SIZE", 1)) - 1
def fill(gigabytes):
    ballast.append(np.ones(max(int(gigabytes * 1e9) - psutil.Process().memory_info().rss, 0), np.uint8))
    time.sleep(1.1)  # until the next look at the system
{}
report = st.RHF._report
def reported(self, hamiltonian, now):
    report(self, hamiltonian, now)
    event(now.iteration)
st.RHF._report = reported
import spamm_tdscf.checkpoint.store as store
store.WORK_PER_WRITE = 1e9  # only the first cycle is saved as a matter of course
sys.exit(main())
"""


def write(mol):
    Atoms(mol.elements, mol.atom_coords("angstrom")).write("mol.xyz", format="xyz")


def waters(count):
    """On a grid, each turned at random."""
    rng, cluster = np.random.default_rng(0), Atoms()
    for place in sorted(np.ndindex(4, 4, 4), key=lambda cell: np.linalg.norm(np.add(cell, -1.2)))[:count]:
        water = Atoms("OH2", [(0, 0, 0), (0, 0.757, 0.586), (0, -0.757, 0.586)])
        water.euler_rotate(*rng.uniform(0, 360, 3))
        water.translate(3.3 * np.array(place))
        cluster += water
    return st.read_molecule(cluster, "3-21g")


def launch(*options, event=None, ranks=1):
    program = [sys.executable, "-c", DISTURBED.format(event)] if event else COMMAND
    launcher = [MPIEXEC, "-n", str(ranks)] if ranks > 1 else []
    done = subprocess.run(
        [*launcher, *program, *RUN, *options], capture_output=True, text=True, timeout=900, check=False
    )
    return done.returncode, json.loads(done.stdout) if done.returncode == 0 else None, done.stderr


def energies(result):
    return [state["energy"] for state in result["states"]]


@pytest.fixture
def compiled(command):
    """Compiling kernels takes memory of its own, so a small job with the same shells goes first."""
    with open("both.xyz", "w") as file:
        file.write("6\n\nC 0 0 0\nO 0 0 1.2\nH 0 .94 -.58\nH 0 -.94 -.58\nH 5 0 0\nH 5 0 .74\n")
    assert command("run", "both.xyz", "--basis", "3-21g")[0] == 0


def test_an_ample_limit_changes_no_bit(command):
    status, out, err = command(*WATER, "--max-memory", "1000")
    plain = st.TDHF(st.RHF(st.read_molecule("water.xyz", "6-31g*")), nstates=3).run()
    assert (status, energies(json.loads(out))) == (0, plain.e.tolist())
    assert "memory is short" not in err


def test_short_memory_takes_single_builds_and_a_smaller_subspace_to_the_same_roots(command, monkeypatch):
    from spamm_tdscf.response.operator import Liouvillian

    blocks, spaces, build, extend = [], [], Liouvillian.build, subspace.Subspace.extend
    monkeypatch.setattr(Liouvillian, "build", lambda self, vs: blocks.append(len(vs)) or build(self, vs))

    def extended(space, duals, images):
        extend(space, duals, images)
        spaces.append(len(space) * (len(space.metric) == 2))  # the model's have one channel

    monkeypatch.setattr(subspace.Subspace, "extend", extended)
    ample, most = json.loads(command(*WATER, "--accuracy", "tight")[1]), (max(blocks), max(spaces))
    del blocks[:], spaces[:]
    monkeypatch.setattr(budget, "require", lambda size=0: None)
    monkeypatch.setattr(budget._Budget, "has", lambda self, size: False)
    status, out, err = command(*WATER, "--accuracy", "tight")
    assert (status, err.count("memory is short")) == (0, 2)
    assert max(blocks) == 1 < most[0]
    assert max(spaces) < most[1]
    assert energies(json.loads(out)) == pytest.approx(energies(ample), rel=1e-6)


def test_the_machine_running_out_stops_the_job_with_its_last_cycle_saved(command, monkeypatch):
    from spamm_tdscf.checkpoint import store

    machine, report = SimpleNamespace(available=1e12), st.RHF._report

    def reported(self, hamiltonian, now):
        report(self, hamiltonian, now)
        held = psutil.Process().memory_info().rss
        machine.available = {2: 0.1 * held + 2e7, 4: 0}.get(now.iteration, machine.available)

    whole = json.loads(command(*WATER)[1])
    with monkeypatch.context() as patch:
        patch.setattr(psutil, "virtual_memory", lambda: machine)
        patch.setattr(budget, "PAUSES", (-1, -1))
        patch.setattr(store, "WORK_PER_WRITE", 1e9)
        patch.setattr(st.RHF, "_report", reported)
        status, out, err = command(*WATER, "--checkpoint", "a.h5")
    assert (status, out) == (2, "")
    assert "the machine has no more available. With more memory the same command resumes from a.h5" in err
    with h5py.File("a.h5") as file:
        assert file["ground/iteration"][()] == 4
        assert file["ground/diis_fock_0|bytes"].dtype == np.uint8
    status, out, err = command(*WATER, "--checkpoint", "a.h5")
    assert (status, "SCF cycle 4" in err, "SCF cycle 5" in err) == (0, False, True)
    assert energies(json.loads(out)) == pytest.approx(energies(whole), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [lambda: st.structures.ppv(8), lambda: st.structures.nanotube(10), lambda: waters(16)],
    ids=["chain", "tube", "cluster"],
)
def test_the_estimate_is_a_little_above_the_real_peak(compiled, make):
    write(make())
    status, result, _ = launch()
    assert status == 0
    assert 1 <= result["estimated_memory_mb"] / result["peak_memory_mb"] <= 1.4


@pytest.mark.slow
def test_a_job_stays_within_a_limit_below_its_usual_peak(compiled):
    write(st.structures.nanotube(10))
    _, ample, _ = launch("--nstates", "6")
    limit = 0.9 * ample["peak_memory_mb"]
    status, result, err = launch("--nstates", "6", "--max-memory", str(limit / 1e3))
    assert (status, "memory is short" in err) == (0, True), err
    assert result["peak_memory_mb"] <= limit
    assert energies(result) == pytest.approx(energies(ample), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_job_that_outgrows_its_limit_saves_and_stops(compiled, ranks):
    write(st.structures.ppv(2))
    event = "def event(cycle): fill(0.7) if cycle == 2 else cycle == 4 and last_rank and fill(0.79)"
    status, _, err = launch("--max-memory", "0.8", "--checkpoint", "a.h5", event=event, ranks=ranks)
    assert (status, err.count("ran out of memory"), "--max-memory is 0.8 GB" in err) == (2, 1, True), err
    with h5py.File("a.h5") as file:
        assert file["ground/iteration"][()] == 4


@pytest.mark.slow
def test_a_job_stops_before_its_address_space_ends(compiled):
    write(st.structures.ppv(2))
    event = """
def event(cycle):
    if cycle == 2:
        resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**7,) * 2)
        time.sleep(1.1)
"""
    status, _, err = launch(event=event)
    assert (status, "(ulimit -v). With --checkpoint" in err) == (2, True), err


@pytest.mark.slow
def test_all_ranks_save_memory_when_one_is_short_of_it(compiled):
    write(st.structures.ppv(2))
    _, ample, _ = launch("--nstates", "6")
    event = """
from spamm_tdscf.runtime import budget
def event(cycle):
    if last_rank:
        budget.require, budget._Budget.has = lambda size=0: None, lambda self, size: False
"""
    status, result, err = launch("--nstates", "6", event=event, ranks=2)
    assert (status, "memory is short" in err) == (0, True), err
    assert energies(result) == pytest.approx(energies(ample), rel=1e-4)
