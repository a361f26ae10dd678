"""A molecule's basis and ECPs from names or files, once they are known to suit it and each other."""

import difflib
import os
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from pyscf import gto

from spamm_tdscf.basis.checks import holds_1s
from spamm_tdscf.errors import InputError
from spamm_tdscf.molecule.bases import exchange, pyscf_library
from spamm_tdscf.molecule.bases.files import read_set
from spamm_tdscf.molecule.bases.named import canonical, named_set
from spamm_tdscf.molecule.bases.numbers import BasisSet, momenta, same_functions, same_potential

Source = str | os.PathLike[str]

_COMMON = {
    "basis": "sto-3g 3-21g 6-31g 6-31g* 6-31g** 6-31+g* 6-311g** cc-pvdz cc-pvtz aug-cc-pvdz "
    "def2-svp def2-tzvp",
    "ECP": "def2-ecp lanl2dz sdd cc-pvdz-pp stuttgart crenbl sbkjc",
}
_UNFIT = {  # by what the library says of a set
    r"dk|x2c|zora|dyall|faegre|dunning_sf|\bano(-r|\.dat)": "is made for a relativistic Hamiltonian, and "
    "ours is not relativistic; for heavy atoms take a basis with an ECP, such as def2-svp",
    r"fit\b|(opt|-)ri\b|\bguess\b|^sap(grasp|_)": "is an auxiliary set, not one for orbitals",
    r"^gth|^paw-": "is made for pseudopotentials that are not supported",
}
_DASHES = str.maketrans(dict.fromkeys("\u2010\u2011\u2012\u2013\u2212", "-") | {"\u2217": "*"})


def basis_and_ecp(basis: Source, ecp: Source | None, elements: Collection[str]) -> dict[str, Any]:
    """Those two arguments of a Mole. An element that `ecp` does not cover gets the basis's own ECP."""
    own = _load(basis, "basis", elements)
    for pattern, fault in _UNFIT.items():
        if re.search(pattern, own.about):
            raise InputError(f"the basis {basis} {fault}")
    if lacking := [element for element in elements if element not in own.shells]:
        raise InputError(
            f"the basis {basis} has no functions for {', '.join(lacking)}; def2-svp covers H to Rn, and so "
            "does def2-svpd with diffuse functions"
        )
    _check_diffuse(basis, own)
    given = _load(ecp, "ECP", elements).ecps if ecp else {}
    if ecp and own.ecps and not given:
        raise InputError(
            f"the ECP {ecp} does not cover {', '.join(own.ecps)}; without it, {basis} brings its own"
        )
    ecps = own.ecps | given
    for element in elements:
        _check_core(basis, own, ecp, ecps[element][0] if element in ecps else 0, element)
    return {"basis": _in_pyscfs_form(basis, own), "ecp": _ecps_in_pyscfs_form(ecp or basis, ecps)}


def covers(ecp: Source, elements: Collection[str]) -> bool:
    """Whether the ECP has a potential for any of these elements."""
    named = named_set(_typed(ecp), elements) if isinstance(ecp, str) else None
    found = named or (read_set(Path(ecp), elements) if os.path.isfile(ecp) else None)
    return bool(found and found.ecps)


def in_pyscfs_sets(mol: gto.Mole, basis: str, ecp: str | None) -> Iterator[tuple[gto.Mole, list[str]]]:
    """The molecule as PySCF's library may have made it for a checkpoint, and the elements that differ."""
    elements, typed = sorted(set(mol.elements)), _typed(basis)
    ecps = next(
        filter(None, (pyscf_library.ecps(name, elements) for name in (_spellings(ecp) if ecp else ()))), {}
    )
    for name in _spellings(typed):
        if len(shells := pyscf_library.shells(name, elements)) < len(elements):
            continue
        if canonical(name) == "madef2svp":  # PySCF's file lacks the highest shells of some elements
            for element, parent in pyscf_library.shells("def2-svp", elements).items():
                shells[element] += [shell for shell in parent if shell[0] > shells[element][-1][0]]
        if (shells, ecps) != (mol._basis, mol._ecp) and ecps.keys() == mol._ecp.keys():
            changed = {e for e in elements if not same_functions(shells[e], mol._basis[e])}
            changed |= {e for e in ecps if not same_potential(ecps[e], mol._ecp[e])}
            yield mol.copy().build(dump_input=False, parse_arg=False, basis=shells, ecp=ecps), sorted(changed)


def _typed(source: Source) -> str:
    return str(source).strip().lower().translate(_DASHES)


def _spellings(source: Source) -> Iterator[str]:
    yield _typed(source)
    yield (key := canonical(_typed(source)))
    if not pyscf_library.lists(key):
        yield from (name for name in exchange.names() if exchange.letters(name) == key)


def _load(source: Source, kind: str, elements: Collection[str]) -> BasisSet:
    """A name comes before a file of that name."""
    if isinstance(source, str) and (found := named_set(_typed(source), elements)):
        if kind == "basis" or "scalar_ecp" in found.about:
            return found
    elif isinstance(source, os.PathLike) or (isinstance(source, str) and os.path.isfile(source)):
        found = read_set(Path(source), elements)
        if kind == "ECP" and not found.ecps:
            raise InputError(f"{source} has no ECP for any of {', '.join(elements)}")
        return found
    common = _COMMON[kind].split()
    close = difflib.get_close_matches(_typed(source), common, n=1, cutoff=0.8)
    close += difflib.get_close_matches(_typed(source), exchange.names() + common, n=2)
    others = " or ".join(dict.fromkeys(other for other in close if other != _typed(source)))
    hint = f"did you mean {others}?" if others else f"give a name such as {common[0]}, or a file that exists"
    raise InputError(f"unknown {kind} {str(source)[:60]!r}; {hint}")


def _check_diffuse(basis: Source, own: BasisSet) -> None:
    """Libraries fill a gap in an augmented set from the plain one. One plus sign leaves out H and He."""
    key = canonical(_typed(basis))
    if (stem := re.sub(r"^aug|\+(?!d\))", "", key)) != key and (plain := named_set(stem, own.shells)):
        bare = [e for e, shells in plain.shells.items() if momenta(shells) == momenta(own.shells[e])]
        if bare := [element for element in bare if gto.charge(element) > 2 or re.search(r"^aug|\+\+", key)]:
            raise InputError(
                f"the basis {basis} has no diffuse functions for {', '.join(bare)}; def2-svpd has them "
                "for H to Rn"
            )


def _check_core(basis: Source, own: BasisSet, ecp: Source | None, core: int, element: str) -> None:
    if element in own.ecps:
        made_for = own.ecps[element][0]
    elif holds_1s(own.shells[element], gto.charge(element)):
        made_for = 0
    elif core:
        return  # valence functions that do not state their core
    else:
        raise InputError(
            f"the basis {basis} has no core functions for {element}, and no effective core potential (ECP) "
            "comes with it; give the one that it was made for (--ecp)"
        )
    if core != made_for:
        purpose = f"is made for a core of {made_for}" if made_for else "is an all-electron basis for it"
        raise InputError(
            f"the ECP {ecp} replaces {core} electrons of {element}, but {basis} {purpose}; leave the ECP "
            "out, since a basis brings its own, or choose another ECP or basis"
        )


def _in_pyscfs_form(basis: Source, own: BasisSet) -> str | dict[str, Any]:
    """PySCF's copy wherever it is the same set, so that matrices fit a Mole that PySCF makes of that name."""
    name = _typed(basis)
    if not pyscf_library.lists(name):
        return own.shells
    copies = {
        e: x for e, x in pyscf_library.shells(name, own.shells).items() if same_functions(x, own.shells[e])
    }
    return (len(copies) == len(own.shells) and pyscf_library.safe_name(name)) or own.shells | copies


def _ecps_in_pyscfs_form(source: Source, ecps: dict[str, Any]) -> dict[str, Any]:
    copies = pyscf_library.ecps(name, ecps) if pyscf_library.lists(name := _typed(source)) else {}
    return ecps | {e: copy for e, copy in copies.items() if same_potential(copy, ecps[e])}
