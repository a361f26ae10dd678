"""Basis sets and ECPs by name. PySCF evaluates text and files given in a name's place, so none gets there."""

import difflib
import os
import re
import warnings
from collections.abc import Callable, Collection, Iterable
from typing import Any

from pyscf import gto

from spamm_tdscf.errors import InputError

_NAME = re.compile(r"[a-z0-9][a-z0-9+*(),_ -]{0,60}")
_COMMON = "sto-3g 3-21g 6-31g 6-31g* 6-31g** 6-31+g* 6-311g** cc-pvdz cc-pvtz aug-cc-pvdz def2-svp def2-tzvp"
# PySCF has no one way of saying that a name, or an element under it, is not in its library.
_NOT_FOUND = (RuntimeError, KeyError, OSError, AssertionError, TypeError, IndexError)


def checked_basis(name: str, elements: Collection[str]) -> str | dict[str, Any]:
    """The basis to give PySCF, once its library is known to cover every element."""
    safe = _safe_name(name, "basis")
    lacking = [element for element in elements if not _look_up(_load_basis, safe, element)]
    if not lacking:
        return _completed(safe, elements) if re.sub("[-_ ]", "", safe) == "madef2svp" else safe
    if _is_listed(safe) or _look_up(_load_basis, safe, "C"):
        raise InputError(
            f"the basis {name} has no functions for {', '.join(lacking)}; def2-svp covers H to Rn"
        )
    close = difflib.get_close_matches(safe, _COMMON.split(), n=1)
    hint = f"did you mean {close[0]}?" if close else "the names are PySCF's, such as 3-21g or def2-svp"
    raise InputError(f"unknown basis {name!r}; {hint}")


def checked_ecp(name: str, elements: Iterable[str]) -> dict[str, str]:
    """The name for each element that this ECP covers; the others keep all their electrons."""
    safe = _safe_name(name, "ECP")
    covered = {element: safe for element in elements if _look_up(gto.basis.load_ecp, safe, element)}
    if not covered and not any(_look_up(gto.basis.load_ecp, safe, e) for e in ("Au", "Ag", "I", "Cl", "U")):
        raise InputError(f"unknown ECP {name!r}; the names are PySCF's, such as def2-svp or lanl2dz")
    return covered


def _completed(name: str, elements: Iterable[str]) -> dict[str, Any]:
    """ma-def2-SVP contains def2-SVP, but PySCF's file lacks hydrogen's p and the transition metals' f."""
    basis: dict[str, Any] = {}
    for element in elements:
        highest = max(shell[0] for shell in _load_basis(name, element))
        parent = _safe_name("def2-svp", "basis")
        shells = _load_basis(parent, element) if _look_up(_load_basis, parent, element) else []
        lacking = [shell for shell in shells if shell[0] > highest]
        basis[element] = [name, lacking] if lacking else name
    return basis


def _safe_name(name: object, kind: str) -> str:
    if not isinstance(name, str) or not _NAME.fullmatch(safe := name.strip().lower()):
        raise InputError(
            f"unknown {kind} {str(name)[:40]!r}; give a name from PySCF's library, "
            "or build a pyscf.gto.Mole yourself for anything else"
        )
    while os.path.isfile(safe) or os.path.isfile(safe.removeprefix("unc")):
        safe += "_"  # PySCF would read a file of this name, and ignores underscores in a look-up
    return safe


def _is_listed(name: str) -> bool:
    return re.sub("[-_ ]", "", name) in gto.basis.ALIAS


def _load_basis(name: str, element: str) -> list:
    return gto.format_basis({element: name})[element]


def _look_up(load: Callable[[str, str], Any], name: str, element: str) -> bool:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # PySCF's advice to install more libraries
        try:
            return bool(load(name, element))
        except _NOT_FOUND:
            return False
