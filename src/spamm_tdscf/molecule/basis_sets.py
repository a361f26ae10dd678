"""Basis sets and ECPs by name. PySCF evaluates text and files given in a name's place, so none gets there."""

import difflib
import os
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any

from pyscf import gto

from spamm_tdscf.errors import InputError

_NAME = re.compile(r"[a-z0-9][a-z0-9+*(),_ -]{0,60}")
_COMMON = "sto-3g 3-21g 6-31g 6-31g* 6-31g** 6-31+g* 6-311g** cc-pvdz cc-pvtz aug-cc-pvdz def2-svp def2-tzvp"
_COMMON_ECPS = "def2-ecp lanl2dz cc-pvdz-pp stuttgart crenbl sbkjc"
_GAUSSIAN = {"def2svpp": "def2-sv(p)"}
# PySCF has no one way of saying that a name, or an element under it, is not in its library.
_NOT_FOUND = (RuntimeError, KeyError, OSError, AssertionError, TypeError, IndexError)


def checked_basis(name: str, elements: Collection[str]) -> str | dict[str, Any]:
    """The basis to give PySCF, once its library is known to cover every element."""
    safe = _safe_name(name, "basis")
    spellings: list[str] = []
    for spelling in _spellings(safe):
        if all(_look_up(_load_basis, spelling, element) for element in elements):
            return _completed(spelling, elements) if _letters(spelling) == "madef2svp" else spelling
        spellings.append(spelling)
    for spelling in spellings:
        if _is_listed(spelling) or _look_up(_load_basis, spelling, "C"):
            lacking = [element for element in elements if not _look_up(_load_basis, spelling, element)]
            raise InputError(
                f"the basis {name} has no functions for {', '.join(lacking)}; def2-svp covers H to Rn"
            )
    hint = _nearest(safe, _COMMON) or "the names are PySCF's and the Basis Set Exchange's, such as def2-svp"
    raise InputError(f"unknown basis {name!r}; {hint}")


def checked_ecp(name: str, elements: Collection[str]) -> dict[str, str]:
    """The name for each element that this ECP covers; the others keep all their electrons."""
    safe = _safe_name(name, "ECP")
    for spelling in _spellings(safe):
        covered = {
            element: spelling for element in elements if _look_up(gto.basis.load_ecp, spelling, element)
        }
        if covered or any(_look_up(gto.basis.load_ecp, spelling, e) for e in ("Au", "Ag", "I", "Cl", "U")):
            return covered
    hint = (
        _nearest(safe, _COMMON_ECPS) or "the names are PySCF's and the Basis Set Exchange's, such as def2-ecp"
    )
    raise InputError(f"unknown ECP {name!r}; {hint}")


def _spellings(name: str) -> Iterator[str]:
    """The name, then others for the same set. PySCF asks basis_set_exchange for what it lacks itself."""
    yield name
    if (starred := re.sub(r"g\(d(,p)?\)$", lambda found: "g**" if found[1] else "g*", name)) != name:
        yield (name := _safe_name(starred, "basis"))
    if (exchanged := (_exchange_names() | _GAUSSIAN).get(_letters(name), name)) != name:
        yield _safe_name(exchanged, "basis")


def _exchange_names() -> dict[str, str]:
    """The Basis Set Exchange's names by their letters: it is strict about hyphens, and PySCF is not."""
    import basis_set_exchange

    names = (name.lower() for name in basis_set_exchange.get_all_basis_names())
    return {_letters(name): name for name in names if _NAME.fullmatch(name)}


def _nearest(name: str, common: str) -> str:
    close = difflib.get_close_matches(name, common.split(), n=1, cutoff=0.8)
    close += difflib.get_close_matches(name, [*_exchange_names().values(), *common.split()], n=2)
    others = dict.fromkeys(other for other in close if other != name)
    return f"did you mean {' or '.join(others)}?" if others else ""


def _letters(name: str) -> str:
    return re.sub("[-_ ]", "", name)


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
            f"unknown {kind} {str(name)[:40]!r}; give a name from PySCF's library or the Basis Set Exchange, "
            "or build a pyscf.gto.Mole yourself for anything else"
        )
    while os.path.isfile(safe) or os.path.isfile(safe.removeprefix("unc")):
        safe += "_"  # PySCF would read a file of this name, and ignores underscores in a look-up
    return safe


def _is_listed(name: str) -> bool:
    return _letters(name) in gto.basis.ALIAS


def _load_basis(name: str, element: str) -> list:
    return gto.format_basis({element: name})[element]


def _look_up(load: Callable[[str, str], Any], name: str, element: str) -> bool:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # PySCF's advice to install more libraries
        try:
            return bool(load(name, element))
        except _NOT_FOUND:
            return False
