import os

import pytest
from threadpoolctl import threadpool_limits

from spamm_tdscf.cli.command import main
from spamm_tdscf.runtime import threads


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
