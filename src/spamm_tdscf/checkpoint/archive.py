"""Snapshots in an HDF5 file that ends in a checksum of all its other bytes.

The checksum is tested before the HDF5 library sees the file, since damage can crash or hang it.
"""

import hashlib
import io
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import h5py
import numpy as np

from spamm_tdscf.errors import InputError
from spamm_tdscf.matrix import SpammMatrix
from spamm_tdscf.matrix.layout import from_arrays, to_arrays
from spamm_tdscf.runtime.files import atomic_file

Snapshot = dict[str, Any]  # of SpammMatrix, arrays, numbers and strings

SEAL = b"spamm-tdscf sha256"
TRAILER = len(SEAL) + hashlib.sha256().digest_size


class Archive(NamedTuple):
    attributes: dict[str, Any]
    snapshots: dict[str, Snapshot]
    kept: tuple[str, ...] = ()  # snapshots that are copied from the file that this one replaces


def write_archive(path: Path, archive: Archive) -> None:
    """Off the main thread, so that Ctrl-C cannot land inside the HDF5 library, and waits for the file."""
    with ThreadPoolExecutor(1) as writer:
        writer.submit(_write, path, archive).result()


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
    with h5py.File(path, "r", locking=False) as hdf5:
        if name not in hdf5:
            return None
        return {item.attrs["key"]: _load(item) for item in hdf5[name].values()}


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


def _write(path: Path, archive: Archive) -> None:
    with atomic_file(path) as file:
        patient = _Patient(file.fileno())
        with h5py.File(patient, "w") as hdf5:
            hdf5.attrs.update(archive.attributes)
            for name, snapshot in archive.snapshots.items():
                group = hdf5.create_group(name, track_order=True)
                for key, value in snapshot.items():
                    _store(group, key, value)
            for name in archive.kept:
                with h5py.File(path, "r", locking=False) as old:
                    old.copy(name, hdf5)
        if patient.failure:
            raise patient.failure
        file.truncate(patient.size)
        file.write(SEAL + _digest(file, patient.size))


def _store(group: h5py.Group, key: str, value: Any) -> None:
    name = key.replace("/", "|")  # a slash would nest groups
    if isinstance(value, SpammMatrix):
        item = group.create_group(name)
        item.update(to_arrays(value))
    else:
        item = group.create_dataset(name, data=value)
    item.attrs["key"] = key


def _load(item: h5py.Group | h5py.Dataset) -> Any:
    if isinstance(item, h5py.Group):
        return from_arrays({name: part[()] for name, part in item.items()})
    return _plain(item[()])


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
