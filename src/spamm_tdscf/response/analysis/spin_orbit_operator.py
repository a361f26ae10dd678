"""The spin-orbit operator -i h . s, with h three real antisymmetric matrices over the AOs.

An all-electron atom has the mean-field Breit-Pauli operator of the neutral, spherical atom. Its exchange acts
only between the atom's own functions; its screened nucleus acts between all that reach it. An atom with an
ECP has that potential's spin-orbit part.
"""

from typing import NamedTuple

import numpy as np
from pyscf import gto
from pyscf.data.nist import LIGHT_SPEED
from pyscf.scf import jk
from scipy import sparse
from scipy.spatial import KDTree
from scipy.special import erf

from spamm_tdscf.basis.one_electron import ecp_neighbourhoods
from spamm_tdscf.basis.pairs import own_atoms
from spamm_tdscf.basis.shells import Basis, softest_exponents
from spamm_tdscf.errors import InputError
from spamm_tdscf.matrix import SpammMatrix
from spamm_tdscf.matrix.summed import summed_sparse
from spamm_tdscf.molecule.bases import pyscf_library
from spamm_tdscf.runtime import ledger
from spamm_tdscf.scf.guess import atomic_density

ATOM_RADIUS, FAINTEST = 1.0, 1e-3  # a function feels an atom's field if it exceeds that within so many bohr
SOFTEST, EXPONENT_RATIO = 0.08, 3.0  # of the Gaussians that make up an atom's electrons


class _Atom(NamedTuple):
    mean_field: np.ndarray  # between its own functions
    charges: list[tuple[float, float]]  # exponents and charges, the nucleus's among them


def check_potentials(mol: gto.Mole) -> None:
    """A core that is replaced takes most of the coupling with it, so its ECP must bring that back."""
    covered = set(_with_spin_orbit_part(mol).tolist())
    for atom in range(mol.natm):
        if (core := mol.atom_nelec_core(atom)) and atom not in covered:
            element = mol.atom_pure_symbol(atom)
            raise InputError(
                f"the effective core potential (ECP) of {element} has no spin-orbit part, and without that "
                f"the couplings would be far too small; {_advice(element, core)}"
            )


def operator(basis: Basis, cutoff: float) -> list[SpammMatrix]:
    mol, atoms, ours = basis.mol, basis.atom_order[own_atoms(basis)], np.argsort(basis.order)
    slices, with_ecp, neighbours = mol.aoslice_by_atom(), _with_spin_orbit_part(mol), _Neighbours(mol)
    known: dict[tuple, _Atom] = {}
    blocks = []
    for atom in np.setdiff1d(atoms[mol.atom_charges()[atoms] > 0], with_ecp):
        first, last, start, stop = slices[atom]
        if (key := (mol.atom_charge(atom), mol._bas[first:last, gto.ANG_OF :].tobytes())) not in known:
            known[key] = _spherical_atom(mol, atom, slice(first, last))
        part, functions = neighbours.of(atom)
        block = _in_field(part, atom, known[key].charges)
        inside = (start <= functions) & (functions < stop)
        block[np.ix_(range(3), inside, inside)] = known[key].mean_field
        blocks.append((block, ours[functions]))
    if len(with_ecp):
        neighbourhoods = ecp_neighbourhoods(basis, cutoff, np.intersect1d(atoms, with_ecp))
        blocks += [(part.intor("ECPso"), functions) for _, part, functions in neighbourhoods]
    ledger.count("spin_orbit_elements", sum(block.size for block, _ in blocks))
    return [
        _assembled([(block[k], places) for block, places in blocks], basis.size, cutoff) for k in range(3)
    ]


def _assembled(blocks: list[tuple[np.ndarray, np.ndarray]], size: int, cutoff: float) -> SpammMatrix:
    entries = [(np.empty(0), *np.empty((2, 0), int))]
    for block, functions in blocks:
        rows, cols = np.nonzero(abs(block) > cutoff / 100)
        entries.append((block[rows, cols], functions[rows], functions[cols]))
    values, rows, cols = map(np.concatenate, zip(*entries))
    return summed_sparse(sparse.csr_array((values, (rows, cols)), shape=(size, size)))


class _Neighbours:
    def __init__(self, mol: gto.Mole) -> None:
        self._mol, self._places, self._starts = mol, mol.atom_coords(), mol.ao_loc_nr()
        self._reach = ATOM_RADIUS + np.sqrt(-np.log(FAINTEST) / softest_exponents(mol))
        self._shells = KDTree(self._places[mol._bas[:, gto.ATOM_OF]])
        self._part = mol.copy(deep=False)
        self._part._env = mol._env.copy()  # PySCF notes the operator's origin in it

    def of(self, atom: int) -> tuple[gto.Mole, np.ndarray]:
        """The molecule with only the shells that reach the atom, and their functions."""
        centre = self._places[atom]
        near = np.sort(self._shells.query_ball_point(centre, self._reach.max())).astype(int)
        near = near[np.linalg.norm(self._shells.data[near] - centre, axis=1) < self._reach[near]]
        self._part._bas, sizes = self._mol._bas[near], self._starts[near + 1] - self._starts[near]
        return self._part, np.repeat(self._starts[near + 1] - sizes.cumsum(), sizes) + np.arange(sizes.sum())


def _in_field(mol: gto.Mole, atom: int, charges: list[tuple[float, float]]) -> np.ndarray:
    """The one-electron operator of Gaussian charges on the atom. An exponent of zero means a point."""
    block = np.zeros((3, *(mol.nao_nr(),) * 2))
    with mol.with_rinv_origin(mol.atom_coord(atom)):
        for exponent, charge in charges:
            with mol.with_rinv_zeta(exponent):
                block += charge * mol.intor("int1e_prinvxp", hermi=2)
    return block / (2 * LIGHT_SPEED**2)


def _spherical_atom(mol: gto.Mole, atom: int, shells: slice) -> _Atom:
    alone = mol.copy(deep=False)
    alone._bas, alone._env = mol._bas[shells], mol._env.copy()
    density, nucleus = 2 * atomic_density(mol, atom, shells), [(0.0, float(mol.atom_charge(atom)))]
    scripts = [f"ijkl,{script}" for script in ("kl->ij", "jk->il", "li->kj")]
    coulomb, *exchange = jk.get_jk(alone, [density] * 3, scripts, intor="int2e_p1vxp1", comp=3)
    mean_field = _in_field(alone, atom, nucleus) + (1.5 * sum(exchange) - coulomb) / (2 * LIGHT_SPEED**2)
    return _Atom(mean_field, nucleus + _electron_cloud(alone, atom, density))


def _electron_cloud(alone: gto.Mole, atom: int, density: np.ndarray) -> list[tuple[float, float]]:
    """Gaussian charges, fitted to the potential of a spherical density from its core to its edge."""
    charge = alone.atom_charge(atom)
    exponents = np.exp(np.arange(np.log(SOFTEST), np.log(8 * charge**2), np.log(EXPONENT_RATIO)))
    radii = np.geomspace(0.1 / charge, 12, 6 * len(exponents))
    points = alone.atom_coord(atom) + np.outer(radii, [0, 0, 1])
    seen = radii * np.einsum("gij,ij->g", alone.intor("int1e_grids", grids=points), density)
    weights = np.linalg.lstsq(erf(np.outer(radii, np.sqrt(exponents))), -seen)[0]
    return list(zip(exponents.tolist(), weights.tolist()))


def _with_spin_orbit_part(mol: gto.Mole) -> np.ndarray:
    terms = mol._ecpbas.reshape(-1, gto.BAS_SLOTS)
    return np.unique(terms[terms[:, gto.SO_TYPE_OF] == 1, gto.ATOM_OF])


def _advice(element: str, core: int) -> str:
    """From PySCF's library: a Stuttgart potential for the same core, and the CRENBL set with its own."""

    def has_part(name: str) -> bool:
        channels = potential[1] if (potential := pyscf_library.ecps(name, [element]).get(element)) else []
        return any(len(term) > 2 and term[2] for _, powers in channels for terms in powers for term in terms)

    stuttgart = filter(pyscf_library.lists, (f"ecpds{core}{kind}so" for kind in ("mdf", "mwb", "mdfb")))
    ways = [f"the ECP {name} (--ecp {name})" for name in stuttgart if has_part(name)]
    ways += [f"the basis and ECP crenbl (--basis-on {element}=crenbl)"] * has_part("crenbl")
    return f"take {', or '.join(ways)}" if ways else "take an all-electron basis, or an ECP that has one"
