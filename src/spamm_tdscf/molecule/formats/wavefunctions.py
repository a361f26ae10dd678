"""The atoms of Molden files and formatted checkpoints. IOData and cclib refuse those that lack orbitals."""

import numpy as np

from spamm_tdscf.molecule.formats.surroundings import surroundings
from spamm_tdscf.molecule.geometry import GHOSTS, Geometry, geometry_of
from spamm_tdscf.molecule.labels import atomic_number
from spamm_tdscf.molecule.text import Line, filled, last_whole, matches, number, refuse, section

_LARGEST_CHARGE = 7  # beyond it, the orbitals lack an ECP's core that the file does not mention
_FCHK_HEADING = r"[a-z].*\s[ICRLH]\s+\S"


def read_molden(lines: list[Line]) -> Geometry:
    lines = filled(lines)
    head, *atoms = section(r"\[atoms\]", r"\[", lines) or section(r"\[fr-coord\]", r"\[", lines) or lines[:1]
    refuse(r"\S+\s+\d+\s+0(?:\s+\S+){3}\s*$", atoms, GHOSTS)
    rows = [line.text.split() for line in atoms]
    unit = "angstrom" if "ang" in head.text.lower() else "bohr"
    # The name gives the element, since the third column may lack an ECP's core.
    start = 3 if "atoms" in head.text.lower() else 1
    geometry = geometry_of(head, atoms, [[row[0].capitalize(), *row[start:]] for row in rows], unit=unit)
    occupations = np.array([number(match[1]) or 0 for _, match in matches(r"occup\s*=\s*(\S+)", lines)])
    beta = [match[1] in "bB" for _, match in matches(r"spin\s*=\s*([ab])", lines)]
    unrestricted = any(beta) and len(beta) == len(occupations)
    if not (unrestricted or (occupations > 1.5).any()) or not (occupations <= 2.1).all():
        return geometry  # no orbitals, or transition orbitals
    nuclei = {row[1]: line.whole(row[2], "the atomic number") for line, row in zip(atoms, rows)}
    for line, match in matches(r"\w+\s+(\d+)\s+(\S+)", section(r"\[pseudo\]", r"\[", lines)):
        nuclei[match[1]] = line.whole(match[2], "the nuclear charge")
    elements = {row[1]: atomic_number(row[0].rstrip("0123456789")) for row in rows}
    for line, match in matches(r"(\d+)\s*:\s*(\S+)", section(r"\[core\]", r"\[", lines)):
        nuclei[match[1]] = elements.get(match[1], 0) - line.whole(match[2], "the number of core electrons")
    if abs(charge := sum(nuclei.values()) - round(occupations.sum())) > _LARGEST_CHARGE:
        return geometry._replace(charge_doubt=f"the orbitals leave a charge of {charge}, as with an ECP")
    unpaired = occupations @ np.where(beta, -1, 1) if unrestricted else (occupations == 1).sum()
    return geometry._replace(charge=charge, charge_is_inferred=True, multiplicity=abs(round(unpaired)) + 1)


def read_fchk(lines: list[Line]) -> Geometry:
    def array(name: str) -> list[Line]:
        """A line for each value."""
        rows = section(rf"{name}\s+[IR]\s+N=", _FCHK_HEADING, lines)
        values = [line._replace(text=value) for line in rows[1:] for value in line.text.split()]
        if rows and last_whole(r".*N=\s*(\S+)", rows[:1], "the count") != len(values):
            raise rows[0].error(f"{len(values)} values follow, and not as many as are declared")
        return values

    atoms, coordinates = array(r"Atomic\s+numbers"), array(r"Current\s+cartesian\s+coordinates")
    refuse(r"0(?:\.0*)?(?:E\+0+)?$", atoms + array(r"Nuclear\s+charges"), GHOSTS)
    route = "".join(line.text for line in section(r"Route\s+C\s", _FCHK_HEADING, lines)[1:])
    rows = [[line.text, *(x.text for x in coordinates[3 * n : 3 * n + 3])] for n, line in enumerate(atoms)]
    return geometry_of(lines[0], atoms, rows, unit="bohr")._replace(
        charge=last_whole(r"Charge\s+I\s+(\S+)", lines, "the charge"),
        multiplicity=last_whole(r"Multiplicity\s+I\s+(\S+)", lines, "the multiplicity"),
        surroundings=surroundings(lines[0].source, "gaussian", "" if "genchk" in route.lower() else route),
    )
