"""The frames of a file of any format, and the topology that goes with them."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice
from pathlib import Path

from pyscf.data.nist import BOHR

from spamm_tdscf.errors import InputError
from spamm_tdscf.molecule.formats import geometry_in
from spamm_tdscf.molecule.formats.named_atoms import CELL_IGNORED, SITES_LEFT_OUT
from spamm_tdscf.molecule.geometry import Geometry
from spamm_tdscf.molecule.reader import agreed_unit
from spamm_tdscf.molecule.simulation import library
from spamm_tdscf.molecule.simulation.system import System, system_of
from spamm_tdscf.molecule.simulation.text_frames import frame_texts
from spamm_tdscf.molecule.text import lines_of


class Trajectory:
    """Frames count from 1."""

    def __init__(self, path: Path, topology: Path | None = None) -> None:
        self.path, self.topology = path, _read_topology(topology) if topology else None
        if library.format_of(path, library.TOPOLOGIES):
            raise InputError(f"{path} is a topology; give it with --topology, beside a file of positions")
        self._binary = None
        if library.format_of(path, library.TRAJECTORIES):
            if not self.topology:
                raise InputError(f"{path} holds only positions; name the file of its atoms with --topology")
            self._binary = library.BinaryFrames(path, len(self.topology.numbers))

    def count(self, most: int | None = None) -> int:
        """Of a text file, no more than `most` are looked for."""
        return (
            sum(1 for _ in islice(frame_texts(self.path), most))
            if self._binary is None
            else len(self._binary)
        )

    def frames(self, numbers: Sequence[int], unit: str | None) -> Iterator[Callable[[], Geometry]]:
        """For each of these rising numbers a function that reads the frame, so that one may fail alone."""
        texts, passed = frame_texts(self.path) if self._binary is None else iter(()), 0
        for number in numbers:
            source = f"frame {number} of {self.path}"
            if self._binary is None:
                text, passed = next(islice(texts, number - passed - 1, None), ""), number
                yield partial(_in_angstrom, partial(_parsed, text, source), unit)
            else:
                yield partial(_in_angstrom, partial(self._binary.read, number - 1, source), unit)


def _parsed(text: str, source: str) -> Geometry:
    with warnings.catch_warnings():  # here the box is used, and sites may have charges
        warnings.filterwarnings("ignore", f".*(?:{CELL_IGNORED}|{SITES_LEFT_OUT})")
        return geometry_in(lines_of(text, source))


def _in_angstrom(read: Callable[[], Geometry], unit: str | None) -> Geometry:
    frame = read()
    if agreed_unit(frame, unit) == "angstrom":
        return frame
    box = None if frame.box is None else BOHR * frame.box
    return frame._replace(positions=BOHR * frame.positions, box=box, unit="angstrom")


def _read_topology(path: Path) -> System:
    if library.format_of(path, library.TOPOLOGIES):
        return library.read_topology(path)
    return system_of(_in_angstrom(partial(_parsed, next(frame_texts(path), ""), str(path)), None))
