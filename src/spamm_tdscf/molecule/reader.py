"""From a geometry and the name of a basis to a checked PySCF molecule."""

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from pyscf import gto
from pyscf.data.nist import BOHR

from spamm_tdscf.basis.checks import check_molecule, check_positions, is_periodic
from spamm_tdscf.errors import InputError, InputWarning
from spamm_tdscf.molecule.environment.needs import needed_surroundings
from spamm_tdscf.molecule.formats import read_geometry
from spamm_tdscf.molecule.formats.statements import with_arrays, with_info
from spamm_tdscf.molecule.geometry import PERIODIC, UNITS, Geometry, check_atom_count
from spamm_tdscf.molecule.labels import atomic_numbers
from spamm_tdscf.molecule.mixed_basis import labels_and_sets
from spamm_tdscf.molecule.plausibility import check_charge, check_geometry
from spamm_tdscf.molecule.roster import Roster, attach

if TYPE_CHECKING:
    from ase import Atoms


def read_molecule(
    path: "str | os.PathLike[str] | gto.Mole | Atoms",
    basis: str,
    charge: int | None = None,
    *,
    unit: str | None = None,
    cart: bool = False,
    ecp: str | None = None,
) -> gto.Mole:
    """A closed-shell molecule from a geometry file, or from the atoms of a Mole or of ASE Atoms.

    The file may be XYZ (plain, extended or Tinker), PDB, PQR, PDBQT, mmCIF, GRO, SDF/MOL, MOL2, a Z-matrix,
    Molden, fchk, Turbomole, or an input or output of Gaussian, ORCA or Q-Chem.
    `basis` and `ecp` are names, in any case, or files, and a basis brings its own ECP; `cart` means Cartesian
    functions. `charge` and `unit` ("angstrom" or "bohr") default to what the file states, else to 0 and
    angstrom, and contradicting the file is an error. Faults raise InputError, and doubts an InputWarning.
    """
    geometry = read_geometry(Path(path)) if isinstance(path, str | os.PathLike) else _from_object(path)
    for message in needed_surroundings(geometry).values():
        warnings.warn(message, InputWarning, stacklevel=2)
    return build_molecule(geometry, basis, charge, unit=unit, cart=cart, ecp=ecp)


def build_molecule(
    geometry: Geometry,
    basis: str,
    charge: int | None = None,
    *,
    unit: str | None = None,
    cart: bool = False,
    ecp: str | None = None,
    basis_on: Sequence[str] = (),
) -> gto.Mole:
    if geometry.periodic:
        raise geometry.error(f'Lattice: {PERIODIC}; to treat the atoms as one molecule, set pbc="F F F"')
    doubtful = charge is None and (geometry.charge is None or geometry.charge_is_inferred)
    unit_is_given = unit is not None
    charge, unit = _agreed_charge(geometry, charge), agreed_unit(geometry, unit)
    if geometry.multiplicity not in (None, 1):
        raise InputError(
            f"{geometry.source}: open shell: the multiplicity is {geometry.multiplicity}, "
            "and only closed shells are supported"
        )
    angstrom = geometry.positions * (BOHR if unit == "bohr" else 1.0)
    with _naming(geometry.source):
        check_positions(np.clip(angstrom, -1e300, 1e300) / BOHR, geometry.atom)
    numbers = atomic_numbers(geometry, angstrom)
    check_geometry(geometry, numbers, angstrom, unit_is_given)
    if doubtful:
        check_charge(geometry, numbers, angstrom)

    region = geometry.region
    roster = Roster(
        numbers,
        angstrom,
        geometry.residues,
        geometry.names,
        geometry.serials,
        len(region.cuts) if region else 0,
    )
    labels, sets = labels_and_sets(roster, basis, ecp, basis_on)
    mol = gto.Mole(verbose=0, unit=unit, cart=bool(cart), **sets)
    mol.atom = list(zip(labels, geometry.positions.tolist()))
    mol.build(dump_input=False, parse_arg=False, spin=None)  # the spin follows the electrons
    mol.charge, mol.spin = charge or 0, 0
    attach(mol, roster)
    if region:
        mol._region = {"selection": region.selection, "added": region.added, "cuts": region.cuts}
    if needed := needed_surroundings(geometry):
        mol._surroundings = needed
    with _naming(geometry.source):
        check_molecule(mol)
    return mol


@contextmanager
def _naming(source: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def _agreed_charge(geometry: Geometry, charge: int | None) -> int | None:
    if charge is None:
        return geometry.charge
    if not isinstance(charge, Real) or not abs(charge) < 1e9 or charge != int(charge):
        raise InputError(f"the charge must be a whole number of a possible size, not {charge!r}")
    if geometry.charge not in (None, charge) and geometry.charge_is_inferred:
        geometry.warn(
            f"the atoms' charges add up to {geometry.charge}, but the given charge of {charge} is used"
        )
    elif geometry.charge not in (None, charge):
        raise InputError(f"{geometry.source} states a charge of {geometry.charge}, but {charge} was given")
    return int(charge)


def agreed_unit(geometry: Geometry, unit: str | None) -> str:
    if unit is None:
        return geometry.unit or "angstrom"
    if (known := UNITS.get(str(unit).lower())) is None:
        raise InputError(f"the unit must be angstrom or bohr, not {unit!r}")
    if geometry.unit not in (None, known):
        raise InputError(f"{geometry.source} has its coordinates in {geometry.unit}, but {known} was given")
    return known


def _from_object(source: "gto.Mole | Atoms") -> Geometry:
    name = f"the {type(source).__name__}"
    if is_periodic(source):
        raise InputError(f"{name}: this is a periodic cell, and only finite molecules are supported")
    if isinstance(source, gto.Mole):
        atoms = source._atom or (gto.format_atom(source.atom, unit=source.unit) if source.atom else [])
        labels, positions = [label for label, _ in atoms], np.array([position for _, position in atoms])
        geometry = Geometry(name, labels, positions, None, "bohr", source.charge, abs(source.spin or 0) + 1)
    elif hasattr(source, "get_chemical_symbols"):
        geometry = Geometry(name, source.get_chemical_symbols(), source.get_positions(), None, "angstrom")
        geometry = with_arrays(with_info(geometry, source.info), source)
    else:
        raise InputError(f"expected a path, a pyscf.gto.Mole or ASE Atoms, not {type(source).__name__}")
    check_atom_count(len(geometry.labels), name)
    return geometry
