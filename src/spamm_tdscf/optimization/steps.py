"""The steps of an optimisation as extended XYZ, from which it resumes."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from ase.io import extxyz
from pyscf.data.nist import BOHR, HARTREE2EV

from spamm_tdscf.errors import InputError
from spamm_tdscf.runtime.files import atomic_file

FORCE = -HARTREE2EV / BOHR  # eV per angstrom, for a gradient of one hartree per bohr
DECIMALS = 8  # that the format keeps of positions and forces


class Step(NamedTuple):
    """In the file's units, eV and angstrom. `state` counts from 1, and is 0 for the ground state."""

    positions: np.ndarray
    forces: np.ndarray
    energy: float
    excitation: float
    state: int
    overlap: float
    absorption: float  # the state's excitation energy before anything has moved or caught up with it

    @property
    def gradient(self) -> np.ndarray:
        """As it will be read again, so that a resumed optimiser takes the very same steps."""
        return self.forces.round(DECIMALS) / FORCE


class StepFile(NamedTuple):
    """`job` tells this optimisation from others."""

    path: Path
    elements: Sequence[str]
    charge: int
    job: str

    def read(self) -> list[Step]:
        """None if it is new, or another job's that has come to its end."""
        if not (self.path.exists() and self.path.stat().st_size):
            return []
        advice = "it is left untouched, so remove it or name another output"
        try:
            with self.path.open(encoding="utf-8") as file:
                frames = list(extxyz.read_extxyz(file, slice(None)))
            steps = list(map(_step_of, frames))
            theirs, is_finished = frames[-1].info["job"], frames[-1].info["converged"]
        except (OSError, ValueError, LookupError, RuntimeError, StopIteration):
            raise InputError(
                f"{self.path} is damaged, or does not hold the steps of an optimisation; {advice}"
            ) from None
        if theirs != self.job and not is_finished:
            raise InputError(
                f"{self.path} holds an unfinished optimisation with other settings or atoms; {advice}"
            )
        return steps if theirs == self.job else []

    def write(self, steps: Sequence[Step], converged: bool) -> None:
        frames, text = [], io.StringIO()
        for step in steps:
            info = {name: getattr(step, name) for name in Step._fields[3:]}
            info |= {
                "total_charge": self.charge,
                "job": self.job,
                "converged": converged and step is steps[-1],
            }
            frames.append(Atoms(self.elements, step.positions, info=info))
            frames[-1].calc = SinglePointCalculator(
                frames[-1], energy=step.energy, forces=step.forces.round(DECIMALS)
            )
        extxyz.write_extxyz(text, frames)
        with atomic_file(self.path) as file:
            file.write(text.getvalue().encode())


def _step_of(frame: Atoms) -> Step:
    stated = (np.asarray(frame.info[name]).item() for name in Step._fields[3:])
    return Step(frame.positions, frame.get_forces(), float(frame.get_potential_energy()), *stated)


def write_geometry(path: Path, elements: Sequence[str], charge: int, angstrom: np.ndarray, note: str) -> None:
    rows = (f"{element:2} {x:16.8f} {y:16.8f} {z:16.8f}\n" for element, (x, y, z) in zip(elements, angstrom))
    with atomic_file(path) as file:
        file.write(f"{len(elements)}\n{note}, charge={charge}\n{''.join(rows)}".encode())
