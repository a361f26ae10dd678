"""Output files: checked before the work starts, and either written whole or not at all."""

import glob
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from spamm_tdscf.errors import InputError


def check_outputs(outputs: list[tuple[str, Path]], source: Path | None = None) -> None:
    """Each (option, path) must be writable, and be neither the input file nor another output."""
    taken = {_identity(source): "the input file"} if source else {}
    for option, path in outputs:
        with _writing(path):
            if is_stream(path):
                continue
            if (identity := _identity(path)) in taken:
                raise InputError(f"{option} {path} would overwrite {taken[identity]}")
            taken[identity] = f"the output of {option}"
            _probe(_target(path))


def make_folder(folder: Path) -> None:
    with _writing(folder):
        folder.mkdir(exist_ok=True)


def is_stream(path: Path) -> bool:
    """Devices and pipes cannot be renamed over."""
    named = str(path).startswith(("/dev/std", "/dev/fd/"))
    return os.path.exists(path) and not path.is_dir() and (named or not path.is_file())


@contextmanager
def atomic_file(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is complete and on the disk."""
    with _writing(path):
        if is_stream(path):
            with path.open("ab") as stream:
                yield stream
            return
        target = _target(path)
        partial = _partial(target)
        try:
            with partial.open("x+b") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, partial)
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        missing = isinstance(error, FileNotFoundError) and not path.parent.exists()
        reason = f"there is no folder {path.parent}" if missing else error.strerror or error
        raise InputError(f"cannot write {path}: {reason}") from None


def _probe(target: Path) -> None:
    """Only trying shows whether a folder takes a new file: permission bits miss read-only mounts."""
    if target.is_dir():
        raise IsADirectoryError("it is a folder")
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError("the file is read-only")
    _remove_leftovers(target)
    partial = _partial(target)
    partial.touch(exist_ok=False)
    partial.unlink()


def _remove_leftovers(target: Path) -> None:
    """A run that is killed while writing leaves its partial file, which may be gigabytes."""
    import psutil

    for leftover in target.parent.glob(f".{glob.escape(target.name)}.*.partial"):
        process = leftover.name[len(target.name) + 2 : -len(".partial")]
        if process.isdecimal() and (int(process) == os.getpid() or not psutil.pid_exists(int(process))):
            leftover.unlink(missing_ok=True)


def _partial(target: Path) -> Path:
    return target.with_name(f".{target.name}.{os.getpid()}.partial")


def _target(path: Path) -> Path:
    """Writing goes through a symbolic link, and does not replace it."""
    return Path(os.path.realpath(path))


def _identity(path: Path) -> object:
    """Equal for two names of one file, be they hard links or differ in case."""
    if not os.path.exists(path):
        return _target(path)
    status = path.stat()
    return status.st_dev, status.st_ino
