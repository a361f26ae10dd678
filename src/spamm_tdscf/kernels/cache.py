"""Where compiled code is kept, and the decorator that every Numba kernel uses."""

import hashlib
import logging
import os
import re
import tempfile
import uuid
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import event
from numba.extending import register_jitable

config: Any = numba.config
log = logging.getLogger("spamm_tdscf")
PACKAGE = __name__.rpartition(".")[0]
FAST_MATH = {"contract", "reassoc", "nsz", "arcp"}  # NaN and infinity keep their meaning
BARE = {"_nrt": False, "no_cfunc_wrapper": True, "fastmath": FAST_MATH}


@cache
def cpu() -> tuple[str, str]:
    """The name and features of the CPU to compile for; Numba's NUMBA_CPU_* variables override them."""
    features = config.CPU_FEATURES
    name = config.CPU_NAME or llvm.get_host_cpu_name()
    return name, llvm.get_host_cpu_features().flatten() if features is None else features


@cache
def cache_root() -> Path:
    """SPAMM_TDSCF_CACHE, else the user's cache folder: never the install folder, which may be read-only."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    root = Path(os.environ.get("SPAMM_TDSCF_CACHE") or Path(home, "spamm-tdscf"))
    try:
        root.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=root).close()
    except OSError as error:
        warnings.warn(
            f"cannot keep compiled kernels in {root} ({error.strerror}), so every run compiles them again; "
            "set SPAMM_TDSCF_CACHE to a folder that can be written",
            stacklevel=1,
        )
        return Path(_scratch_folder().name)
    return root


@cache
def _scratch_folder() -> tempfile.TemporaryDirectory:
    return tempfile.TemporaryDirectory(prefix="spamm-tdscf-")


@cache
def _sources(module: str) -> frozenset[str]:
    """The text of a kernel module and of all that it imports from this package."""
    text = Path(__file__).with_name(f"{module}.py").read_text(encoding="utf-8")
    imported = re.findall(rf"^from {PACKAGE}\.(\w+) import", text, re.MULTILINE)
    return frozenset({text}).union(*map(_sources, imported))


@cache
def cache_folder(module: str) -> Path:
    """Keyed by every source that the module's code is made from; Numba itself watches one file only."""
    name = module.rpartition(".")[2]
    key = "\0".join([*sorted(_sources(name)), numba.__version__, *cpu()])
    return cache_root() / f"{name}-{hashlib.sha256(key.encode()).hexdigest()[:16]}"


def _compiled(function: Callable, **options: Any) -> Any:
    theirs, config.CACHE_DIR = config.CACHE_DIR, str(cache_folder(function.__module__))
    try:
        compiled: Any = numba.njit(cache=True, nogil=True, error_model="numpy", **options)(function)
    finally:
        config.CACHE_DIR = theirs
    # Numba numbers a kernel's signatures as it saves them. Two jobs that save at once can take one number,
    # and leave the code of one signature under the name of another.
    compiled._cache._cache_file._data_name = lambda number: f"{function.__name__}.{uuid.uuid4().hex}.nbc"
    return compiled


def kernel(function: Callable) -> Any:
    """Compile with Numba on first use, release the GIL, and cache on disk."""
    return _compiled(function)


def fast_kernel(function: Callable) -> Any:
    """A `kernel` whose sums may be reordered, which lets reductions vectorise."""
    return _compiled(function, fastmath=FAST_MATH)


def bare_kernel(function: Callable) -> Any:
    """A `fast_kernel` that allocates nothing, and so needs no reference counts.

    Numba otherwise counts, with an atomic instruction, every array in a tuple each time that the tuple is
    passed or read. That can cost more than the work in a small function, and takes long to compile.
    """
    return _compiled(function, **BARE)


def inner(function: Callable) -> Any:
    """A function that allocates nothing and is compiled into the kernels that call it."""
    return register_jitable(error_model="numpy", **BARE)(function)


@cache
def announce_compilation(module: str) -> None:
    log.info("compiling kernels (%s); later runs load them from disk", module.rpartition(".")[2])


class _Announcer(event.Listener):
    def on_start(self, started: event.Event) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if module.startswith(PACKAGE):
            announce_compilation(module)

    def on_end(self, ended: event.Event) -> None:
        """Only the start is worth a message."""


event.register("numba:compile", _Announcer())
