"""The last geometry in an output of Gaussian, ORCA or Q-Chem.

cclib needs a job's other results to be whole too, and ASE tells of no charge, ghost atoms or surroundings.
"""

import re
from itertools import pairwise

from spamm_tdscf.molecule.formats.surroundings import surroundings
from spamm_tdscf.molecule.geometry import GHOSTS, PERIODIC, Geometry, geometry_of
from spamm_tdscf.molecule.labels import SYMBOLS
from spamm_tdscf.molecule.text import Line, filled, matches, refuse

_TABLES = (
    r"(?P<gaussian>Input|Standard|Z-Matrix)\s+orientation:"
    r"|(?P<orca>CARTESIAN)\s+COORDINATES\s+\(ANGSTROEM\)|(?P<qchem>Standard)\s+Nuclear\s+Orientation"
)
MARK = rf"Entering\s+(?:Gaussian\s+System|Link\s+1\s)|\*\s+O\s+R\s+C\s+A\s+\*|Welcome\s+to\s+Q-Chem|{_TABLES}"

_STATES = {  # the charge and the multiplicity; not those of a fragment or of an inner layer
    "gaussian": r"Charge\s*=\s*(\S+)\s+Multiplicity\s*=\s*(\S+)\s*"
    r"(?:$|in\s+supermolecule|for\s+low.*\sreal\s)",
    "orca": r"Total\s+Charge\s+Charge\s+\.+\s+(\S+)\s+Multiplicity\s+Mult\s+\.+\s+(\S+)"
    r"|\|\s*\d+>\s*\*\s*[a-z]+\s+([+-]?\d+)\s+(\d+)",  # jobs with no SCF of ORCA's own only echo them
    "qchem": r"\$molecule\s+([+-]?\d+)[\s,]+(\d+)",
}
_GHOSTS = {
    "gaussian": r"\d+\s+(?:0|\d+\s+1000)\s",
    "orca": r"Q\s|\S+[:>]\s|\d+\s+(?!(?:XX?|DA|-)\s)\S+\s+0\.0+(?:\s+\S+){5}\s*$",  # in either unit's table
    "qchem": r"\d+\s+GH\s",
}
_DUMMIES = ("X", "XX", "DA", "-", "-1")
_OPTIMISING = r"(?:Berny|[\s*]*Geometry)\s+optimization"
_FAILED = r"Optimization\s+stopped|.*optimization\s+did\s+not\s+converge|.*MAXIMUM\s+OPTIMIZATION\s+CYCLES"
_FINISHED = (
    r"Normal\s+termination|[\s*]*(?:ORCA\s+TERMINATED\s+NORMALLY|Thank\s+you\s+very\s+much)"
    r"|Optimization\s+completed|[\s*]*(?:THE\s+)?OPTIMIZATION\s+(?:HAS\s+)?CONVERGED"
)


def read(lines: list[Line]) -> Geometry:
    lines = filled(lines)
    if not (tables := matches(_TABLES, lines)):
        raise lines[-1].error("the output ends without a table of coordinates: no atoms")
    head, program = tables[-1][0], str(tables[-1][1].lastgroup)
    before, after = lines[: lines.index(head)], lines[lines.index(head) :]
    atoms, earlier = _table(after, program), [line for line, m in tables[:-1] if m[0] == tables[-1][1][0]]
    if earlier and len(_table(lines[lines.index(earlier[0]) :], program)) != len(atoms):
        raise head.error("the output has several molecules, as fragments or jobs; save the one meant as XYZ")
    refuse(_GHOSTS[program], after[: 2 * len(atoms) + 6] if program == "orca" else atoms, GHOSTS)
    refuse(r"\d+\s+-2\s", atoms, PERIODIC)
    ending = lines[lines.index(earlier[-1]) :] if earlier else lines
    if (earlier or matches(_OPTIMISING, lines)) and (
        matches(_FAILED, ending) or not matches(_FINISHED, ending)
    ):
        raise head.error("the optimisation did not converge; to use this last geometry, save it as XYZ")
    rows = {line: line.text.split()[program != "orca" :] or [""] for line in atoms}
    rows = {line: row for line, row in rows.items() if row[0].upper() not in _DUMMIES}
    symbols = {str(z): symbol for z, symbol in enumerate(SYMBOLS)}
    table = [[symbols.get(row[0], row[0].capitalize()), *row[1:][-3:]] for row in rows.values()]
    geometry = geometry_of(
        head, list(rows), table, unit="bohr" if "bohr" in head.text.lower() else "angstrom"
    )
    both = [a._replace(text=f"{a.text} {b.text}") for a, b in pairwise(lines)]  # a state may take two lines
    for line, match in matches(_STATES[program], before if program == "gaussian" else both)[-1:]:
        charge, multiplicity = (line.whole(value, "the state") for value in match.groups() if value)
        geometry = geometry._replace(charge=charge, multiplicity=multiplicity)
    return geometry._replace(surroundings=surroundings(head.source, program, _echo(program, before)))


def _table(lines: list[Line], program: str) -> list[Line]:
    """The rows between two rules, below the heading that starts `lines`."""
    rules = [lines.index(line) for line, _ in matches("---", lines)[:3]][program == "gaussian" :]
    if len(rules) < 2:
        raise lines[0].error("the last geometry is cut short")
    return lines[rules[0] + 1 : rules[1]]


def _echo(program: str, lines: list[Line]) -> str:
    """The keywords of the input."""
    if program == "orca":
        return " ".join(match[1] for _, match in matches(r"\|\s*\d+>([^#]*)", lines))
    text = "\n".join(line.text.partition("!")[0] for line in lines)
    if program == "qchem":
        return text.rpartition("User input:")[2]
    routes = [re.sub("\n ?", "", route) for route in re.findall(r"---\s*\n ?(#.*?)\n *---", text, re.DOTALL)]
    # Gaussian writes the route of the second step of Opt Freq itself, with SCRF=Check even in vacuum.
    return next((route for route in reversed(routes) if "genchk" not in route.lower()), "")
