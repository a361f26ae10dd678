"""From one frame of a simulation to the geometry that is computed."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from spamm_tdscf.errors import InputError
from spamm_tdscf.molecule.geometry import Geometry, Region
from spamm_tdscf.molecule.labels import SYMBOLS
from spamm_tdscf.molecule.selection import core_and_reach, select
from spamm_tdscf.molecule.simulation.cut import check_edge, cut_out, embedding
from spamm_tdscf.molecule.simulation.periodic import gathered, made_whole
from spamm_tdscf.molecule.simulation.system import System, named_as_in, places_in, system_of, with_sites

ELEMENT_LETTERS = "HCNOS"  # a label that is just one of these leaves no doubt


def snapshot(
    frame: Geometry, topology: System | None, quantum: str | None, focus: str | None, charge: int | None
) -> Geometry:
    """Whole molecules around the `quantum` atoms, the rest as charges; or else all, around those in `focus`.

    The `frame` is in angstrom, and `charge` is the user's for the result.
    """
    angstrom = places_in(frame)
    system = _matched(frame, topology, len(angstrom)) if topology else system_of(frame)
    if quantum and system.charges is None:
        raise InputError(
            f"--quantum makes point charges of the other atoms, but {system.source} has no partial charges; "
            "give a PQR or MOL2 file, or an Amber, GROMACS or CHARMM topology with --topology"
        )
    angstrom = made_whole(angstrom, system.bonds, frame.box)
    system.check_bonds(angstrom, frame.source)
    molecule = connected_components(system.bonds)[1]
    try:
        centre, reach = np.flatnonzero(molecule == np.bincount(molecule).argmax()).tolist(), 0.0
        if selection := quantum or focus:
            centre, reach = core_and_reach(system.roster(angstrom), selection)
        angstrom = gathered(angstrom, molecule, frame.box, np.array(centre), reach)
        roster = system.roster(angstrom)
        chosen = select(roster, quantum) if quantum else list(range(len(angstrom)))
    except InputError as error:
        raise InputError(f"{'--quantum' if quantum else '--atoms'}: {error}") from None

    cut = cut_out(system, chosen)
    check_edge(system, cut, angstrom)
    atoms = cut.atoms[system.numbers[cut.atoms] > 0]
    known_as = [*atoms.tolist(), *cut.hosts.tolist()]
    geometry = frame._replace(
        labels=[SYMBOLS[z] for z in system.numbers[atoms]] + ["H"] * len(cut.hosts),
        positions=np.vstack([angstrom[atoms], cut.caps(angstrom)]),
        names=system.names and [system.names[atom] for atom in known_as],
        residues=system.residues and [system.residues[atom] for atom in known_as],
        serials=known_as if quantum or topology else None,
        lines=None,
        atom_names=False,
        cell=None,
        periodic=frame.periodic and frame.box is None,
    )
    if system.charges is None:
        return geometry
    if not quantum and charge is None and not frame.charge_is_inferred:
        charge = frame.charge
    charge, charges = embedding(system, cut, angstrom, charge)
    geometry = geometry._replace(charge=charge, charge_is_inferred=system.needs_check, charge_doubt=None)
    if not quantum:
        return geometry
    bonds = list(zip(roster.labels(cut.hosts), roster.labels(cut.replaced)))
    added = len(np.setdiff1d(atoms, chosen))
    return geometry._replace(region=Region(quantum, added, bonds, charges))


def _matched(frame: Geometry, topology: System, count: int) -> System:
    if count != len(topology.numbers):
        raise InputError(
            f"the topology {topology.source} does not match {frame.source}: it has "
            f"{len(topology.numbers):,} atoms, and the frame {count:,}"
        )
    places = np.flatnonzero(with_sites(frame, np.ones(len(frame.positions)), 0))
    symbols = [SYMBOLS[z] if z else "" for z in topology.numbers[places].tolist()]
    for atom, (label, symbol) in enumerate(zip(frame.labels, symbols)):
        if len(label) == 1 and label in ELEMENT_LETTERS and symbol[:1] not in (label, ""):
            raise InputError(
                f"the topology {topology.source} does not match {frame.source}: {frame.atom(atom)} is "
                f"{symbol} there; the atoms must be in the same order"
            )
    return named_as_in(frame, topology)
