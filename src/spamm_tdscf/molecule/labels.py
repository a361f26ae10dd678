"""From the labels in a file to elements. Where a label could mean two, the bond lengths decide."""

import logging
import re
from typing import NamedTuple

import numpy as np
from pyscf.data import elements, radii
from pyscf.data.nist import BOHR
from scipy.spatial import KDTree

from spamm_tdscf.errors import InputError
from spamm_tdscf.molecule.geometry import Geometry

SYMBOLS: list[str] = elements.ELEMENTS
RADII = np.pad(radii.COVALENT * BOHR, (0, len(SYMBOLS) - len(radii.COVALENT)), constant_values=1.7)
RADII[6] = 0.76  # the sp3 value, like those of nitrogen and oxygen
NOBLE_GASES = (2, 10, 18, 36, 54, 86)

SHORTEST_BOND = 0.72  # as a share of the sum of covalent radii; Os#N has 0.74
LONGEST_BOND = 1.25

_NUMBERS = {
    **{name.lower(): z for z, name in enumerate(elements.ATOMIC_NAMES) if 0 < z < len(SYMBOLS)},
    **{key: z for z, symbol in enumerate(SYMBOLS) if z for key in (symbol.lower(), str(z))},
    **{"d": 1, "t": 1, "sulphur": 16, "aluminum": 13},
}
_ORGANIC = "hcnops"  # the elements whose symbols force fields extend into names
_FIRST_LETTER = np.array(
    [_NUMBERS[s[0].lower()] if s[0].lower() in _ORGANIC and s[1:] else 0 for s in SYMBOLS]
)
_LETTERS = re.compile(r"\d*([a-z]+)[\w'\"*+#.=()-]*", re.IGNORECASE | re.ASCII)


class Readings(NamedTuple):
    """Atomic numbers, or 0: the label as an element's symbol, and as a name such as CA or OW."""

    symbol: int
    name: int


def atomic_number(label: str) -> int:
    """For a symbol in any case, an element's name or its number; otherwise 0."""
    return _NUMBERS.get(re.sub(r"^(\d+)\.0*$", r"\1", label.lower()), 0)


def atomic_numbers(geometry: Geometry, angstrom: np.ndarray) -> np.ndarray:
    """The element of each atom, given its position in angstrom."""
    known = {label: _readings(label) for label in set(geometry.labels)}
    table = np.array([known[label] for label in geometry.labels])
    symbol, name = table[:, 0], table[:, 1]
    if len(unknown := np.flatnonzero(symbol + name == 0)):
        label = geometry.labels[unknown[0]][:20]
        ghost = label.lower().startswith(("bq", "gh", "@")) or label.upper() == "X"
        hint = "; dummy and ghost atoms are not supported" if ghost else ""
        raise InputError(f"{geometry.source}: {geometry.atom(unknown[0])}: unknown element {label!r}{hint}")
    # A program that guesses elements makes calcium of CA, and GLYCAM's Os is an oxygen. Only bonds undo that.
    stated = (name == 0) & geometry.atom_names
    name = np.where(stated, _FIRST_LETTER[symbol], name)
    if not name.any():
        return symbol
    has_names = geometry.atom_names or bool((symbol == 0).any())
    as_symbol, as_name = _possible_readings(symbol, name, angstrom, has_names)
    if not has_names and ((name > 0) & as_name & ~as_symbol).any():  # one name makes others likely
        has_names = True
        as_symbol, as_name = _possible_readings(symbol, name, angstrom, has_names)
    named = (name > 0) & as_name & ~as_symbol
    if len(unclear := np.flatnonzero((name > 0) & (as_symbol == as_name) & has_names & ~stated)):
        atom = unclear[0]
        options = " or ".join(SYMBOLS[z] for z in (symbol[atom], name[atom]) if z)
        alone = "" if symbol[atom] else " (it is bonded to nothing, as if a periodic box had cut it off)"
        raise InputError(
            f"{geometry.source}: {geometry.atom(atom)}: unknown element; the label may mean {options}, but "
            f"the distance to the next atom does not settle it{alone}; "
            "write the element's symbol, as in C or Ca"
        )
    numbers = np.where(named, name, symbol)
    if readings := sorted({f"{geometry.labels[i]} as {SYMBOLS[name[i]]}" for i in np.flatnonzero(named)}):
        listing = ", ".join(readings[:8]) + (", ..." if len(readings) > 8 else "")
        logging.getLogger("spamm_tdscf").info("reading the labels %s", listing, extra={"phase": "input"})
    return numbers


def _readings(label: str) -> Readings:
    match = _LETTERS.fullmatch(label)
    if match is None:
        return Readings(atomic_number(label), 0)
    letters = match[1].lower()
    if letters[:2] in ("cl", "br", "si") and not atomic_number(letters):
        return Readings(0, atomic_number(letters[:2]))
    symbol = atomic_number(letters)
    plain = len(letters) != 2 or match[1].istitle() or letters in ("cl", "si", "se")
    if letters[0] not in _ORGANIC or (symbol and plain):
        return Readings(symbol, 0)
    return Readings(symbol if symbol <= 96 else 0, atomic_number(letters[0]))  # SG is never seaborgium


def _possible_readings(
    symbol: np.ndarray, name: np.ndarray, angstrom: np.ndarray, has_names: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Whether the nearest atom leaves room for the heavier reading, and is bonded to the lighter one."""
    if len(symbol) == 1:
        return symbol > 0, np.zeros(1, dtype=bool)
    distance, nearest = (column[:, 0] for column in KDTree(angstrom).query(angstrom, k=[2]))
    other = RADII[np.where(name > 0, name, symbol)][nearest]
    # Among names, HE and NE are noble gases only if they are bonded to nothing.
    radius = np.where(np.isin(symbol, NOBLE_GASES) & has_names, 1.5, RADII[symbol])
    as_symbol = (symbol > 0) & (distance >= SHORTEST_BOND * (radius + other))
    return as_symbol, distance <= LONGEST_BOND * (RADII[name] + other)
