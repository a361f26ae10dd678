"""What a job of another program puts around its molecule. It is computed, asked of the user, or refused."""

import re

from spamm_tdscf.errors import InputError

_KINDS = ("point_charges", "solvent", "layers", "an external field")
_KEYWORDS = {  # in that order
    "gaussian": ("charge", "scrf", "oniom", "field"),
    "orca": (
        "pointcharges",
        r"c-?pcmc?|cpcmx|smd|(?:dd)?cosmo(?:rs)?|alpb",
        r"(?:\w+-)?qm(?:/\w+)+|(?:[\w-]+-)?qmmm",
        "efield",
    ),
    "qchem": (
        r"\$external_charges",
        r"solvent_method(?=[\s=]+(?!0|none|false)\w)",
        r"\$qm_atoms|\$efp_fragments",
        r"\$multipole_field",
    ),
    "turbomole": (r"\$point_charges", r"\$cosmo|\$dcosmo_rs", r"\$embed", r"\$electrostatic\s+field"),
}


def surroundings(source: str, program: str, text: str) -> dict[str, str]:
    """The keywords in `text`, which has no comments, by the argument of the ground state that they need."""
    text, options = re.sub(r'"[^"]*"', " ", text), program == "gaussian"  # names of files are in quotes
    while options:  # an option, as in Guess=(Read,Field), is not a keyword
        text, count = re.subn(r"\([^()]*\)|=\s*[\w+.-]*|/", " ", text[:10_000])
        options = count > 0
    found = {}
    for kind, pattern in zip(_KINDS, _KEYWORDS[program]):
        if match := re.search(rf"(?<![\w/.-])(?:{pattern})(?![\w/.-])", text, re.IGNORECASE):
            found[kind] = f"the keyword {match[0]}"
            if kind in _KINDS[2:]:
                advice = "to compute all atoms alike and without it, take it out, or save them as XYZ"
                raise InputError(f"{source}: {found[kind]} asks for {kind}, which is not supported; {advice}")
    return found
