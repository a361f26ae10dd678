"""What a geometry file says, before any basis is attached."""

import warnings
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from spamm_tdscf.errors import InputError, InputWarning
from spamm_tdscf.molecule.text import Line, filled, matches

MAX_ATOMS = 200_000
PERIODIC = "this makes a periodic cell, and only finite molecules are supported"
GHOSTS = "ghost atoms, and point charges among the atoms, are not supported"
UNITS = {
    **dict.fromkeys(("angstrom", "angstroms", "angstroem", "angs", "ang", "a", "å", "ångström"), "angstrom"),
    **dict.fromkeys(("bohr", "bohrs", "b", "au", "a.u.", "a0"), "bohr"),
}


class Residue(NamedTuple):
    name: str
    number: int
    chain: str = ""
    insertion: str = ""  # the letter of 52A, which lies between 52 and 53

    @property
    def label(self) -> str:
        return f"{self.name}{self.number}{self.insertion}"

    def __str__(self) -> str:
        return f"{self.chain}:{self.label}" if self.chain else self.label


class Region(NamedTuple):
    """How a quantum region was cut out."""

    selection: str
    added: int  # atoms beyond the selection, by which its edge was moved
    cuts: list[tuple[str, str]]  # each capped carbon, and the one that its cap replaces
    charges: np.ndarray  # of the other atoms, as rows of (charge, x, y, z) in angstrom


class Geometry(NamedTuple):
    """Atoms as their source gives them. None stands for what the source does not state."""

    source: str
    labels: list[str]  # element symbols, atomic numbers or force-field names
    positions: np.ndarray
    lines: Sequence[int] | None = None  # where in the file each atom is
    unit: str | None = None
    charge: int | None = None
    multiplicity: int | None = None
    atom_names: bool = False  # the format labels atoms by name or type, so that CA is likely a carbon
    residues: Sequence[Residue] | None = None  # of each atom
    charge_is_inferred: bool = False  # from a sum that may be incomplete, so the user's charge outranks it
    charge_doubt: str | None = None  # why the user must give the charge
    cell: np.ndarray | None = None  # the vectors, in angstrom, of a periodic cell that is otherwise ignored
    point_charges: np.ndarray | None = None  # rows of (charge, x, y, z), always in angstrom
    surroundings: Mapping[str, str] = MappingProxyType(
        {}
    )  # where the job asks for point_charges or a solvent
    as_is: bool = False  # the user vouches for an implausible geometry
    names: Sequence[str] | None = None  # of each atom
    partial_charges: np.ndarray | None = None
    sites: np.ndarray | None = None  # the virtual ones, as rows of (place in the file, charge, x, y, z)
    box: np.ndarray | None = None  # the cell, if it is a simulation's and not a crystal's
    periodic: bool = False  # the file insists on its cell
    serials: Sequence[int] | None = None  # the places in the file, if these atoms are only some
    region: Region | None = None

    def atom(self, index: int) -> str:
        """How a message names an atom."""
        line = f", line {self.lines[index]}" if self.lines else ""
        return (
            f"atom {(self.serials[index] if self.serials else index) + 1} ({self.labels[index][:20]}{line})"
        )

    def warn(self, message: str) -> None:
        warn(self.source, message)

    def error(self, message: str) -> InputError:
        return InputError(f"{self.source}: {message}")


def warn(source: str, message: str) -> None:
    warnings.warn(f"{source}: {message}", InputWarning, stacklevel=3)


def warn_of_frames(source: str, kind: str) -> None:
    warn(source, f"the file has several frames ({kind}), and only the first is read")


def first_frame(parting: str, lines: list[Line], kind: str) -> list[Line]:
    """The lines before the first that starts with `parting`."""
    end = next((line.number for line, _ in matches(parting, lines)), len(lines) + 1)
    if filled(lines[end:]):
        warn_of_frames(lines[0].source, kind)
    return lines[: max(end - 1, 1)]


def geometry_of(head: Line, atoms: list[Line], rows: list[list[str]], **stated: Any) -> Geometry:
    """Each atom's row has its label first and its position next."""
    check_atom_count(len(atoms), head.place)
    positions = np.array([line.position(row[1:]) for line, row in zip(atoms, rows)])
    return Geometry(head.source, [row[0] for row in rows], positions, [a.number for a in atoms], **stated)


def check_atom_count(count: int, source: str) -> None:
    if count < 1:
        raise InputError(f"{source}: there are no atoms")
    if count > MAX_ATOMS:
        raise InputError(f"{source}: {count:,} atoms are more than the limit of {MAX_ATOMS:,}")
