"""What a Gaussian or ORCA input puts around its molecule. The user is told of what is not computed."""

import re

from spamm_tdscf.molecule.geometry import warn
from spamm_tdscf.molecule.text import Line

_LAYERS = "the layers are left out, and all atoms are treated alike"
_CHARGES = "the point charges cannot be read from here and are left out, unless --point-charges gives them"
_FIELD = "the external field is left out"
_SOLVENT = "the solvent is left out, unless --solvent or solvent= names it"

_GAUSSIAN = {"oniom": _LAYERS, "charge": _CHARGES, "field": _FIELD, "scrf": _SOLVENT}
_ORCA = {
    r"(?:\w+-)?qm(?:/\w+)+|(?:[\w-]+-)?qmmm": _LAYERS,
    r"pointcharges": _CHARGES,
    r"efield": _FIELD,
    r"c-?pcmc?|cpcmx|smd|(?:dd)?cosmo(?:rs)?|alpb": _SOLVENT,
}


def warn_of_gaussian_surroundings(source: str, route: str, charges_read: bool = False) -> None:
    options = 1
    while options:  # an option, as in Guess=(Read,Field), is not a keyword
        route, options = re.subn(r"\([^()]*\)|=\s*[\w+.-]*", " ", route[:10_000])
    _warn(source, route.replace("/", " "), _GAUSSIAN, charges_read)


def warn_of_orca_surroundings(lines: list[Line], charges_read: bool = False) -> None:
    """`lines` have no comments. Words in quotes are names of files."""
    _warn(
        lines[0].source, " ".join(re.sub(r'"[^"]*"', " ", line.text) for line in lines), _ORCA, charges_read
    )


def _warn(source: str, text: str, keywords: dict[str, str], charges_read: bool) -> None:
    words = dict.fromkeys(word for word in re.findall(r"[\w/-]+", text) if len(word) < 40)
    for pattern, consequence in keywords.items():
        if charges_read and consequence == _CHARGES:
            continue
        if found := next((word for word in words if re.fullmatch(pattern, word, re.IGNORECASE)), None):
            warn(source, f"the keyword {found} is not followed: {consequence}")
