"""What the head of an XYZ file, or the `info` of ASE Atoms, states. Prose is never taken for a statement."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from spamm_tdscf.errors import InputError
from spamm_tdscf.molecule.geometry import UNITS, warn
from spamm_tdscf.molecule.text import Line, number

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
    moments: range = range(0)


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
    multiplicity = _multiplicity(
        comment.place,
        _whole(comment, _MULTIPLICITY, "the multiplicity"),
        _whole(comment, "spin", "the spin"),
        _whole(comment, "uhf", "the number of unpaired electrons"),
    )
    return Statements(unit, _whole(comment, _CHARGE, "the charge"), multiplicity)


def read_info(source: str, info: Mapping) -> Statements:
    """ASE keeps the keys of an extended XYZ file's comment in `Atoms.info`."""

    def whole(key: str, meaning: str) -> int | None:
        for name, value in info.items():
            if value is not None and re.fullmatch(key, str(name), re.IGNORECASE):
                found = number(_sign_first(str(value).strip()))
                if found is None or not found.is_integer():
                    raise InputError(f"{source}: {meaning} must be a whole number, not {name}={value!r}")
                return int(found)
        return None

    multiplicity = _multiplicity(
        source,
        whole(_MULTIPLICITY, "the multiplicity"),
        whole("spin", "the spin"),
        whole("uhf", "the number of unpaired electrons"),
    )
    return Statements(None, whole(_CHARGE, "the charge"), multiplicity)


def with_atomic_sums(source: str, stated: Statements, charges: np.ndarray, moments: np.ndarray) -> Statements:
    """Fill in what is not stated from ASE's `initial_charges` and `initial_magmoms`, which may be vectors."""
    if not (np.isfinite(charges).all() and np.isfinite(moments).all()):
        raise InputError(f"{source}: an atom's charge or magnetic moment is not a finite number")
    if stated.charge is None and abs(total := round(float(charges.sum()), 2)) > 0.5:
        if not total.is_integer():
            raise InputError(f"{source}: the sum of the charges must be a whole number, not {total}")
        stated = stated._replace(charge=int(total))
    unpaired = round(float(np.linalg.norm(moments.sum(axis=0))))
    if stated.multiplicity is None and unpaired:
        return stated._replace(multiplicity=unpaired + 1)
    if stated.multiplicity in (None, 1) and np.abs(moments).max(initial=0) > 0.5:
        warn(source, "the atoms' magnetic moments are left out, and the molecule is taken as a closed shell")
    return stated


def _multiplicity(place: str, stated: int | None, spin: int | None, unpaired: int | None) -> int | None:
    if stated is None and spin and spin > 1:  # an open shell, whether it means 2S or 2S + 1
        raise InputError(f"{place}: open shell: the spin is {spin}, and only closed shells are supported")
    return unpaired + 1 if stated is None and unpaired else stated


def read_columns(comment: Line | None) -> Columns | None:
    """The layout that an extended XYZ file declares, as in Properties=species:S:1:pos:R:3."""
    layout = _value(comment, "properties") if comment else None
    if comment is None or not layout or ":" not in layout:
        return None
    parts, starts, count = layout.lower().split(":"), {}, 0
    moments = range(0)
    for name, width in zip(parts[::3], parts[2::3]):
        starts[name] = count
        count += max(comment.whole(width, f"the width of the column {name[:20]}"), 1)
        if name == "initial_magmoms":
            moments = range(starts[name], count)
    label = next((starts[name] for name in ("species", "z", "numbers", "symbols") if name in starts), None)
    position = starts.get("pos", starts.get("positions"))
    if label is None or position is None:
        raise comment.error("Properties must name the columns species (or Z) and pos")
    return Columns(label, position, count, starts.get("initial_charges"), moments)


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
    value = _sign_first(value)
    return None if number(value) is None else line.whole(value, meaning)


def _sign_first(value: str) -> str:
    """Chemists write 2+."""
    return value[-1] + (value[:-1] or "1") if value[-1:] in ("+", "-") else value
