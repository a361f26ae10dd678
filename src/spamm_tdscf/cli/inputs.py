"""The molecule and its surroundings, from the files and options of a job."""

import logging
import re
from typing import Any

from spamm_tdscf.cli.request import Request
from spamm_tdscf.errors import InputError
from spamm_tdscf.molecule.environment.files import from_table, read_point_charges
from spamm_tdscf.molecule.formats import read_geometry
from spamm_tdscf.molecule.mixed_basis import ecp_electrons
from spamm_tdscf.molecule.reader import build_molecule
from spamm_tdscf.molecule.text import number


def read_inputs(request: Request) -> tuple[dict[str, Any], dict[str, Any]]:
    """The fields of the Mole, whose own pickle loses its arrays' shapes, and the environment's arguments."""
    geometry = read_geometry(request.file)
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
