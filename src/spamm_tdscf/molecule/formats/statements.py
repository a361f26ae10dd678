"""What an XYZ file's comment, or ASE's Atoms, state. Prose is never taken for a statement."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from spamm_tdscf.molecule.geometry import UNITS, Geometry
from spamm_tdscf.molecule.text import number

if TYPE_CHECKING:
    from ase import Atoms

_CHARGE = r"(?:total[_ ]|net[_ ]|molecular_)?(?:charge|chrg)"
_MULTIPLICITY = r"(?:spin[_ ]|molecular_)?mult(?:iplicity)?"
_STATEMENTS = (
    rf"({_CHARGE}|{_MULTIPLICITY}|spin|uhf)"
    r"""(?:\s*[=:]\s*["'\[]*([-+\ufffd]?[\d.]+(?:e[+-]?\d+)?[+-]?|[+-])| +([+-]?\d{1,3}))(?![^\s,;()"'\]])""",
    r"""(?:length_)?(unit|as_is)s?\s*[=:]\s*["'\[]*([^\s,;()"'\]]+)()""",
)


def with_comment(geometry: Geometry, comment: str) -> Geometry:
    found = [pair for form in _STATEMENTS for pair in re.findall(rf"(?i)(?<![\w:]){form}", comment[:10_000])]
    info = {key.lower(): value or bare for key, value, bare in reversed(found)}
    if len(word := comment.strip().strip("()[]").lower()) > 3 and word in UNITS:  # "Au" and "A" are titles
        info["unit"] = word
    if pair := re.fullmatch(r"\s*([+-]?\d)\s+([1-9])\s*", comment, re.ASCII):
        info = {"charge": pair[1], "mult": pair[2]}
        if pair.groups() != ("0", "1"):
            geometry.warn(f"the comment {comment.strip()!r} is taken as the charge and the multiplicity")
    if (unit := info.get("unit", "").lower()) in ("nm", "pm"):
        raise geometry.error(f"the unit is {unit}, and only angstrom and bohr are supported")
    return with_info(geometry._replace(unit=geometry.unit or UNITS.get(unit)), info)


def with_info(geometry: Geometry, info: Mapping) -> Geometry:
    def whole(key: str, meaning: str, default: int | None = None) -> int | None:
        for name, value in info.items():
            if value is not None and re.fullmatch(key, str(name), re.IGNORECASE):
                size, sign = re.split(r"(?=[+-]?$)", str(value).strip())[:2]  # chemists write 2+
                if (found := number(sign + size if size else sign and sign + "1")) is None or found % 1:
                    raise geometry.error(f"{meaning} must be a whole number, not {name}={value!r}")
                return int(found)
        return default

    unpaired = whole("uhf", "the number of unpaired electrons")
    multiplicity = whole(_MULTIPLICITY, "the multiplicity", unpaired + 1 if unpaired else None)
    if multiplicity is None and (spin := whole("spin", "the spin") or 0) > 1:  # whether 2S or 2S + 1
        raise geometry.error(f"open shell: the spin is {spin}, and only closed shells are supported")
    as_is = str(info.get("as_is")).lower() in ("true", "t", "yes", "1")
    return geometry._replace(charge=whole(_CHARGE, "the charge"), multiplicity=multiplicity, as_is=as_is)


def with_arrays(geometry: Geometry, atoms: "Atoms") -> Geometry:
    """The cell, the magnetic moments, and the atoms' charges if no total is stated."""
    if atoms.pbc.any() and atoms.cell.any():
        is_box = atoms.pbc.all() and atoms.cell.rank == 3
        geometry = geometry._replace(periodic=True, box=atoms.cell.array if is_box else None)
    if not np.abs(atoms.get_initial_magnetic_moments()).max(initial=0) <= 0.5:
        raise geometry.error("open shell: atoms have magnetic moments, and only closed shells are supported")
    if geometry.charge is None and not abs(total := round(atoms.get_initial_charges().sum(), 2)) <= 0.5:
        if not total.is_integer():
            raise geometry.error(f"the sum of the charges must be a whole number, not {total}")
        geometry = geometry._replace(charge=int(total))
    return geometry._replace(cell=atoms.cell.array)
