"""Q-Chem's input: sections from `$name` to `$end`."""

from itertools import pairwise

from spamm_tdscf.molecule.formats.point_charges import read_rows
from spamm_tdscf.molecule.formats.surroundings import surroundings
from spamm_tdscf.molecule.formats.z_matrix import is_state, read_molecule
from spamm_tdscf.molecule.geometry import Geometry, first_frame
from spamm_tdscf.molecule.text import Line, filled, matches, section


def read(lines: list[Line]) -> Geometry:
    lines = filled(first_frame("@@@", lines, "jobs"), "!") or lines
    head, *molecule = section(r"\$molecule", r"\$", lines) or lines[:1]
    if not molecule or not is_state(molecule[0]):
        raise head.error("no charge, multiplicity and atoms follow; for READ, give the file that has them")
    charges = section(r"\$external_charges", r"\$", lines)[1:]
    if lines[-1] in molecule + charges:
        raise lines[-1].error("no $end closes this section, so the file may be cut short")
    # A line of dashes starts a fragment, whose own charge and multiplicity come next.
    atoms = [b for a, b in pairwise(molecule) if "--" not in (a.text.strip()[:2], b.text.strip()[:2])]
    bohr = bool(matches(r"input_bohr[\s=]+(?:true|1)", lines))
    return read_molecule([molecule[0], *atoms])._replace(
        unit="bohr" if bohr else "angstrom",
        point_charges=read_rows(charges, "x y z q", bohr) if charges else None,
        surroundings=surroundings(head.source, "qchem", "\n".join(line.text for line in lines)),
    )
