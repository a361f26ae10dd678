"""Atomic files, the HDF5 archive, cubes, plots and the progress display."""

import errno
import logging
import os
import sys
import warnings

import h5py
import numpy as np
import pytest
from ase.io.cube import read_cube
from matplotlib.image import imread
from pyscf import gto
from pyscf.data.nist import BOHR
from scipy import sparse

import spamm_tdscf as st
from spamm_tdscf.checkpoint.archive import Archive, read_attributes, read_snapshot, write_archive
from spamm_tdscf.cli.console import Console
from spamm_tdscf.output import cube
from spamm_tdscf.output.plot import write_plot
from spamm_tdscf.output.report import State
from spamm_tdscf.runtime import ledger
from spamm_tdscf.runtime.files import atomic_file, check_outputs


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "result"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_file(path) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_writing_keeps_links_and_permissions(tmp_path):
    path, link = tmp_path / "result", tmp_path / "link"
    path.touch(mode=0o600)
    link.symlink_to(path)
    with atomic_file(link) as file:
        file.write(b"new")
    assert (link.is_symlink(), path.read_text(), path.stat().st_mode & 0o777) == (True, "new", 0o600)


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    check_outputs([("--json", pipe)])
    with atomic_file(pipe) as file:
        file.write(b"through")
    assert (os.read(reader, 99), pipe.is_fifo()) == (b"through", True)
    os.close(reader)


def test_other_names_of_the_input_are_refused(tmp_path):
    source = tmp_path / "in.xyz"
    source.touch()
    (tmp_path / "soft").symlink_to(source)
    (tmp_path / "hard").hardlink_to(source)
    for name in ("soft", "hard", f"../{tmp_path.name}/in.xyz"):
        with pytest.raises(st.InputError, match="would overwrite the input file"):
            check_outputs([("--json", tmp_path / name)], source)


def test_only_partial_files_that_have_long_stopped_growing_are_removed(tmp_path):
    """No process here has the number of the live one, which another machine is writing."""
    dead, alive = (tmp_path / f".run.h5.{name}.partial" for name in (os.getppid(), 99_999_999))
    for path, age in (dead, 86_400), (alive, 60):
        path.touch()
        os.utime(path, (path.stat().st_mtime - age,) * 2)
    check_outputs([("--checkpoint", tmp_path / "run.h5")])
    assert list(tmp_path.iterdir()) == [alive]


def test_two_writers_with_one_process_number_do_not_meet(tmp_path):
    with atomic_file(path := tmp_path / "result") as slow:
        slow.write(b"slow")
        check_outputs([("--json", path)])
        with atomic_file(path) as quick:
            quick.write(b"quick")
    assert (path.read_text(), list(tmp_path.iterdir())) == ("slow", [path])


@pytest.fixture
def archive(tmp_path):
    dense = np.random.default_rng(0).normal(size=(70, 45))
    snapshot = {
        "root/0": st.SpammMatrix.from_dense(dense),
        "single": st.SpammMatrix.from_dense(dense.astype(np.float32)),
        "empty": st.SpammMatrix.zeros((5, 5)),
        "flags": np.array([True, False]),
        "none": np.zeros((0, 3)),
        **{"energy": -1.5, "cycle": 3, "done": True, "name": "å"},
    }
    write_archive(tmp_path / "run.h5", Archive({"format": "1", "finished": False}, {"ground": snapshot}))
    return tmp_path / "run.h5", snapshot


def test_an_archive_gives_back_values_and_types(archive):
    path, snapshot = archive
    assert read_attributes(path) == {"format": "1", "finished": False}
    assert read_snapshot(path, "response") is None
    loaded = read_snapshot(path, "ground")
    assert {key: type(value) for key, value in loaded.items()} == {k: type(v) for k, v in snapshot.items()}
    for key, value in snapshot.items():
        pair = [v.to_dense() if isinstance(v, st.SpammMatrix) else v for v in (value, loaded[key])]
        np.testing.assert_array_equal(*pair, strict=True)
    with h5py.File(path) as plain:
        assert plain["ground/energy"][()] == -1.5


def test_any_flipped_bit_or_lost_end_is_noticed(archive):
    path, _ = archive
    good = path.read_bytes()
    for place in np.linspace(0, len(good) - 1, 40).astype(int):
        for bad in (good[:place] + bytes([good[place] ^ 1]) + good[place + 1 :], good[:place]):
            path.write_bytes(bad)
            with pytest.raises(st.InputError, match="damaged"):
                read_attributes(path)


@pytest.mark.parametrize("room", [0, 3000, 50_000])
def test_a_full_disk_keeps_the_last_archive(archive, monkeypatch, room):
    path, snapshot = archive
    good, write = path.read_bytes(), os.pwrite

    def filling(descriptor, data, offset):
        if offset >= room:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return write(descriptor, data[: room - offset], offset)

    monkeypatch.setattr(os, "pwrite", filling)
    with pytest.raises(st.InputError, match="No space left"):
        write_archive(path, Archive({}, {"other": snapshot}))
    assert path.read_bytes() == good
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("cart", [False, True])
def test_a_cube_holds_the_density_that_pyscf_evaluates(tmp_path, monkeypatch, cart):
    atoms = "I 0 0 0; H 0.3 0.5 1.5; Ne 9 -2 1"
    mol = gto.M(atom=atoms, basis="def2-svp", ecp={"I": "def2-svp"}, cart=cart, verbose=0)
    matrix = np.random.default_rng(1).normal(size=(mol.nao, mol.nao))
    monkeypatch.setattr(cube, "SLAB_POINTS", 2000)
    cube.write_cubes(mol, cube.Grid.around(mol, 0.7), {tmp_path / "a.cube": sparse.csr_array(matrix)})
    with (tmp_path / "a.cube").open() as file:
        found = read_cube(file)
    points = found["origin"] + np.indices(found["data"].shape).reshape(3, -1).T @ found["spacing"]
    chi = mol.eval_gto("GTOval", points / BOHR)
    assert found["data"].ravel() == pytest.approx(((chi @ matrix) * chi).sum(axis=1), rel=1e-4, abs=1e-5)
    assert list(found["atoms"].numbers) == [53, 1, 10]
    assert found["atoms"].positions == pytest.approx(mol.atom_coords("angstrom"), abs=1e-5)


def test_the_work_for_a_cube_is_linear_in_length(tmp_path):
    def work(carbons):
        mol = st.structures.polyyne(carbons, basis="sto-3g")
        with ledger.recording() as record:
            cube.write_cubes(
                mol, cube.Grid.around(mol, 1.0), {tmp_path / "a.cube": sparse.eye_array(mol.nao)}
            )
        return record.work["cube_values"]

    assert 0 < work(120) < 2.2 * work(60)


def test_a_huge_box_gets_a_wider_spacing():
    mol = gto.M(atom="He 0 0 0; He 300 300 300", verbose=0)
    with pytest.warns(st.InputWarning, match="spacing"):
        assert cube.Grid.around(mol, 0.3).counts.prod() <= cube.MOST_POINTS


@pytest.mark.parametrize("rings", [2, 12])
def test_a_plot_shows_the_hole_and_the_electron_where_they_are(tmp_path, rings):
    mol = st.structures.ppv(rings, basis="sto-3g")
    x = mol.atom_coords()[:, 0]
    hole, electron = (share / share.sum() for share in (x < x.min() + 6, x > x.max() - 6))
    state = State(0.15, 4.08, 303.8, 1.2, [1, 0, 0], 9.0, True, 1e-4, 1e-6, 0.0, 0.0, [1.0])
    write_plot(tmp_path / "a.png", mol, "title", [state], lambda _: (hole, electron))
    red, _, blue = np.moveaxis(imread(tmp_path / "a.png")[..., :3], -1, 0)
    holes, electrons = np.argwhere(blue - red > 0.4), np.argwhere(red - blue > 0.4)
    top = np.percentile(holes[:, 0], 20), np.percentile(electrons[:, 0], 20)
    columns = [np.median(found[found[:, 0] <= edge, 1]) for found, edge in zip((holes, electrons), top)]
    assert columns[0] < red.shape[1] / 3 < 2 * red.shape[1] / 3 < columns[1]


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_overwrites_its_line_only_on_a_terminal(capsys, monkeypatch, terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    log = logging.getLogger("spamm_tdscf")
    with Console().listening():
        for n in (1, 2, 3):
            log.info("scf %d", n, extra={"phase": "scf", "iteration": n, "residual": 0.1})
        warnings.simplefilter("always")
        for _ in range(2):
            warnings.warn("two\nlines", st.InputWarning, stacklevel=1)
    out, err = capsys.readouterr()
    assert (out, err.count("\r"), err.count("\n")) == (("", 3, 2) if terminal else ("", 0, 4))
    assert err.endswith("\nwarning: two lines\n")
    assert not log.handlers
