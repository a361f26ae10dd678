"""What a geometry file says, before any basis is attached."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spamm_tdscf.errors import InputError, InputWarning

MAX_ATOMS = 200_000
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
    charge_is_inferred: bool = (
        False  # a sum over atoms that may be incomplete, so the user's charge outranks it
    )
    cell: np.ndarray | None = None  # the vectors, in angstrom, of a periodic cell that is otherwise ignored
    point_charges: np.ndarray | None = None  # rows of (charge, x, y, z), always in angstrom

    def atom(self, index: int) -> str:
        """How a message names an atom."""
        line = f", line {self.lines[index]}" if self.lines else ""
        return f"atom {index + 1} ({self.labels[index][:20]}{line})"

    def warn(self, message: str) -> None:
        warn(self.source, message)


def warn(source: str, message: str) -> None:
    warnings.warn(f"{source}: {message}", InputWarning, stacklevel=3)


def check_atom_count(count: int, source: str) -> None:
    if count < 1:
        raise InputError(f"{source}: there are no atoms")
    if count > MAX_ATOMS:
        raise InputError(f"{source}: {count:,} atoms are more than the limit of {MAX_ATOMS:,}")
