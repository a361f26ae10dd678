import os
import random
import time
from collections import defaultdict
from itertools import count

import pytest
from threadpoolctl import threadpool_limits

from spamm_tdscf.cli.command import main
from spamm_tdscf.runtime import threads

FIRST_START = pytest.StashKey[float]()


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs in a folder that holds water.xyz, and gives the exit status, standard output and error."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(threads, "_limit", threads._limit)
    monkeypatch.setattr(os, "environ", os.environ.copy())
    (tmp_path / "water.xyz").write_text("3\nwater\nO 0 0 0.117\nH 0 0.757 -0.469\nH 0 -0.757 -0.469\n")

    def command(*arguments):
        try:
            status = main(arguments)
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    with threadpool_limits():
        yield command


def pytest_addoption(parser):
    parser.addoption("--draw", metavar="SEED", help="run the tests in an order drawn from this seed")
    parser.addoption("--draw-seconds", type=float, help="start no test after this time")


@pytest.hookimpl(trylast=True)  # after -m and -k have chosen
def pytest_collection_modifyitems(config, items):
    """The functions take turns, so that one with hundreds of cases does not crowd out the others."""
    if (seed := config.getoption("--draw")) is not None:
        random.Random(seed).shuffle(items)
        turns = defaultdict(count)
        items.sort(key=lambda item: next(turns[item.nodeid.partition("[")[0]]))


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    if (seconds := item.config.getoption("--draw-seconds")) is not None:
        now = time.monotonic()
        if now - item.config.stash.setdefault(FIRST_START, now) > max(seconds, 0):
            pytest.skip("the draw's time is spent")
