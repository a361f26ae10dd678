"""The holes of an X-ray K edge: one 1s orbital on each absorbing atom."""

import numpy as np
from pyscf import gto
from pyscf.data.elements import ELEMENTS
from scipy import sparse

from spamm_tdscf.basis.one_electron import overlap
from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.errors import InputError
from spamm_tdscf.matrix import SpammMatrix, combine, products, spectral_bounds
from spamm_tdscf.matrix.functions.localise import orthonormalised
from spamm_tdscf.matrix.functions.rounding import nearest_projector
from spamm_tdscf.matrix.spamm import CULLING
from spamm_tdscf.molecule.roster import roster_of
from spamm_tdscf.scf.guess import orthonormal_combinations
from spamm_tdscf.scf.state import GroundState

CUT = 0.75  # of a 1s level; the atom's own 2s, and every valence orbital that overlaps it, lie above


def checked_element(mol: gto.Mole, edge: object, atoms: tuple[int, ...] | None) -> str:
    """The symbol of an element whose 1s orbitals are there to take holes."""
    if not isinstance(edge, str) or (element := edge.strip().capitalize()) not in ELEMENTS[1:]:
        raise InputError(f"the edge must be an element's symbol, such as C for carbon's K edge, not {edge!r}")
    if gto.charge(element) < 3:
        raise InputError(f"{element} has no core orbital, and so no X-ray edge")
    if not (found := absorbers(mol, element, atoms)):
        where = "the molecule has" if atoms is None else "the chosen atoms have"
        raise InputError(f"there is no {element} edge: {where} no {element} atom")
    if removed := [atom for atom in found if mol.atom_nelec_core(atom)]:
        raise InputError(
            f"an effective core potential (ECP) has removed the 1s orbital of "
            f"{roster_of(mol).label(removed[0])}, so it has no edge; take an all-electron basis for {element}"
        )
    return element


def absorbers(mol: gto.Mole, element: str, atoms: tuple[int, ...] | None) -> list[int]:
    return [a for a in (range(mol.natm) if atoms is None else atoms) if mol.atom_pure_symbol(a) == element]


def core_holes(ground: GroundState, atoms: list[int], occupied: SpammMatrix, tau: float) -> SpammMatrix:
    """Orthonormal rows over the Loewdin functions, in spatial order.

    Energy alone would confuse a 1s orbital with a heavier atom's outer shells, and place alone with its own.
    So the bare nuclei's 1s orbitals are projected on the occupied orbitals that lie about as deep, or deeper.
    """
    basis, fock = ground.basis, ground.fock
    lowest = spectral_bounds(fock)[0]
    fine = tau / max(-lowest, 1.0)  # an error in a row counts times the depth of the levels

    def times(rows: SpammMatrix, *factors: SpammMatrix) -> SpammMatrix:
        for factor in factors:
            rows = products([(1.0, rows, factor)], CULLING * fine, fine)
        return rows

    columns = occupied.T
    trials = times(_bare_orbitals(basis, atoms), overlap(basis, CULLING * fine), ground.inverse_root, columns)
    levels = products([(1.0, times(occupied, fock), columns)], CULLING * tau, tau, symmetric=True)
    cut = CUT * float(times(trials, levels, trials.T).diagonal().max())
    width, one = 2 * max(cut - lowest, ground.spectrum.lumo - cut), SpammMatrix.identity(ground.occupied)
    deep = nearest_projector(combine([0.5 + cut / width, -1 / width], [one, levels]), fine)
    return orthonormalised(times(trials, deep, occupied), fine).filter(CULLING * tau)


def _bare_orbitals(basis: Basis, atoms: list[int]) -> SpammMatrix:
    """Rows over the AOs."""
    mol, slices, known, rows = basis.mol, basis.mol.aoslice_by_atom(), {}, []
    ordered = basis.atom_order[np.isin(basis.atom_order, atoms)]
    for atom in ordered:
        first, last = slices[atom, :2]
        if (key := mol._bas[first:last, gto.ANG_OF :].tobytes()) not in known:
            known[key] = _bare_orbital(mol, atom, slice(first, last))
        rows.append(known[key])
    places = np.argsort(basis.order)[np.concatenate([np.arange(*slices[atom, 2:]) for atom in ordered])]
    starts = np.cumsum([0, *map(len, rows)])
    table = sparse.csr_array((np.concatenate(rows), places, starts), shape=(len(rows), basis.size))
    return SpammMatrix.from_sparse(table)


def _bare_orbital(mol: gto.Mole, atom: int, shells: slice) -> np.ndarray:
    alone = mol.copy(deep=False)
    alone._bas, alone._env = mol._bas[shells], mol._env.copy()
    with alone.with_rinv_at_nucleus(atom):
        energy = alone.intor("int1e_kin") - mol.atom_charge(atom) * alone.intor("int1e_rinv")
    space = orthonormal_combinations(alone.intor("int1e_ovlp"))
    orbital = space @ np.linalg.eigh(space.T @ energy @ space)[1][:, 0]
    return orbital * np.sign(orbital[abs(orbital).argmax()])
