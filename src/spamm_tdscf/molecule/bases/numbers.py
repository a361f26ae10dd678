"""Shells and ECPs as PySCF's nested lists: made from the Basis Set Exchange's tables, and compared."""

from typing import Any, NamedTuple

import numpy as np

Shells = list[list[Any]]  # each is [l, [exponent, coefficient, ...], ...]
Potential = list[Any]  # [core electrons, [[l, or -1 for the local part, terms by power of r], ...]]

# Copies of a set that differ in their printed digits agree to 1e-5; the smallest revision moves one by 7e-4.
ROUNDING = 3e-5
RADII = np.exp(np.arange(-10, 5, 0.05))[:, None]  # bohr


class BasisSet(NamedTuple):
    """By element. `about` is what the source says of the set: its names, and its role if that is special."""

    shells: dict[str, Shells]
    ecps: dict[str, Potential]
    about: str


def from_exchange(table: dict[str, Any], symbols: dict[str, str], about: str) -> BasisSet:
    """The elements that `symbols` has, by atomic number as text."""
    from basis_set_exchange import manip

    wanted = {z: data for z, data in table["elements"].items() if z in symbols}
    # A primitive that is a function of its own leaves the contractions: the same space, for fewer integrals.
    wanted = manip.optimize_general({**table, "elements": wanted})["elements"]
    return BasisSet(
        {symbols[z]: _shells(data) for z, data in wanted.items() if data.get("electron_shells")},
        {symbols[z]: _potential(data) for z, data in wanted.items() if data.get("ecp_potentials")},
        about,
    )


def momenta(shells: Shells) -> list[int]:
    """The l of each contraction, in rising order."""
    return sorted(shell[0] for shell in shells for _ in shell[-1][1:])


def softest(shell: list[Any]) -> float:
    return min(row[0] for row in shell[1:])


def same_functions(one: Shells, other: Shells) -> bool:
    """Whether they span one space, however they are contracted and ordered."""
    if momenta(one) != momenta(other):
        return False
    pairs = ((_radial(one, ell), _radial(other, ell)) for ell in set(momenta(one)))
    return all(np.linalg.norm(y - x @ np.linalg.lstsq(x, y)[0], axis=0).max() < ROUNDING for x, y in pairs)


def same_potential(one: Potential, other: Potential) -> bool:
    ours, theirs = _terms(one), _terms(other)
    return one[0] == other[0] and len(ours) == len(theirs) and np.allclose(ours, theirs, rtol=ROUNDING)


def _shells(element: dict[str, Any]) -> Shells:
    shells = []
    for shell in element["electron_shells"]:
        columns, ells = shell["coefficients"], shell["angular_momentum"]
        for ell, column in zip(ells * len(columns) if len(ells) == 1 else ells, columns, strict=True):
            rows = [[float(a), float(c)] for a, c in zip(shell["exponents"], column, strict=True) if float(c)]
            shells.append([ell, *sorted(rows, reverse=True)])
    return sorted(shells, key=lambda shell: (shell[0], -shell[1][0]))


def _potential(element: dict[str, Any]) -> Potential:
    parts = [part for part in element["ecp_potentials"] if part["ecp_type"] == "scalar_ecp"]
    local, channels = max(part["angular_momentum"][0] for part in parts), []
    for part in parts:
        ell, powers = part["angular_momentum"][0], part["r_exponents"]
        terms: list[list[Any]] = [[] for _ in range(max(powers) + 1)]
        for power, exponent, factor in zip(powers, part["gaussian_exponents"], part["coefficients"][0]):
            if power < 0:
                raise ValueError("an ECP has a negative power of r")
            terms[power].append([float(exponent), float(factor)])
        channels.append([-1 if ell == local else ell, terms])
    return [element["ecp_electrons"], sorted(channels)]


def _radial(shells: Shells, ell: int) -> np.ndarray:
    """The normalised contractions on a logarithmic grid, with its weights."""
    tables = (np.array(shell[1:]) for shell in shells if shell[0] == ell)
    values = np.hstack(
        [(x := RADII**2 * table[:, 0]) ** (ell / 2 + 0.75) * np.exp(-x) @ table[:, 1:] for table in tables]
    )
    return values / np.linalg.norm(values, axis=0)


def _terms(potential: Potential) -> list[tuple[float, ...]]:
    return sorted(
        (ell, power, exponent, factor)
        for ell, by_power in potential[1]
        for power, terms in enumerate(by_power)
        for exponent, factor, *_ in terms  # the rest is for spin-orbit coupling
        if factor
    )
