import math

import pytest

from spamm_tdscf.runtime import memory


@pytest.mark.parametrize(
    ("line", "folder", "name"),
    [("0::/job/step", "", "memory.max"), ("4:memory:/job/step", "memory", "memory.limit_in_bytes")],
)
def test_a_schedulers_limit_counts_even_on_an_outer_group(tmp_path, line, folder, name):
    (tmp_path / "cgroup").write_text(f"7:cpu:/other\n{line}\n")
    assert memory._group_limit(tmp_path / "cgroup", tmp_path) == math.inf
    (tmp_path / folder / "job/step").mkdir(parents=True)
    (tmp_path / folder / "job/step" / name).write_text("max\n")
    (tmp_path / folder / "job" / name).write_text("5000\n")
    assert memory._group_limit(tmp_path / "cgroup", tmp_path) == 5000
