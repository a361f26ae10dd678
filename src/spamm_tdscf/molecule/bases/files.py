"""Basis files, which the Basis Set Exchange's readers parse without evaluating anything."""

import re
from collections.abc import Collection
from pathlib import Path

from pyscf import gto

from spamm_tdscf.errors import InputError
from spamm_tdscf.molecule.bases.numbers import BasisSet, from_exchange
from spamm_tdscf.molecule.text import read_lines

# How each starts, since a file's name says little, and its last line if the reader would not miss that
FORMATS = {
    "nwchem": (r"(basis|ecp)\b", "END"),
    "turbomole": (r"\$(basis|ecp)", ""),
    "gamess_us": (r"\$data", "$END"),
    "json": (r"\{", ""),
    "gaussian94": (r"-?[a-z]{1,2}\s+0$", ""),
}
_PSI4_HEAD = re.compile(r"spherical|cartesian|\*{4}", re.IGNORECASE)


def read_set(path: Path, elements: Collection[str]) -> BasisSet:
    from basis_set_exchange import read_formatted_basis_str

    whole = [line.text.strip() for line in read_lines(path)]
    lines = [line for line in whole if line[:1] not in "#!"]
    while lines and _PSI4_HEAD.fullmatch(lines[0]):
        del lines[0]
    kind = next(
        (kind for kind, (start, _) in FORMATS.items() if lines and re.match(start, lines[0], re.I)), None
    )
    if kind is None:
        raise InputError(
            f"{path}: unknown format of a basis; save it for Gaussian, NWChem, Psi4, Turbomole or "
            "GAMESS, or as JSON"
        )
    if (last := FORMATS[kind][1]) and lines[-1].upper() != last:
        raise InputError(
            f"{path}: the last line is not {last}, so the file is cut short, or holds more than a basis"
        )
    titles = re.findall(r"Basis set: +(.+)", "\n".join(whole))  # in the head of a download from the Exchange
    try:
        table = read_formatted_basis_str("\n".join(lines), kind, validate=True)
        about = " ".join([*titles, table["name"]]).lower()
        return from_exchange(table, {str(gto.charge(element)): element for element in elements}, about)
    except Exception as error:  # the readers raise whatever a wrong line happens to cause
        cause = re.sub(r"Regex .* does not match line", "cannot understand", str(error).partition("\n")[0])
        raise InputError(f"{path}: cannot read this as a basis in the format {kind}: {cause[:160]}") from None
