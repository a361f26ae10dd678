"""The surroundings that a molecule's file names. A Mole cannot hold them, but remembers that they are due."""

from spamm_tdscf.molecule.geometry import Geometry

_ADVICE = {
    "point_charges": "point charges ({}); give them with --point-charges, or give the ground state "
    "point_charges=read_point_charges(path)",
    "solvent": "a solvent ({}), which is not read, since our cavity differs; name it with --solvent or "
    "solvent=, or give the dielectric constants 1.0,1.0 for none",
}


def needed_surroundings(geometry: Geometry) -> dict[str, str]:
    """The ground state raises each message if it lacks the argument of that name."""
    named = {} if geometry.point_charges is None else {"point_charges": "among the atoms"}
    return {
        kind: f"{geometry.source}: the job has {_ADVICE[kind].format(place)}"
        for kind, place in (named | dict(geometry.surroundings)).items()
    }
