"""What the head of an XYZ file states. Prose is never taken for a statement."""

import re
from typing import NamedTuple

from spamm_tdscf.io.geometry import UNITS, warn
from spamm_tdscf.io.text import Line, number

_CHARGE = r"(?:total[_ ]|net[_ ]|molecular_)?(?:charge|chrg)"
_MULTIPLICITY = r"(?:spin[_ ]|molecular_)?mult(?:iplicity)?"
_UNIT = r"(?:length_)?units?"
_CHARGE_AND_MULTIPLICITY = re.compile(r"([+-]?\d)\s+([1-9])", re.ASCII)


class Statements(NamedTuple):
    unit: str | None
    charge: int | None
    multiplicity: int | None


class Columns(NamedTuple):
    label: int
    position: int
    total: int
    charge: int | None = None


def read_statements(count: Line | None, comment: Line | None) -> Statements:
    unit = UNITS.get("".join(count.fields()[1:]).lower()) if count else None
    if comment is None:
        return Statements(unit, None, None)
    _refuse_cell(comment)
    text = comment.text.strip()
    if (name := _value(comment, _UNIT)) and name.lower() in ("nm", "pm"):
        raise comment.error(f"the unit is {name}, and only angstrom and bohr are supported")
    unit = unit or UNITS.get((name or "").lower())
    if len(word := text.strip("()[]").lower()) > 3:  # "Au" and "A" are titles
        unit = unit or UNITS.get(word)
    if pair := _CHARGE_AND_MULTIPLICITY.fullmatch(text):
        if pair.groups() != ("0", "1"):
            warn(comment.place, f"{text!r} is taken as the charge and the multiplicity")
        return Statements(unit, int(pair[1]), int(pair[2]))
    multiplicity = _whole(comment, _MULTIPLICITY, "the multiplicity")
    spin = _whole(comment, "spin", "the spin") or 0
    if multiplicity is None and spin > 1:  # an open shell, whether it means 2S or 2S + 1
        raise comment.error(f"open shell: the spin is {spin}, and only closed shells are supported")
    return Statements(unit, _whole(comment, _CHARGE, "the charge"), multiplicity)


def read_columns(comment: Line | None) -> Columns | None:
    """The layout that an extended XYZ file declares, as in Properties=species:S:1:pos:R:3."""
    layout = _value(comment, "properties") if comment else None
    if comment is None or not layout or ":" not in layout:
        return None
    parts, starts, count = layout.lower().split(":"), {}, 0
    for name, width in zip(parts[::3], parts[2::3]):
        starts[name] = count
        count += max(comment.whole(width, f"the width of the column {name[:20]}"), 1)
    label = next((starts[name] for name in ("species", "z", "numbers", "symbols") if name in starts), None)
    position = starts.get("pos", starts.get("positions"))
    if label is None or position is None:
        raise comment.error("Properties must name the columns species (or Z) and pos")
    return Columns(label, position, count, starts.get("initial_charges"))


def _refuse_cell(comment: Line) -> None:
    vectors, periodic = _value(comment, "lattice") or "", _value(comment, "pbc")
    has_cell = any(number(field) for field in re.split(r"[\s,\[\]]+", vectors))
    if has_cell and (periodic is None or re.search("[t1]", periodic.lower())):
        raise comment.error(
            "Lattice makes this a periodic cell, and only finite molecules are supported; "
            'to treat the atoms as one molecule, set pbc="F F F"'
        )


def _value(line: Line, key: str) -> str | None:
    """The value of key=value or key: value, which may be in quotes or brackets."""
    quoted = r"""\"+([^"]*)"|'([^']*)'|\[([^=]*)\]|([^\s,;()]+)"""
    match = re.search(rf"(?<![\w:]){key}\s*[=:]\s*(?:{quoted})", line.text[:10_000], re.IGNORECASE)
    return match[match.lastindex or 0] if match else None


def _whole(line: Line, key: str, meaning: str) -> int | None:
    value = _value(line, key)
    if value is None:
        match = re.search(rf"(?<![\w:]){key} +([+-]?\d{{1,3}})(?=$|[\s,;)])", line.text, re.IGNORECASE)
        return int(match[1]) if match else None
    if value[-1:] in ("+", "-"):  # as chemists write it: 2+
        value = value[-1] + (value[:-1] or "1")
    return None if number(value) is None else line.whole(value, meaning)
