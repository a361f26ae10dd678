"""Snapshots in an HDF5 file that ends in a checksum of all its other bytes.

The checksum is tested before the HDF5 library sees the file, since damage can crash or hang it.
"""

import hashlib
import io
import os
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from queue import Queue
from typing import Any, BinaryIO, NamedTuple

import h5py
import numpy as np

from spamm_tdscf.errors import InputError
from spamm_tdscf.matrix import SpammMatrix
from spamm_tdscf.matrix.access.arrays import PACKED_NAMES, Piece, from_arrays, pieces_of
from spamm_tdscf.matrix.packed import PackedMatrix
from spamm_tdscf.runtime import ranks
from spamm_tdscf.runtime.files import atomic_file

Snapshot = dict[str, Any]  # of matrices, arrays, numbers and strings

SEAL = b"spamm-tdscf sha256"
TRAILER = len(SEAL) + hashlib.sha256().digest_size


class Archive(NamedTuple):
    attributes: dict[str, Any]
    snapshots: dict[str, Snapshot]
    kept: tuple[str, ...] = ()  # snapshots that are copied from the file that this one replaces


class _Entry(NamedTuple):
    """A value of a snapshot, or a piece of one of a matrix's arrays."""

    snapshot: str
    key: str
    value: Any
    grouped: bool = False  # a plain matrix is a group of arrays, and a packed one is arrays named key/part


class _AbandonedError(Exception):
    """The entries have broken off."""


def write_archive(path: Path, archive: Archive) -> None:
    """All ranks call it. Rank 0 alone writes, and alone raises if that fails.

    It writes off the main thread, so that Ctrl-C cannot land inside the HDF5 library.
    """
    team, entries = ranks.current(), _entries(archive)
    if team.rank:
        deque(entries, 0)
        return
    with ThreadPoolExecutor(1) as writer:
        if not team:
            writer.submit(_write, path, archive, entries).result()
            return
        # Only the main thread may call MPI.
        queue: Queue[_Entry | type[Exception] | None] = Queue(1)
        written, last = writer.submit(_write_from, queue, path, archive), _AbandonedError
        try:
            for entry in entries:
                queue.put(entry)
            last = None  # type: ignore[assignment]
        finally:
            queue.put(last)
        written.result()


def read_attributes(path: Path) -> dict[str, Any]:
    """Also tests the checksum, which `read_snapshot` relies on."""
    try:
        with path.open("rb") as file:
            size = file.seek(0, os.SEEK_END) - TRAILER
            file.seek(max(size, 0))
            trailer = file.read()
            if not trailer.startswith(SEAL):
                raise InputError(f"{path} is not a checkpoint, or is damaged: it does not end in a checksum")
            if trailer != SEAL + _digest(file, size):
                raise InputError(f"the checkpoint {path} is damaged: its checksum is wrong")
        with h5py.File(path, "r", locking=False) as hdf5:
            return {key: _plain(value) for key, value in hdf5.attrs.items()}
    except OSError as error:
        raise InputError(f"cannot read the checkpoint {path}: {error.strerror or error}") from None


def read_snapshot(path: Path, name: str) -> Snapshot | None:
    """All ranks call it. Rank 0 alone reads, and hands each its rows of the matrices."""
    team = ranks.current()
    with ExitStack() as stack:
        items: dict[str, Any] | None = None
        if not team.rank and name in (hdf5 := stack.enter_context(h5py.File(path, "r", locking=False))):
            items = _by_key(hdf5[name])
        if (values := team.on_first(lambda: items and {key: _small(x) for key, x in items.items()})) is None:
            return None
        return {
            key: from_arrays(items[key] if items else {}) if x is None else x for key, x in values.items()
        }


class _Patient(io.RawIOBase):
    """A file that keeps a failed write to itself: the HDF5 library cannot close a file after one."""

    def __init__(self, descriptor: int) -> None:
        self.descriptor, self.position, self.size = descriptor, 0, 0
        self.failure: OSError | None = None

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self.position = offset + (0, self.position, self.size)[whence]
        return self.position

    def readinto(self, buffer: Any) -> int:
        data = os.pread(self.descriptor, len(buffer), self.position).ljust(len(buffer), b"\0")
        memoryview(buffer).cast("B")[:] = data
        self.position += len(data)
        return len(data)

    def write(self, buffer: Any) -> int:
        data, done = memoryview(buffer).cast("B"), 0
        try:
            while done < len(data) and not self.failure:
                done += os.pwrite(self.descriptor, data[done:], self.position + done)
        except OSError as error:
            self.failure = error
        self.position += len(data)
        self.size = max(self.size, self.position)
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        self.size = self.position if size is None else size
        return self.size


def _entries(archive: Archive) -> Iterator[_Entry]:
    for name, snapshot in archive.snapshots.items():
        for key, value in snapshot.items():
            if isinstance(value, SpammMatrix | PackedMatrix):
                grouped = isinstance(value, SpammMatrix)
                yield from (_Entry(name, key, piece, grouped) for piece in pieces_of(value))
            else:
                yield _Entry(name, key, value)


def _write_from(queue: "Queue[Any]", path: Path, archive: Archive) -> None:
    def entries() -> Iterator[_Entry]:
        while isinstance(entry := queue.get(), _Entry):
            yield entry
        if entry:
            raise entry

    given = entries()
    try:
        _write(path, archive, given)
    finally:
        deque(given, 0)  # the other ranks go on sending


def _write(path: Path, archive: Archive, entries: Iterable[_Entry]) -> None:
    with atomic_file(path) as file:
        patient = _Patient(file.fileno())
        with h5py.File(patient, "w") as hdf5:
            hdf5.attrs.update(archive.attributes)
            groups = {name: hdf5.create_group(name, track_order=True) for name in archive.snapshots}
            for entry in entries:
                if not patient.failure:  # the library could not read back what it believes to have written
                    _store(groups[entry.snapshot], entry)
            for name in archive.kept:
                with h5py.File(path, "r", locking=False) as old:
                    old.copy(name, hdf5)
        if patient.failure:
            raise patient.failure
        file.truncate(patient.size)
        file.write(SEAL + _digest(file, patient.size))


def _store(group: h5py.Group, entry: _Entry) -> None:
    key, piece = entry.key, entry.value
    if not isinstance(piece, Piece):
        group.create_dataset(_name(key), data=piece).attrs["key"] = key
        return
    if entry.grouped:
        group = group.require_group(_name(key))
        group.attrs.modify("key", key)
    name = piece.name if entry.grouped else _name(f"{key}/{piece.name}")
    if name not in group:
        array = group.create_dataset(name, piece.shape, piece.values.dtype)
        if not entry.grouped:
            array.attrs["key"] = f"{key}/{piece.name}"
    if piece.values.size:
        group[name][piece.where] = piece.values


def _name(key: str) -> str:
    return key.replace("/", "|")  # a slash would nest groups


def _by_key(group: h5py.Group) -> dict[str, Any]:
    """Datasets, and a mapping of them for each matrix."""
    items = {item.attrs["key"]: item for item in group.values()}
    for key in [
        key.removesuffix(f"/{PACKED_NAMES[0]}") for key in items if key.endswith(f"/{PACKED_NAMES[0]}")
    ]:
        items[key] = {name: items.pop(f"{key}/{name}") for name in PACKED_NAMES}
    return items


def _small(item: Any) -> Any:
    """None for a matrix."""
    return _plain(item[()]) if isinstance(item, h5py.Dataset) else None


def _plain(value: Any) -> Any:
    if isinstance(value, bytes):
        return value.decode()
    return value.item() if isinstance(value, np.generic) else value


def _digest(file: BinaryIO, size: int) -> bytes:
    """Of the first `size` bytes; the file is left just after them."""
    digest = hashlib.sha256()
    file.seek(0)
    for start in range(0, size, 2**20):
        digest.update(file.read(min(2**20, size - start)))
    return digest.digest()
