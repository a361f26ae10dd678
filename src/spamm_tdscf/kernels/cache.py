"""Where compiled code is kept, and the decorator that every Numba kernel uses."""

import logging
import pickle
from collections.abc import Callable
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numba
from numba.core import caching, compiler, event, serialize
from numba.core.runtime import rtsys
from numba.extending import register_jitable

from spamm_tdscf.kernels.sources import PACKAGE, sources
from spamm_tdscf.runtime.cache import cache_root, fingerprint, read_entry, write_entry

config: Any = numba.config
log = logging.getLogger("spamm_tdscf")
FAST_MATH = {"contract", "reassoc", "nsz", "arcp"}  # NaN and infinity keep their meaning
BARE = {"_nrt": False, "no_cfunc_wrapper": True, "fastmath": FAST_MATH}


@cache
def cpu() -> tuple[str, str]:
    """The name and features of the CPU to compile for; Numba's NUMBA_CPU_* variables override them."""
    features = config.CPU_FEATURES
    name = config.CPU_NAME or llvm.get_host_cpu_name()
    return name, llvm.get_host_cpu_features().flatten() if features is None else features


@cache
def cache_folder(module: str) -> Path:
    """Keyed by every source that the module's code is made from, by the compiler, and by the CPU."""
    texts = [part for source in sorted(sources(module).items()) for part in source]
    # The suffix names Python's binary interface, in which a free-threaded build differs from the other.
    versions = [EXTENSION_SUFFIXES[0], numba.__version__, llvmlite.__version__]
    return cache_root() / f"{_short_name(module)}-{fingerprint([*texts, *versions, *cpu()])}"


class _KernelCache(caching.NullCache):
    """One checked file for each signature of a kernel, and no index.

    Numba's own cache watches one source file only, fails on a damaged file, and lets two jobs that save at
    once mix up signatures. It has no public hook, so `pyproject.toml` bounds Numba's version.
    """

    def __init__(self, function: Callable) -> None:
        if function.__closure__:
            raise TypeError(f"the kernel {function.__name__} is a closure, whose values are in no cache key")
        self.name = f"{function.__name__}-{function.__code__.co_firstlineno}"
        self.folder = cache_folder(function.__module__)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)  # all that compiled code needs; only the compiler needs the rest
        if (stored := read_entry(self._path(sig))) is None:
            return None
        return compiler.CompileResult._rebuild(target_context, *pickle.loads(stored))

    def save_overload(self, sig: Any, cres: Any) -> None:
        if cres.library.has_dynamic_globals:
            raise TypeError(f"the kernel {self.name} holds an address in this process, so cannot be cached")
        write_entry(self._path(sig), serialize.dumps(cres._reduce()))

    def _path(self, signature: Any) -> Path:
        return self.folder / f"{self.name}-{fingerprint([_describe(signature)])}.nbc"


def _describe(kind: Any) -> str:
    """Numba's name for a named tuple leaves out its module and its fields, on which the code depends."""
    if not isinstance(kind, tuple | numba.types.BaseTuple):
        return str(kind)
    named = getattr(kind, "instance_class", None)
    name = f"{named.__module__}.{named.__qualname__}{named._fields}" if named else ""
    members: Any = kind
    return f"{name}({', '.join(map(_describe, members))})"


def _short_name(module: str) -> str:
    return module.removeprefix(f"{PACKAGE}.")


def _compiled(function: Callable, **options: Any) -> Any:
    options.setdefault("nogil", True)
    compiled: Any = numba.njit(error_model="numpy", **options)(function)
    compiled._cache = _KernelCache(function)
    return compiled


def kernel(function: Callable) -> Any:
    """Compile with Numba on first use, release the GIL, and cache on disk."""
    return _compiled(function)


def brief_kernel(function: Callable) -> Any:
    """A `kernel` that keeps the GIL, since handing it to another thread and back would take longer."""
    return _compiled(function, nogil=False)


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
    log.info("compiling kernels (%s); later runs load them from disk", _short_name(module))


class _Announcer(event.Listener):
    def on_start(self, started: event.Event) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if module.startswith(PACKAGE):
            announce_compilation(module)

    def on_end(self, ended: event.Event) -> None:
        """Only the start is worth a message."""


event.register("numba:compile", _Announcer())
