"""Tables of point charges. Each reader gives rows of (charge, x, y, z)."""

import math

import numpy as np
from pyscf.data.nist import BOHR

from spamm_tdscf.errors import InputError
from spamm_tdscf.molecule.text import Line, filled, is_integer, matches, number

LARGEST_CHARGE = 8.0  # of any ion
LARGEST_PARTIAL_CHARGE = 1.5  # of a force field's phosphorus
_HEADING = r"[#!\W]*(?:((?:q|charges?)\W+x\W+y\W+z)|x\W+y\W+z\W+(?:q|charges?))\W*$"


def read_table(lines: list[Line], layout: str | None = None) -> np.ndarray:
    """Rows of `q x y z` or `x y z q`, perhaps after their count, a title, and a heading that tells which."""
    rows = filled(filled(lines, "#"), "!")
    for heading, match in matches(_HEADING, filled(lines[:50])):
        layout = "q x y z" if match[1] else "x y z q"
        rows = [line for line in rows if line.number != heading.number]
    if rows and is_integer(rows[0].text.strip()):
        head, count = rows[0], int(rows[0].text)
        rows = rows[2:] if len(rows) == count + 2 and not is_row(rows[1]) else rows[1:]
        if len(rows) != count:
            raise head.error(f"{count:,} point charges are announced, but {len(rows):,} lines follow")
    if not rows:
        raise InputError(f"{lines[0].source}: there are no point charges")
    return read_rows(rows, layout or _layout(lines[0].source, read_rows(rows[:10_000], "q x y z")))


def read_rows(lines: list[Line], layout: str, bohr: bool = False) -> np.ndarray:
    try:
        table = np.loadtxt([line.text for line in lines], ndmin=2) if lines else np.empty((0, 4))
    except ValueError:  # the slow way knows more ways to write a number, and names a faulty line
        table = np.empty((0, 0))
    if table.shape != (len(lines), 4) or not np.isfinite(table).all():
        for line in (line for line in lines if not is_row(line)):
            raise line.error(f"expected a point charge as four numbers, {layout}, but found {line.quoted()}")
        table = np.array([list(map(number, line.fields()[:4])) for line in lines])
    return np.roll(table, layout.endswith("q"), axis=1) * [1, *[BOHR if bohr else 1] * 3]


def is_row(line: Line) -> bool:
    """Four finite numbers, and after them at most a label."""
    values = [number(field) for field in line.fields()]
    return sum(v is not None and math.isfinite(v) for v in values[:4]) == 4 and values[4:] in ([], [None])


def _layout(source: str, table: np.ndarray) -> str:
    """The charge comes first, unless no charge could be so. If the last column is only likelier, ask."""

    def likeness(values: np.ndarray) -> int:
        if not 0 < (largest := abs(values).max()) <= LARGEST_CHARGE:
            return -1
        whole, repeated = abs(values.sum() - round(values.sum())) < 1e-3, len(set(values)) < len(values)
        return 2 * int(largest <= LARGEST_PARTIAL_CHARGE) + int(whole) + int(repeated)

    first, last = likeness(table[:, 0]), likeness(table[:, 3])
    if first >= max(last, 0):
        return "q x y z"
    if first < 0 <= last and table[:, 0].any():
        return "x y z q"
    raise InputError(
        f"{source}: the first column does not look like charges; "
        "name the columns' order in a first line, `# q x y z` or `# x y z q`"
    )
