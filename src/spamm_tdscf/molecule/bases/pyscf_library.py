"""PySCF's library. PySCF evaluates text and files given in a name's place, so none gets there."""

import os
import re
import warnings
from collections.abc import Callable, Collection
from typing import Any

from pyscf import gto

from spamm_tdscf.molecule.bases.exchange import letters
from spamm_tdscf.molecule.bases.numbers import Potential, Shells

_NAME = re.compile(r"[a-z0-9][a-z0-9+*(),_ -]{0,60}")
_POPLE = re.compile(r"(6311?|321|431)\+{0,2}g\([a-z0-9,]+\)")  # which PySCF puts together from its files
# PySCF has no one way of saying that a name, or an element under it, is not in its library.
_NOT_FOUND = (RuntimeError, KeyError, OSError, AssertionError, TypeError, IndexError, AttributeError)


def lists(name: str) -> bool:
    """PySCF would pass any other name on to the Basis Set Exchange."""
    tables = gto.basis.ALIAS, gto.basis.USER_BASIS_ALIAS, gto.basis.GTH_ALIAS
    return any(letters(name) in table for table in tables) or bool(_POPLE.fullmatch(letters(name)))


def file_of(name: str) -> str:
    return str(gto.basis.ALIAS.get(letters(name), ""))


def shells(name: str, elements: Collection[str]) -> dict[str, Shells]:
    return _look_up(lambda safe, element: gto.format_basis({element: safe})[element], name, elements)


def ecps(name: str, elements: Collection[str]) -> dict[str, Potential]:
    return _look_up(gto.basis.load_ecp, name, elements)


def safe_name(name: str) -> str | None:
    """The spelling that PySCF can take for nothing but a name."""
    if not _NAME.fullmatch(name):
        return None
    while os.path.isfile(name) or os.path.isfile(name.removeprefix("unc")):
        name += "_"  # PySCF would read a file of this name, and ignores underscores in a look-up
    return name


def _look_up(load: Callable[[str, str], Any], name: str, elements: Collection[str]) -> dict[str, Any]:
    found = {}
    if safe := safe_name(name):
        for element in elements:
            try:
                with warnings.catch_warnings(action="ignore"):  # its advice to install more libraries
                    found[element] = load(safe, element)
            except _NOT_FOUND:
                continue
    return {element: data for element, data in found.items() if data}
