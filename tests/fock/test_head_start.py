"""The second process that compiles during a first run."""

import subprocess
import sys

import pytest

from spamm_tdscf.fock import head_start
from spamm_tdscf.runtime import budget


@pytest.fixture
def started(monkeypatch, tmp_path):
    """The helpers that have been started, for an empty cache and two threads."""
    helpers, start = [], subprocess.Popen
    monkeypatch.setattr(head_start, "cache_folder", lambda module: tmp_path / "cache" / "entry")
    monkeypatch.setattr(head_start, "thread_count", lambda: 2)
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: helpers.append(start(*a, **k)) or helpers[-1])
    return helpers


def test_the_helper_runs_to_its_end(started):
    with head_start.head_start(with_grid=True):
        assert started[0].wait() == 0


def test_the_helper_ends_with_a_job_that_fails(started):
    with pytest.raises(KeyboardInterrupt), head_start.head_start(False):
        raise KeyboardInterrupt
    assert started[0].returncode < 0


def test_a_helper_that_fails_is_reported(started, monkeypatch, caplog):
    monkeypatch.setattr(sys, "path", [])
    monkeypatch.setattr(head_start, "__name__", "no_such_module")
    with caplog.at_level("INFO", "spamm_tdscf"), head_start.head_start(False):
        started[0].wait()
    assert "No module named no_such_module" in caplog.text


@pytest.mark.parametrize("obstacle", ["limit", "memory", "one thread", "filled cache"])
def test_there_is_no_helper_without_need_or_room(started, obstacle, monkeypatch, tmp_path):
    if obstacle == "one thread":
        monkeypatch.setattr(head_start, "thread_count", lambda: 1)
    if obstacle == "filled cache":
        (tmp_path / "cache" / "entry").mkdir(parents=True)
    if obstacle == "memory":
        monkeypatch.setattr(head_start, "ROOM", 1e18)
    with budget.limited(100 if obstacle == "limit" else None), head_start.head_start(False):
        assert not started
