"""The spin-orbit operator -i h . s, with h three real antisymmetric matrices over the AOs.

An all-electron atom has the mean-field Breit-Pauli operator in its one-centre form: between its own
functions, in the field of the neutral, spherical atom. An atom with an ECP has that potential's spin-orbit
part, between all functions that reach it.
"""

import numpy as np
from pyscf import gto
from pyscf.data.nist import LIGHT_SPEED
from pyscf.scf import jk
from scipy import sparse

from spamm_tdscf.basis.one_electron import ecp_neighbourhoods
from spamm_tdscf.basis.pairs import own_atoms
from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.errors import InputError
from spamm_tdscf.matrix import SpammMatrix
from spamm_tdscf.matrix.summed import summed_sparse
from spamm_tdscf.molecule.bases import pyscf_library
from spamm_tdscf.runtime import ledger
from spamm_tdscf.scf.guess import atomic_density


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
    slices, known, blocks = mol.aoslice_by_atom(), {}, []
    with_ecp = _with_spin_orbit_part(mol)
    for atom in np.setdiff1d(atoms, with_ecp):
        first, last, start, stop = slices[atom]
        if mol.atom_charge(atom) and mol._bas[first:last, gto.ANG_OF].any():
            if (key := (mol.atom_charge(atom), mol._bas[first:last, gto.ANG_OF :].tobytes())) not in known:
                known[key] = _mean_field(mol, atom, slice(first, last))
            blocks.append((known[key], ours[start:stop]))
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


def _mean_field(mol: gto.Mole, atom: int, shells: slice) -> np.ndarray:
    alone = mol.copy(deep=False)
    alone._bas, alone._env = mol._bas[shells], mol._env.copy()
    with alone.with_rinv_at_nucleus(atom):
        nucleus = mol.atom_charge(atom) * alone.intor("int1e_prinvxp")
    densities, scripts = [2 * atomic_density(mol, atom, shells)] * 3, ["kl->ij", "jk->il", "li->kj"]
    coulomb, *exchange = jk.get_jk(
        alone, densities, [f"ijkl,{script}" for script in scripts], intor="int2e_p1vxp1", comp=3
    )
    return (nucleus - coulomb + 1.5 * sum(exchange)) / (2 * LIGHT_SPEED**2)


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
