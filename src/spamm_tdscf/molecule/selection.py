"""From selections as a user types them to lists of atoms."""

import re
from collections.abc import Iterator, Sequence

import numpy as np
from pyscf import gto
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from spamm_tdscf.errors import InputError
from spamm_tdscf.molecule.bonds import bond_graph, bonded_pieces
from spamm_tdscf.molecule.geometry import Residue
from spamm_tdscf.molecule.labels import SYMBOLS
from spamm_tdscf.molecule.roster import Roster, roster_of

_RANGE = re.compile(r"(\d{1,9})(?:-(\d{1,9}))?", re.ASCII)
_RESIDUE_RANGE = re.compile(r"(-?\d{1,9})(?:-(-?\d{1,9}))?", re.ASCII)
_DISTANCE = re.compile(r"(.+)\+(\d{1,9}\.?\d*|\.\d+)", re.ASCII)
_LONGEST_BOND = 2.2  # angstrom, a disulfide's
_FORMS = (
    "give atoms as in 1-12,15, or residues as in TYR29, TYR, :29, A:29-31 or A:, and a distance as in TYR29+4"
)


def select_atoms(mol: gto.Mole, selections: Sequence[str]) -> list[list[int]]:
    """One sorted list of atoms, counted from 0, for each selection; `molecules` gives one for each piece.

    A selection is terms apart by commas: atoms counted from 1 (`15`, `1-12`), or residues (`TYR29`, `TYR`,
    `:29`, `:29-31`) with a chain before a colon if need be (`A:29`, `A:TYR`, or `A:` for all of it).
    An atom's name may follow a residue (`CRO66:N2`). Numbers are those of the file, also in a region of it.
    Residues are known where `read_molecule` made `mol` from a file that has them. An element's symbol
    (`Fe`) gives its atoms, unless a residue is so named. A distance in angstrom (`CRO+4`) adds the whole
    residues, or else molecules, that come so near to the terms before it.
    """
    roster, groups = roster_of(mol), []
    for selection in selections:
        if selection.strip().lower() == "molecules":
            groups += bonded_pieces(roster.numbers, roster.angstrom)
        else:
            groups.append(select(roster, selection))
    return groups


def select(roster: Roster, selection: str) -> list[int]:
    """The atoms of one selection."""
    atoms: set[int] = set()
    for core, reach in _parts(roster, selection):
        atoms.update(core if reach is None else _within(roster, core, reach))
    return sorted(atoms)


def core_and_reach(roster: Roster, selection: str) -> tuple[list[int], float]:
    """The atoms that a selection names outright, and its longest distance."""
    cores, reaches = zip(*_parts(roster, selection))
    return sorted(set().union(*cores)), max(reach or 0.0 for reach in reaches)


def _parts(roster: Roster, selection: str) -> Iterator[tuple[list[int], float | None]]:
    """The atoms of the terms up to each distance, with that distance."""
    if re.search(r"\+\s*\d+,\d+\s*$", selection):
        raise InputError(
            f"the selection {selection!r} may end in a decimal comma; write a distance as in CRO+4.5, and "
            "further atoms as a range, as in CRO+4,5-5"
        )
    if not (terms := re.sub(r"\s*\+\s+(?=\.?\d)|\s+\+", "+", selection).replace(",", " ").split()):
        raise InputError(f"the selection {selection!r} is empty; {_FORMS}")
    atoms: set[int] = set()
    for term in terms:
        match = _DISTANCE.fullmatch(term)
        if match and not any(term.upper().endswith(r.label.upper()) for r in _charged(roster)):
            yield sorted(atoms.union(_atoms(roster, match[1]))), float(match[2])
            atoms = set()
        else:
            atoms.update(_atoms(roster, term))
    yield sorted(atoms), None


def _charged(roster: Roster) -> set[Residue]:
    """Those like Na+, whose number would pass for a distance."""
    return {residue for residue in roster.residues or () if residue.name.endswith("+")}


def _within(roster: Roster, atoms: list[int], reach: float) -> list[int]:
    """Bonds tell apart the residues of one name and number, which large or converted files have."""
    distances = KDTree(roster.angstrom[atoms]).query(roster.angstrom, distance_upper_bound=reach + 1e-9)[0]
    distances[roster.numbers == 0] = np.inf  # virtual sites
    bonds = bond_graph(roster.numbers, roster.angstrom) if roster.bonds is None else roster.bonds
    first, second = bonds.nonzero()
    if roster.residues:
        known: dict[Residue, int] = {}
        residue = np.array([known.setdefault(r, len(known)) for r in roster.residues])
        first, second = (ends[residue[first] == residue[second]] for ends in (first, second))
    inner = sparse.coo_array((np.ones(len(first)), (first, second)), (len(distances),) * 2)
    unit = connected_components(inner)[1]
    return np.flatnonzero(np.isin(unit, unit[np.isfinite(distances)])).tolist()


def _atoms(roster: Roster, term: str) -> Sequence[int]:
    count, residues = len(roster.numbers), roster.residues
    if match := _RANGE.fullmatch(term):
        first, last = int(match[1]), int(match[2] or match[1])
        if first > last:
            raise InputError(f"the range {term} runs backwards")
        if first > 0 and roster.serials is not None:
            if atoms := [atom for atom, serial in enumerate(roster.serials) if first <= serial + 1 <= last]:
                return atoms
            raise InputError(f"the selection {term} holds none of the quantum atoms")
        if first < 1 or last > count:
            raise InputError(f"the selection {term} is out of range: the atoms count from 1 to {count}")
        return range(first - 1, last)
    if not re.search("[:a-z]", term, re.IGNORECASE):
        raise InputError(f"cannot read the selection {term!r}; {_FORMS}")
    is_element = term in SYMBOLS and SYMBOLS.index(term) in roster.numbers
    if is_element and not any(residue.name.upper() == term.upper() for residue in residues or ()):
        return np.flatnonzero(roster.numbers == SYMBOLS.index(term)).tolist()
    if residues is None:
        raise InputError(
            f"the selection {term!r} names a residue, but the file has none; give atoms as in 1-12,15"
        )
    before, _, name = term.rpartition(":")
    is_chain = any(residue.chain in (before, before.upper()) for residue in set(residues))
    if name and roster.names and (":" in before or (len(before) > 1 and not is_chain)):
        return _named(roster.names, _atoms(roster, before), name, term)
    whole = "the file" if roster.serials is None else "the quantum region"
    chosen = set(_residues(list(dict.fromkeys(residues)), term, whole))
    atoms = [atom for atom, residue in enumerate(residues) if residue in chosen]
    wanted = term.rpartition(":")[2].upper()
    if wanted and not any(residue.name.upper() == wanted for residue in chosen):
        _check_numbers_are_unique(
            roster.angstrom, residues, [a for a in atoms if a < count - roster.caps], term
        )
    return atoms


def _named(names: Sequence[str], atoms: Sequence[int], name: str, term: str) -> list[int]:
    if found := [atom for atom in atoms if names[atom].upper() == name.upper()]:
        return found
    known = _listing(list(dict.fromkeys(names[atom] for atom in atoms)))
    raise InputError(f"no atom matches the selection {term!r}; the residue has {known}")


def _check_numbers_are_unique(
    angstrom: np.ndarray, residues: Sequence[Residue], atoms: list[int], term: str
) -> None:
    """Files without chains count each molecule from 1. A residue's hydrogens may well be listed apart."""
    runs: dict[tuple, list[list[int]]] = {}
    for atom in atoms:
        found = runs.setdefault(residues[atom][1:], [])
        if not found or found[-1][-1] != atom - 1 or residues[atom - 1] != residues[atom]:
            found.append([])
        found[-1].append(atom)
    for first, *others in runs.values():
        for other in others:
            apart = KDTree(angstrom[first]).query(angstrom[other])[0].min() > _LONGEST_BOND
            if apart or residues[first[0]] != residues[other[0]]:
                places = " and ".join(
                    f"{residues[r[0]]} (atoms {r[0] + 1}-{r[-1] + 1})" for r in (first, other)
                )
                raise InputError(
                    f"the selection {term!r} fits several residues of one number, {places}; give atoms"
                )


def _residues(residues: list[Residue], term: str, whole: str) -> list[Residue]:
    chain, _, wanted = term.rpartition(":")
    if chain:
        chains = list(dict.fromkeys(residue.chain for residue in residues if residue.chain))
        if chain not in chains and (chain := chain.upper()) not in chains:  # large structures have a and A
            known = f"the chains are {_listing(chains)}" if chains else "the file has no chains"
            raise InputError(f"the selection {term!r} names an unknown chain; {known}")
        residues = [residue for residue in residues if residue.chain == chain]
        if not wanted:
            return residues
    wanted = wanted.upper()
    span = _RESIDUE_RANGE.fullmatch(wanted)
    if wanted and not span and (named := [residue for residue in residues if residue.name.upper() == wanted]):
        return named
    if span:
        first, last = int(span[1]), int(span[2] or span[1])
        found = [
            residue
            for residue in residues
            if first <= residue.number <= last and (span[2] or not residue.insertion)
        ]
    else:
        found = [
            residue
            for residue in residues
            if wanted in (residue.label.upper(), f"{residue.number}{residue.insertion}".upper())
        ]
    if not found:
        digits = re.findall(r"\d{1,9}", wanted)
        near = [r for r in residues if digits and r.number == int(digits[-1])] or [
            r for r in residues if r.name and wanted.startswith(r.name.upper())
        ]
        known = _listing([str(residue) for residue in near or residues])
        raise InputError(f"no residue matches the selection {term!r}; {whole} has {known}")
    if len({residue.chain for residue in found}) > 1:
        raise InputError(
            f"the selection {term!r} fits several chains; name one, as in {_listing(list(map(str, found)))}"
        )
    return found


def _listing(names: list[str]) -> str:
    return ", ".join(names[:8]) + (", ..." if len(names) > 8 else "")
