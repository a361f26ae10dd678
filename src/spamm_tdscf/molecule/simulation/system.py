"""What a simulation's atoms are, whatever their places."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from spamm_tdscf.errors import InputError
from spamm_tdscf.molecule.geometry import Geometry, Residue
from spamm_tdscf.molecule.labels import RADII, atomic_numbers
from spamm_tdscf.molecule.roster import Roster
from spamm_tdscf.molecule.simulation.periodic import made_whole, periodic_bonds

STRETCHED = 1.6  # of the sum of covalent radii; no simulation stretches a bond so far


class System(NamedTuple):
    """Virtual sites count among the atoms, with the element 0 and a bond to the atom that carries them."""

    source: str
    numbers: np.ndarray
    names: Sequence[str] | None
    residues: Sequence[Residue] | None
    charges: np.ndarray | None
    bonds: sparse.csr_array
    needs_check: bool = False  # of the charge; some programs' partial charges ignore the formal ones

    def roster(self, angstrom: np.ndarray) -> Roster:
        return Roster(self.numbers, angstrom, self.residues, self.names, bonds=self.bonds)

    def check_bonds(self, angstrom: np.ndarray, frame: str) -> None:
        """In whole molecules. Atoms in another order than the topology's show here."""
        first, second = sparse.triu(self.bonds).nonzero()
        lengths = np.linalg.norm(angstrom[first] - angstrom[second], axis=1)
        radii = RADII[self.numbers[first]] + RADII[self.numbers[second]]
        ratios = np.where(self.numbers[first] * self.numbers[second], lengths / radii, 0)
        if ratios.max(initial=0) > STRETCHED:
            bond, roster = int(ratios.argmax()), self.roster(angstrom)
            ends = " and ".join(f"{roster.label(a)} (atom {a + 1})" for a in (first[bond], second[bond]))
            raise InputError(
                f"{frame}: {ends} are bonded in {self.source}, but {lengths[bond]:.1f} angstrom apart: the "
                "topology does not match these atoms or their order, the frame is damaged or lacks its "
                "periodic box, or a molecule is bonded to its own image"
            )


def graph(pairs: np.ndarray, count: int) -> sparse.csr_array:
    """Symmetric, with a 1 for each pair."""
    one_way = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.reshape(-1, 2).T)), (count, count))
    return sparse.csr_array(one_way + one_way.T > 0, dtype=int)


def residue_chains(residues: Sequence[Residue] | None, count: int) -> sparse.csr_array:
    """Links each atom to the one before it in its residue."""
    later = np.array([n for n in range(1, count) if residues and residues[n] == residues[n - 1]], int)
    return graph(np.column_stack([later - 1, later]), count)


def with_sites(geometry: Geometry, values: ArrayLike, of_sites: ArrayLike | None = None) -> np.ndarray:
    """A value for each of a file's atoms and virtual sites. By default a site has that of the atom before."""
    sites = np.empty((0, 5)) if geometry.sites is None else geometry.sites
    before = sites[:, 0].astype(int) - np.arange(len(sites))
    array = np.asarray(values)
    return np.insert(
        array, before, array[np.maximum(before - 1, 0)] if of_sites is None else of_sites, axis=0
    )


def places_in(geometry: Geometry) -> np.ndarray:
    return with_sites(geometry, geometry.positions, None if geometry.sites is None else geometry.sites[:, 2:])


def named_as_in(geometry: Geometry, system: System) -> System:
    """With the residues and names of the user's structure, where it has them."""
    if not (geometry.residues and geometry.names):
        return system
    atoms = with_sites(geometry, np.arange(len(geometry.labels))).tolist()
    names = [geometry.names[atom] if z else "" for atom, z in zip(atoms, system.numbers)]
    return system._replace(names=names, residues=[geometry.residues[atom] for atom in atoms])


def system_of(geometry: Geometry) -> System:
    """Of a geometry file in angstrom, with the bonds that its distances show."""
    angstrom, count = geometry.positions, len(geometry.labels)
    # Labels such as CA are read by the distance to the next atom, which a box must not have parted.
    numbers = atomic_numbers(
        geometry, made_whole(angstrom, residue_chains(geometry.residues, count), geometry.box)
    )
    is_atom = with_sites(geometry, np.ones(count, bool), False)
    atoms, sites = np.flatnonzero(is_atom), np.flatnonzero(~is_atom)
    carriers = atoms[with_sites(geometry, np.arange(count))[sites]]
    pairs = np.vstack(
        [atoms[periodic_bonds(numbers, angstrom, geometry.box)], np.column_stack([sites, carriers])]
    )
    charges = geometry.partial_charges
    if charges is not None and geometry.sites is not None:
        charges = with_sites(geometry, charges, geometry.sites[:, 1])
    bonds = graph(pairs, len(is_atom))
    system = System(geometry.source, with_sites(geometry, numbers, 0), None, None, charges, bonds)
    return named_as_in(geometry, system._replace(needs_check=geometry.charge_is_inferred))
