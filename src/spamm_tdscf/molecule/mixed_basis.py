"""Other basis sets on chosen atoms. The atoms of a Mole are then labelled by their set, as in C1 and C2."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyscf import gto

from spamm_tdscf.errors import InputError
from spamm_tdscf.molecule.basis_sets import basis_and_ecp, covers
from spamm_tdscf.molecule.labels import SYMBOLS
from spamm_tdscf.molecule.roster import Roster
from spamm_tdscf.molecule.selection import select


def labels_and_sets(
    roster: Roster, basis: str, ecp: str | None, basis_on: Sequence[str]
) -> tuple[list[str], dict[str, Any]]:
    """Each atom's label, and a Mole's `basis` and `ecp`. Of two SELECTION=NAME for an atom the last holds."""
    symbols = [SYMBOLS[z] for z in roster.numbers]
    if not basis_on:
        return symbols, basis_and_ecp(basis, ecp, sorted(set(symbols)))
    names, chosen = [basis], np.zeros(len(symbols), int)
    for option in basis_on:
        selection, name = parts_of(option)
        try:
            chosen[select(roster, selection)] = len(names)
        except InputError as error:
            raise InputError(f"--basis-on: {error}") from None
        names.append(name)
    ecp_is_used = bool(ecp and covers(ecp, set(symbols)))
    sets: dict[str, Any] = {"basis": {}, "ecp": {}}
    for n, name in enumerate(names):
        elements = sorted({symbols[atom] for atom in np.flatnonzero(chosen == n)})
        if n and not elements:
            raise InputError(f"--basis-on {basis_on[n - 1]} has no effect: a later one takes all its atoms")
        own = basis_and_ecp(
            name, None if ecp and ecp_is_used and not covers(ecp, elements) else ecp, elements
        )
        for element in elements:
            shells = own["basis"] if isinstance(own["basis"], str) else own["basis"][element]
            sets["basis"][f"{element}{n + 1}"] = shells
        sets["ecp"] |= {f"{element}{n + 1}": potential for element, potential in own["ecp"].items()}
    return [f"{symbol}{n + 1}" for symbol, n in zip(symbols, chosen)], sets


def parts_of(option: str) -> tuple[str, str]:
    selection, _, name = (part.strip() for part in option.partition("="))
    if not selection or not name:
        raise InputError(f"--basis-on takes SELECTION=NAME, as in CRO+4=def2-svp, not {option!r}")
    return selection, name


def atoms_in_set(mol: gto.Mole, n: int) -> list[int]:
    """Those that have the basis of the n-th `basis_on`, counted from 1."""
    return [atom for atom, element in enumerate(mol.elements) if mol.atom_symbol(atom) == f"{element}{n + 1}"]


def ecp_electrons(mol: gto.Mole) -> dict[str, int]:
    """The most that an ECP replaces in an atom of each element."""
    cores = sorted((element, int(mol.atom_nelec_core(atom))) for atom, element in enumerate(mol.elements))
    return {element: core for element, core in cores if core}
