"""Turbomole's `coord` and `control`: data groups that start with `$`, and may lie in other files."""

import re

from spamm_tdscf.molecule.formats.point_charges import read_rows
from spamm_tdscf.molecule.formats.surroundings import surroundings
from spamm_tdscf.molecule.geometry import PERIODIC, Geometry, geometry_of
from spamm_tdscf.molecule.text import Line, filled, last_whole, matches, read_beside, refuse, section

_PLAIN_CHARGES = r"\S+(?:\s+(?:nocheck|list|selfenergy|thr=\S+|mxrank=0))*\s*$"  # no multipoles or widths


def read(lines: list[Line]) -> Geometry:
    lines = filled(lines, "#")
    refuse(r"\$coord.*\bfrac|\$periodic\s+[^0\s]", lines, PERIODIC)
    refuse(r"charge\s*=", _group(lines, "atoms"), "this changes a nuclear charge, which is not supported")
    refuse(r"\$uhf", lines, "open shell: the job is unrestricted, and only closed shells are supported")
    head, *atoms = _group(lines, "coord") or lines[:1]
    rows = [["".join(fields[3:4]).capitalize(), *fields[:3]] for fields in map(Line.fields, atoms)]
    unpaired = last_whole(r"\$(?:eht.*\bunpaired\s*=|spin\s)\s*(\S+)", lines, "the spin")
    charge = last_whole(r"\$(?:eht.*\bcharge\s*=|chrg\s)\s*(\S+)", lines, "the charge")
    computed = last_whole(r"(\S+)", _group(lines, "charge")[1:2], "the charge")  # by the last SCF
    charges = _group(lines, "point_charges")
    plain = matches(_PLAIN_CHARGES, charges[:1])
    return geometry_of(head, atoms, rows)._replace(
        unit="angstrom" if re.search(r"\sang", head.text.lower()) else "bohr",
        charge=charge if computed is None else computed,
        charge_doubt="only $closed shells tells the charge" if _group(lines, "closed") else None,
        multiplicity=None if unpaired is None else unpaired + 1,
        point_charges=read_rows(charges[1:], "x y z q", bohr=True) if plain else None,
        surroundings=surroundings(head.source, "turbomole", "\n".join(line.text for line in lines)),
    )


def _group(lines: list[Line], name: str) -> list[Line]:
    """From its heading on, or nothing."""
    for head, match in matches(rf"\${name}\b.*\bfile\s*=\s*(\S+)", lines)[:1]:
        lines = filled(read_beside(head, match[1]), "#")
    return section(rf"\${name}\b", r"\$", lines)
