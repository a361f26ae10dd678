import math
import resource
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

import spamm_tdscf as st
from spamm_tdscf.runtime import budget, memory, threads


@pytest.mark.parametrize(
    ("line", "folder", "name", "unlimited", "statistics"),
    [
        ("0::/job/step", "", "memory.max", "max", "anon 900\nfile 3000\nshmem 100\nanon_thp 7\n"),
        ("0::/job/step", "", "memory.high", "max", "anon 1000\nfile 3000\n"),
        (
            "4:memory:/job/step",
            "memory",
            "memory.limit_in_bytes",
            "9223372036854771712",
            "rss 5\nshmem 5\ntotal_cache 3000\ntotal_rss 900\ntotal_shmem 100\n",
        ),
    ],
)
def test_a_schedulers_limit_counts_even_on_an_outer_group(
    tmp_path, monkeypatch, line, folder, name, unlimited, statistics
):
    groups = memory._groups.__wrapped__
    monkeypatch.setattr(memory, "_groups", lambda: groups(tmp_path / "cgroup", tmp_path))
    (tmp_path / "cgroup").write_text(f"7:cpu:/other\n{line}\n")
    (tmp_path / folder / "job/step").mkdir(parents=True)
    (tmp_path / folder / "job/step" / name).write_text(f"{unlimited}\n")
    assert memory._groups() == []
    (tmp_path / folder / "job" / name).write_text("5000\n")
    (tmp_path / folder / "job/memory.stat").write_text(statistics)
    assert (memory.room().size, memory.room(sharers=4).size) == (4000, 1000)
    assert "control group" in memory.room().bound


def test_a_limit_on_the_address_space_counts(monkeypatch):
    limit = psutil.Process().memory_info().vms + 10**8
    monkeypatch.setattr(memory.heap, "freed", lambda: 0)
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (limit, limit))
    assert memory.room().size == pytest.approx(1e8, rel=0.2)
    assert "ulimit -v" in memory.room().bound


@pytest.fixture
def machine(monkeypatch):
    """One whose available memory the test sets."""
    machine = SimpleNamespace(available=math.inf, free=0)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: machine)
    monkeypatch.setattr(psutil, "swap_memory", lambda: machine)
    monkeypatch.setattr(budget, "PAUSES", (-1, -1))
    return machine


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("run", [threads.for_each, threads.in_order])
def test_tasks_stop_when_others_take_the_machines_memory(machine, run, count):
    def take(task):
        machine.available = 1e6

    with threads.using_threads(count):
        assert len(list(run(take, range(50)))) == 50
        machine.available = math.inf
        with budget.limited(None), pytest.raises(MemoryError, match="the machine has no more"):
            list(run(take, range(50)))


def test_only_a_job_with_a_limit_of_its_own_may_swap(machine):
    machine.available, machine.free = 1e6, 1e12
    with budget.limited(1000):
        assert not budget.is_short_of(1e8, "")
    with budget.limited(None):
        assert budget.is_short_of(1e8, "")


def test_a_matrix_that_would_pass_the_limit_is_not_made():
    column = st.SpammMatrix.from_dense(np.ones((8000, 1)))  # its outer product takes 512 MB
    assert (column.T @ column).to_dense() == 8000
    with budget.limited(1.1 * memory.resident() / 1e9 + 0.1):
        assert (column.T @ column).to_dense() == 8000
        with pytest.raises(budget.MemoryLimitError, match="--max-memory"):
            column @ column.T
