"""Point charges in files of their own, and in the inputs of Gaussian and ORCA.

Each reader gives rows of (charge, x, y, z), in angstrom.
"""

import math
import re
from itertools import takewhile
from pathlib import Path

import numpy as np
from pyscf.data.nist import BOHR

from spamm_tdscf.errors import InputError
from spamm_tdscf.molecule.geometry import warn
from spamm_tdscf.molecule.text import Line, is_integer, number, read_lines

LARGEST_CHARGE = 8.0  # of any ion
_DECIMAL = re.compile(r"-?\d*\.\d+")
_PDB_TAIL = re.compile(r"[ \d]{3}\.\d\d[ \d-]{3}\.\d\d(?!\d)")  # an occupancy and a temperature factor


def read_table(lines: list[Line]) -> np.ndarray:
    """Rows of `q x y z`, perhaps after their count and a title."""
    source = lines[0].source
    rows = [line for line in lines if (text := line.text.lstrip()) and text[0] not in "#!"]
    if rows and is_integer(rows[0].text.partition("#")[0].strip()):
        head, rows = rows[0], rows[1:]
        count = int(head.text.partition("#")[0])
        if len(rows) == count + 1 and not _is_row(rows[0]):
            del rows[0]
        if len(rows) != count:
            raise head.error(f"{count:,} point charges are announced, but {len(rows):,} lines follow")
    if not rows:
        raise InputError(f"{source}: there are no point charges")
    try:
        table = np.loadtxt([line.text for line in rows], ndmin=2)
    except ValueError:  # the slow way knows more ways to write a number, and names a faulty line
        table = np.empty((0, 0))
    if table.shape[1] != 4 or not np.isfinite(table).all():
        table = np.array([_row(line) for line in rows])
    if (largest := abs(table[:, 0]).max()) > LARGEST_CHARGE > abs(table[:, 3]).max():
        warn(source, f"a charge is as large as {largest:g}; the columns must be q x y z, not x y z q")
    return table


def read_pqr(lines: list[Line]) -> np.ndarray:
    model = list(takewhile(lambda line: not line.text.startswith("ENDMDL"), lines))
    if any(map(is_pqr_record, lines[len(model) :])):
        warn(lines[0].source, "the file has several frames (models), and only the first is read")
    records, rows = list(filter(is_pqr_record, model)), []
    if ".pqr" not in Path(lines[0].source.lower()).suffixes and all(
        _PDB_TAIL.match(r.text, 54) for r in records
    ):
        raise InputError(f"{lines[0].source}: a PDB file holds no partial charges; give a PQR file")
    for line in records:
        if len(values := _DECIMAL.findall(line.text)) != 5:  # negative numbers may touch the one before
            raise line.error(f"expected x, y, z, a charge and a radius, but found {line.quoted()}")
        rows.append([values[3], *values[:3]])
    return np.array(rows, float)


def is_pqr_record(line: Line) -> bool:
    return line.text.startswith(("ATOM", "HETATM"))


def gaussian_charges(route: str, sections: list[list[Line]], bohr: bool) -> np.ndarray | None:
    """For the keyword Charge, the first of the `sections` after the atoms that has rows of `x y z q`.

    None if they are elsewhere, or if their frame or their unit is in doubt.
    """
    keyword = re.search(r"(?<![\w=(,])charge\b(?:\s*=?\s*\(([^)]*)\)|\s*=\s*(\w+))?", route, re.IGNORECASE)
    if not keyword:
        return None
    options = set(re.findall(r"\w+", (keyword[1] or keyword[2] or "").lower()))
    in_bohr, in_angstrom = options & {"bohr", "bohrs"}, options & {"angstrom", "angstroms"}
    if options - in_bohr - in_angstrom - {"inputorientation"} or (bohr and not in_bohr and not in_angstrom):
        return None
    for section in takewhile(lambda part: not part or "--link1--" not in part[0].text.lower(), sections):
        if section and _is_row(section[0]):
            table = np.array([_row(line, "x y z q") for line in section])
            return np.column_stack([table[:, 3], table[:, :3] * (BOHR if in_bohr else 1)])
    return None


def split_orca_charges(following: list[Line]) -> tuple[list[Line], list[list[float]]]:
    """The lines after `* xyz` without the block's rows `Q q x y z`, and those rows in the input's unit."""
    others, rows = [], []
    for n, line in enumerate(following):
        text, star, _ = line.text.partition("*")
        if match := re.match(r"\s*q(?:\(\d+\))?\s(.*)", text, re.IGNORECASE):
            rows.append(_row(line._replace(text=match[1])))
            others += [line._replace(text=star)] if star else []
        else:
            others.append(line)
        if star or re.match(r"\s*end\b", text, re.IGNORECASE):
            return others + following[n + 1 :], rows
    return others, rows


def orca_charge_file(lines: list[Line]) -> np.ndarray | None:
    """Those of `%pointcharges "name"`, which lies beside the input. None if there is no such file."""
    for line in lines:
        if match := re.match(r'\s*%\s*pointcharges\s+"([^"]+)"', line.text, re.IGNORECASE):
            path = Path(line.source).parent / match[1]
            return read_table(read_lines(path)) if path.is_file() else None
    return None


def _values(line: Line) -> list[float]:
    """Empty unless there are four finite numbers, and after them at most a label."""
    values = [number(field) for field in line._replace(text=line.text.partition("#")[0]).fields()]
    finite = [value for value in values[:4] if value is not None and math.isfinite(value)]
    return finite if len(finite) == 4 and values[4:] in ([], [None]) else []


def _is_row(line: Line) -> bool:
    return bool(_values(line))


def _row(line: Line, layout: str = "q x y z") -> list[float]:
    if not (values := _values(line)):
        raise line.error(f"expected a point charge as four numbers, {layout}, but found {line.quoted()}")
    return values
