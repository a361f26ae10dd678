"""Topologies and binary trajectories, by MDAnalysis. It is imported only for those."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from pyscf.data.elements import MASSES

from spamm_tdscf.errors import InputError
from spamm_tdscf.molecule.formats.named_atoms import is_virtual_site
from spamm_tdscf.molecule.geometry import Geometry, Residue
from spamm_tdscf.molecule.labels import SYMBOLS, atomic_number
from spamm_tdscf.molecule.simulation.system import System, graph
from spamm_tdscf.molecule.simulation.xdr import XdrFile

TOPOLOGIES = {".prmtop": "TOP", ".parm7": "TOP", ".top": "ITP", ".itp": "ITP", ".tpr": "TPR", ".psf": "PSF"}
TRAJECTORIES = {
    **{".xtc": "XTC", ".trr": "TRR", ".dcd": "DCD", ".nc": "NCDF", ".ncdf": "NCDF", ".netcdf": "NCDF"},
    **{".mdcrd": "TRJ", ".rst7": "RESTRT", ".inpcrd": "RESTRT", ".crd": "CRD", ".coor": "COOR"},
}
SAME_MASS = 0.1  # force fields round atomic weights, but by less
LIGHTEST = 0.9  # a Drude particle has 0.4


def format_of(path: Path, formats: dict[str, str]) -> str | None:
    return formats.get(Path(path.name.lower().removesuffix(".gz").removesuffix(".bz2")).suffix)


@contextmanager
def _reading(path: Path, what: str) -> Iterator[Any]:
    """Gives the library. Its warnings are about what we do not use, and its errors of many kinds."""
    try:
        path.open("rb").close()
        with warnings.catch_warnings(record=True):
            import MDAnalysis

            warnings.simplefilter("ignore")
            yield MDAnalysis
    except ImportError:
        raise InputError(f"reading {path} needs MDAnalysis: pip install 'spamm-tdscf[md]'") from None
    except (InputError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.strerror and not os.access(path, os.R_OK):
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        if isinstance(error, OSError) and str(error).startswith("Could not find"):
            raise InputError(f"{what} includes another file: {error}; name its folder in GMXLIB") from None
        cause = str(error).strip().splitlines()[-1:] or [type(error).__name__]
        raise InputError(
            f"{what} is damaged, cut short, or not what its name says ({cause[0][:200]})"
        ) from None


def read_topology(path: Path) -> System:
    kind, options = format_of(path, TOPOLOGIES), {}
    with _reading(path, f"the topology {path}") as library:
        if kind == "ITP":
            with library.lib.util.openany(str(path)) as file:
                kind = "TOP" if file.readline().startswith("%VERSION") else kind  # Amber's is .top too
            folder = os.environ.get("GMXLIB") or os.path.join(os.environ.get("GMXDATA", ""), "top")
            options = {"include_dir": folder, "infer_system": True} if kind == "ITP" else {}
        parser = library.topology.core.get_parser_for(str(path), format=kind)
        atoms = library.Universe(parser(str(path)).parse(**options), to_guess=()).atoms
        pairs, names, kinds = atoms.bonds.indices, atoms.names.tolist(), atoms.resnames.tolist()
        charges, masses = np.array(atoms.charges, float), np.array(atoms.masses, float)
        stated = getattr(atoms, "elements", [""] * len(atoms))
        residues = list(map(Residue, kinds, atoms.resids.tolist(), _chains(atoms)))
        residue, alone = atoms.resindices, np.bincount(atoms.resindices)[atoms.resindices] == 1
    if not np.isfinite(charges).all():
        raise InputError(f"the topology {path} lacks the charges of some atoms")
    traits = list(zip(stated, names, kinds, masses.tolist(), alone.tolist()))
    known = {atom: _element(path, *atom) for atom in dict.fromkeys(traits)}
    numbers = np.array([known[atom] for atom in traits])
    bonds = graph(_covalent(pairs.reshape(-1, 2), numbers, residue), len(numbers))
    # Files hold single precision, and no force field has more than six decimals.
    return System(str(path), numbers, names, residues, charges.round(6) if charges.any() else None, bonds)


def _chains(atoms: Any) -> list[str]:
    """GROMACS's chains are letters or else the names of molecules, and CHARMM's are its segments."""
    if hasattr(atoms, "chainIDs"):
        return [chain if len(chain) == 1 else "" for chain in atoms.chainIDs]
    return atoms.segids.tolist() if len(set(atoms.segids)) > 1 else [""] * len(atoms)


def _element(path: Path, stated: str, name: str, residue: str, mass: float, is_ion: bool) -> int:
    """0 for a virtual site. A mass counts only if the name agrees, since hydrogens may have borrowed some."""
    letter = name.lstrip("0123456789")[:1].upper()
    if is_virtual_site(residue, name) or (mass < LIGHTEST and letter != "H" and not atomic_number(stated)):
        return 0
    nearest = int(np.abs(np.array(MASSES[1:97]) - mass).argmin()) + 1
    by_mass = nearest if abs(MASSES[nearest] - mass) < SAME_MASS and (nearest > 2 or is_ion) else 0
    by_name = atomic_number(letter) if letter in "HCNOPS" and not is_ion else 0
    element = atomic_number(stated) or (by_mass if SYMBOLS[by_mass][0] == letter else by_name or by_mass)
    if not element:
        raise InputError(f"{path}: the element of {residue}:{name}, with a mass of {mass:g}, is unknown")
    return element


def _covalent(pairs: np.ndarray, numbers: np.ndarray, residue: np.ndarray) -> np.ndarray:
    """Without rigid water's third side, and with the atoms that GROMACS constructs, and does not bond.

    Such a site or hydrogen follows its atom in the file.
    """
    first, second = numbers[pairs].T
    pairs = pairs[
        (first != 1) | (second != 1) | (np.bincount(residue, numbers > 1) == 0)[residue[pairs[:, 0]]]
    ]
    places = np.arange(len(numbers))
    heavy = np.maximum.accumulate(np.where(numbers > 1, places, 0))
    loose = (numbers < 2) & ~np.isin(places, pairs[(numbers[pairs] > 1).any(1)]) & (residue[heavy] == residue)
    return np.vstack([pairs, np.column_stack([places, heavy])[loose & (numbers[heavy] > 1)]])


class _OtherFile:
    """As an `XdrFile`, for the formats that are not compressed."""

    def __init__(self, library: Any, path: Path, kind: str | None, n_atoms: int) -> None:
        class Reader(library.coordinates.core.get_reader_for(str(path), format=kind)):  # type: ignore[misc]
            def close(self) -> None:
                with suppress(AttributeError):  # if it never opened
                    super().close()

        self._reader = Reader(str(path), **({"n_atoms": n_atoms} if kind in ("TRJ", "RESTRT") else {}))
        self.has_rest = False
        if kind == "DCD":  # the library passes over half a frame without a word
            file, size = self._reader._file, path.stat().st_size
            self.has_rest = bool((size - file._header_size - file._firstframesize) % file._framesize)

    def __len__(self) -> int:
        return len(self._reader)

    def __getitem__(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        step = self._reader[index]
        box = np.zeros((3, 3)) if step.dimensions is None else step.triclinic_dimensions
        return np.array(step.positions, float), np.array(box, float)


class BinaryFrames:
    """Positions without atoms, which a topology must name. A rest after the whole frames counts as one."""

    def __init__(self, path: Path, n_atoms: int) -> None:
        self.path, kind = path, format_of(path, TRAJECTORIES)
        with _reading(path, f"the trajectory {path}") as library:
            self._file = (
                XdrFile(path, kind) if kind in ("XTC", "TRR") else _OtherFile(library, path, kind, n_atoms)
            )
            self._whole = len(self._file)

    def __len__(self) -> int:
        return self._whole + self._file.has_rest

    def read(self, index: int, source: str) -> Geometry:
        if index >= self._whole:
            raise InputError(f"{source} is cut short or damaged, and nothing beyond it can be read")
        with _reading(self.path, source):
            positions, box = self._file[index]
        if not (abs(np.vstack([positions, box])) < 1e6).all():
            raise InputError(f"{source} is damaged: some of its numbers are absurdly large, or none at all")
        has_box = abs(np.linalg.det(box)) > 1.5  # a cube of 1 angstrom stands for none
        return Geometry(source, [], positions, unit="angstrom", box=box if has_box else None)
