"""The cache of compiled kernels: its key, its permissions, and what it does when damaged or full."""

import errno
import os
from collections import namedtuple

import pytest

from spamm_tdscf.kernels import cache
from spamm_tdscf.kernels.sources import PACKAGE, sources


def double(x):
    return 2 * x


def first(pair):
    return pair.a


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "cache_folder", lambda module: tmp_path / "root" / "module")
    return tmp_path / "root" / "module"


def was_compiled():
    kernel = cache.kernel(double)
    assert kernel(21) == 42
    return bool(kernel.stats.cache_misses)


def test_free_threaded_python_has_its_own_entries(monkeypatch):
    folders = set()
    for suffix in (".cpython-314-x86_64-linux-gnu.so", ".cpython-314t-x86_64-linux-gnu.so"):
        monkeypatch.setattr(cache, "EXTENSION_SUFFIXES", [suffix, ".so"])
        folders.add(cache.cache_folder.__wrapped__(f"{PACKAGE}.ordering"))
    assert len(folders) == 2


def test_each_signature_is_compiled_once(folder):
    assert was_compiled() and not was_compiled()
    assert cache.kernel(double)(0.25) == 0.5
    assert len(list(folder.iterdir())) == 2


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:900] + b"?!" + b[902:]])
def test_a_damaged_entry_is_compiled_again_and_mended(folder, damage):
    was_compiled()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert was_compiled() and not was_compiled()


def test_a_named_tuple_with_other_fields_is_another_signature(folder):
    assert cache.kernel(first)(namedtuple("Pair", "a b")(1, 2)) == 1
    assert cache.kernel(first)(namedtuple("Pair", "b a")(1, 2)) == 2
    assert cache.kernel(first)(namedtuple("Pair", "b a")(1, 2)) == 2
    assert len(list(folder.iterdir())) == 2


@pytest.mark.parametrize("umask", [0o002, 0o077])
def test_permissions_follow_the_umask(folder, umask):
    before = os.umask(umask)
    try:
        was_compiled()
    finally:
        os.umask(before)
    assert [entry.stat().st_mode & 0o777 for entry in folder.iterdir()] == [0o666 & ~umask]
    assert folder.stat().st_mode & 0o777 == 0o777 & ~umask


def test_a_full_disk_is_one_warning_and_leaves_nothing(folder, monkeypatch):
    def fill(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fill)
    with pytest.warns(UserWarning, match="No space left.*SPAMM_TDSCF_CACHE") as caught:
        assert was_compiled() and was_compiled()
    assert len(caught) == 1 and not list(folder.iterdir())


def test_a_file_in_place_of_the_folder_is_a_warning(folder):
    folder.parent.touch()
    with pytest.warns(UserWarning, match="cannot keep compiled kernels"):
        assert was_compiled()


@pytest.mark.parametrize(
    "statement",
    [
        f"from {PACKAGE}.b.tree import x",
        f"from {PACKAGE}.b import (\n    y,\n    tree as other,\n)",
        f"import numpy, {PACKAGE}.b.tree as other",
        f"from {PACKAGE} import relay",
        "from ..b.tree import *",
        "from ..b import tree",
        "from . import x",
        "def early(): ...\n\n\ndef late():\n try:\n  pass\n except OSError:\n  from ..b import tree",
    ],
)
def test_the_key_follows_every_form_of_import(tmp_path, statement):
    files = {
        "__init__": "",
        "relay": "from .b import tree",
        "unused": "",
        "a/__init__": "from ..b.tree import x" * (statement == "from . import x"),
        "a/tree": statement,
        "b/__init__": "y = 1",
        "b/tree": "from .leaf import x",
        "b/leaf": "from . import tree\nx = 1",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / f"{name}.py").write_text(text)
    found = sources(f"{PACKAGE}.a.tree", tmp_path)
    for name in ("a/tree", "b/tree", "b/leaf"):
        assert found[f"{PACKAGE}.{name.replace('/', '.')}"] == files[name]
    assert f"{PACKAGE}.unused" not in found
