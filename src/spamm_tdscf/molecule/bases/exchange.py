"""The Basis Set Exchange's library. Importing it takes a fifth of a small job, so its answers are cached."""

import json
import re
from collections.abc import Collection
from importlib.metadata import version
from pathlib import Path

from pyscf import gto

from spamm_tdscf.molecule.bases import numbers
from spamm_tdscf.molecule.bases.numbers import BasisSet
from spamm_tdscf.runtime.cache import cache_root, fingerprint, read_entry, write_entry


def letters(name: str) -> str:
    """What tells names apart. The library is strict about hyphens, and chemists are not."""
    return re.sub(r"[-_\s]", "", name.lower())


def names() -> list[str]:
    import basis_set_exchange

    return [name.lower() for name in basis_set_exchange.get_all_basis_names()]


def look_up(name: str, elements: Collection[str]) -> BasisSet | None:
    """The latest version of a set, for those of the elements that it has. None if the name is not known."""
    code = [Path(file).read_text(encoding="utf-8") for file in (__file__, numbers.__file__)]
    key = fingerprint([version("basis_set_exchange"), *code, letters(name), *sorted(elements)])
    if (stored := read_entry(path := cache_root() / "basis_sets" / key)) is None:
        write_entry(path, stored := json.dumps(_from_library(name, elements)).encode())
    return BasisSet(*fields) if (fields := json.loads(stored)) else None


def _from_library(name: str, elements: Collection[str]) -> BasisSet | None:
    import basis_set_exchange

    if (known := {letters(known): known for known in names()}.get(letters(name))) is None:
        return None
    table = basis_set_exchange.get_basis(known)
    about = [
        known,
        table["family"],
        table["role"],
        *(kind for kind in table["function_types"] if "ecp" in kind),
    ]
    return numbers.from_exchange(table, {str(gto.charge(e)): e for e in elements}, " ".join(about))
