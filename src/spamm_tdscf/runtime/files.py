"""Output files: checked before the work starts, and either written whole or not at all."""

import glob
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from spamm_tdscf.errors import InputError

ABANDONED = 3600  # seconds since a partial file last grew; no writer pauses so long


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
    """An output that a user named, which may be a link or a stream. A failure is an InputError."""
    with _writing(path), path.open("ab") if is_stream(path) else replacing(_target(path)) as file:
        yield file


@contextmanager
def replacing(target: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `target` only once it is complete and on the disk."""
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
    partial = _partial(target)
    partial.touch(exist_ok=False)
    now = partial.stat().st_mtime  # by the disk's clock, from which a node's may differ
    partial.unlink()
    _remove_leftovers(target, now)


def _remove_leftovers(target: Path, now: float) -> None:
    """A run that is killed while writing leaves its partial file, which may be gigabytes.

    Only its age shows that on a shared disk, where the writer may be a process of another machine.
    """
    for leftover in target.parent.glob(f".{glob.escape(target.name)}.*.partial"):
        with suppress(OSError):  # it is another user's, or has just been finished
            if now - leftover.stat().st_mtime > ABANDONED:
                leftover.unlink()


def _partial(target: Path) -> Path:
    return target.with_name(f".{target.name}.{os.urandom(6).hex()}.partial")


def _target(path: Path) -> Path:
    """Writing goes through a symbolic link, and does not replace it."""
    return Path(os.path.realpath(path))


def _identity(path: Path) -> object:
    """Equal for two names of one file, be they hard links or differ in case."""
    if not os.path.exists(path):
        return _target(path)
    status = path.stat()
    return status.st_dev, status.st_ino
