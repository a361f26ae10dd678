"""Runs the command, or a script, on real ranks under mpiexec."""

import json
import os
import shutil
import subprocess
import sys

MPIEXEC = shutil.which("mpiexec", path=os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]]))
COMMAND = [sys.executable, "-m", "spamm_tdscf"]
PATIENCE = 400  # seconds, enough to compile every kernel; after it mpiexec ends its ranks
ENVIRONMENT = {"OMP_NUM_THREADS": "1", "MPIEXEC_TIMEOUT": str(PATIENCE)}

PRELUDE = """
import hashlib, json, sys
import numpy as np
from mpi4py import MPI
import spamm_tdscf as st
from spamm_tdscf.runtime import ledger
from spamm_tdscf.runtime import ranks
world = MPI.COMM_WORLD
def report(**facts):
    if everyones := world.gather(facts):
        print(json.dumps(everyones))
def digest(*matrices):
    return hashlib.sha256(b"".join(m.to_dense().tobytes() for m in matrices)).hexdigest()
"""


def start(command, **variables):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL}
    return subprocess.Popen(command, env=os.environ | ENVIRONMENT | variables, text=True, **pipes)


def finish(job):
    out, err = job.communicate(timeout=PATIENCE + 20)
    assert "timed out" not in (out + err).lower()
    return job.returncode, out, err


def launch(ranks, *arguments):
    return finish(start([MPIEXEC, "-n", str(ranks), *COMMAND, *arguments]))


def reports(ranks, script):
    """What the script prints as JSON: with `report`, a dictionary from each rank."""
    status, out, err = finish(start([MPIEXEC, "-n", str(ranks), sys.executable, "-c", PRELUDE + script]))
    assert status == 0, err
    return json.loads(out)
