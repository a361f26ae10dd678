"""The G2 set's geometries, as ASE ships them."""

from ase.build import molecule
from pyscf import gto


def mole(name, basis="3-21g", shake=0.0):
    atoms = molecule(name)
    atoms.rattle(shake, seed=1)
    return gto.M(atom=list(zip(atoms.get_chemical_symbols(), atoms.positions)), basis=basis, verbose=0)
