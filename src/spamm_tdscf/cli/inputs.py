"""The molecule and its surroundings, from the files and options of a job."""

import logging
import re
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from spamm_tdscf.cli.request import Request
from spamm_tdscf.errors import InputError
from spamm_tdscf.molecule.environment.charges import PointCharges, warn_of_bonded
from spamm_tdscf.molecule.environment.files import from_table, read_point_charges
from spamm_tdscf.molecule.formats import read_geometry
from spamm_tdscf.molecule.geometry import Geometry, warn_of_frames
from spamm_tdscf.molecule.mixed_basis import ecp_electrons
from spamm_tdscf.molecule.reader import build_molecule
from spamm_tdscf.molecule.text import number

if TYPE_CHECKING:
    from spamm_tdscf.molecule.simulation.system import System


def read_inputs(request: Request) -> tuple[dict[str, Any], dict[str, Any]]:
    """The fields of the Mole, whose own pickle loses its arrays' shapes, and the environment's arguments."""
    if request.quantum is None and request.topology is None:
        return inputs_of(read_geometry(request.file), request)
    from spamm_tdscf.molecule.simulation.trajectory import Trajectory

    trajectory = Trajectory(request.file, request.topology)
    frame = next(trajectory.frames([1], request.unit))()._replace(source=str(request.file))
    if trajectory.count(most=2) > 1:
        warn_of_frames(str(request.file), "`spamm-tdscf ensemble` takes them all")
    return inputs_of(frame_geometry(request, frame, trajectory.topology), in_angstrom(request))


def in_angstrom(request: Request) -> Request:
    """For a frame, which has been converted. A unit that was given still vouches for its bond lengths."""
    return replace(request, unit=request.unit and "angstrom")


def frame_geometry(request: Request, frame: Geometry, topology: "System | None") -> Geometry:
    from spamm_tdscf.molecule.simulation.snapshot import snapshot

    if request.quantum is None and topology is None and frame.box is None:
        return frame
    return snapshot(frame, topology, request.quantum, request.atoms, request.charge)


def inputs_of(geometry: Geometry, request: Request) -> tuple[dict[str, Any], dict[str, Any]]:
    mol = build_molecule(
        geometry,
        request.basis,
        request.charge,
        unit=request.unit,
        cart=request.cart,
        ecp=request.ecp,
        basis_on=request.basis_on,
    )
    if request.checkpoint and request.checkpoint.is_file() and not request.basis_on:
        from spamm_tdscf.checkpoint.store import in_stored_sets

        mol = in_stored_sets(request.checkpoint, mol, request)
    if cores := [f"{core} of {element}" for element, core in ecp_electrons(mol).items()]:
        log = logging.getLogger("spamm_tdscf")
        log.info("an ECP replaces core electrons: %s", ", ".join(cores), extra={"phase": "input"})
    charges = None if geometry.point_charges is None else from_table(geometry.point_charges)
    if request.point_charges:
        given = read_point_charges(request.point_charges)
        if charges and any(a.shape != b.shape or (a != b).any() for a, b in zip(charges, given)):
            raise InputError(f"{request.file} has point charges of its own, and --point-charges gives others")
        charges = given
    if geometry.region and len(geometry.region.charges):
        parts = [from_table(geometry.region.charges)]
        if charges:
            warn_of_bonded(charges, mol)
            parts.append(charges)
        charges = PointCharges(*map(np.concatenate, zip(*parts)))
    fields = {name: value for name, value in vars(mol).items() if name != "stdout"}
    return fields, {"point_charges": charges, "solvent": _solvent(request.solvent)}


def _solvent(option: str | None) -> object:
    """Names may hold commas too, as 1,4-dioxane does."""
    if re.fullmatch(r"\d+,\d+", option or ""):
        raise InputError(
            f"--solvent {option} may be one number with a decimal comma; give the static and the optical "
            "dielectric constant with decimal points, as in 78.36,1.78"
        )
    numbers = [number(part.strip()) for part in (option or "").split(",")]
    return option if None in numbers else tuple(numbers)
