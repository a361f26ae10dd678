"""How much an error in each shell's matrix elements matters."""

import numpy as np
from pyscf import gto

from spamm_tdscf.accuracy import Accuracy
from spamm_tdscf.basis.shells import Basis, softest_exponents
from spamm_tdscf.matrix import SpammMatrix
from spamm_tdscf.matrix.sites import column_squares

FULLY_SENSITIVE = 0.25  # of Z's longest column; the errors of many shorter ones add up
LONGEST_HARMLESS = 32.0  # about Z's longest column at the conditioning from which presets tighten
DIFFUSE = 0.07  # an exponent below this is no valence function, except on a metal
NONMETALS = (1, 2, 6, 7, 8, 9, 10, 15, 16, 17, 18, 35, 53)
VALENCE_ENDS = (2, 18, 54)  # the last elements whose valence shells have l up to 0, 1 and 2
COMPACT = 1.25  # hartree; a function with more kinetic energy is no large part of any low orbital


def _atomic_numbers(mol: gto.Mole) -> np.ndarray:
    """For each of PySCF's shells, with the electrons of an ECP; 0 on a ghost atom."""
    return np.array([gto.charge(element) for element in mol.elements])[mol._bas[:, gto.ATOM_OF]]


def diffuse(mol: gto.Mole) -> np.ndarray:
    """For each of PySCF's shells, whether it is diffuse and on a non-metal or a ghost atom."""
    return np.isin(_atomic_numbers(mol), (0, *NONMETALS)) & (softest_exponents(mol) < DIFFUSE)


def polarising(mol: gto.Mole) -> np.ndarray:
    """For each of PySCF's shells, whether it is compact and has a higher l than its atom's valence."""
    momenta, valence = mol._bas[:, gto.ANG_OF], np.searchsorted(VALENCE_ENDS, _atomic_numbers(mol))
    return (momenta > valence) & ((momenta + 1.5) * softest_exponents(mol) > COMPACT)


def sensitivity(basis: Basis, inverse_root: SpammMatrix, accuracy: Accuracy) -> np.ndarray | None:
    """For each of our shells, or None for 1 throughout.

    Z magnifies an error over the AOs by the lengths of two of its columns, and few of those are long. What
    counts of the error then lies between low orbitals, and those hold little of a polarisation function.
    """
    if accuracy.conditioning_slack == accuracy.polarisation_slack == 1:
        return None
    mol, firsts = basis.mol, basis.shells.start[:-1]
    theirs = np.arange(mol.nbas).repeat(np.diff(mol.ao_loc))[basis.order[firsts]]
    minor = polarising(mol)[theirs] & (accuracy.polarisation_slack > 1)
    lengths = np.sqrt(np.maximum.reduceat(column_squares(inverse_root), firsts))
    longest = np.where(minor, max(lengths.max(), LONGEST_HARMLESS), lengths.max())
    slack = accuracy.conditioning_slack * np.where(minor, accuracy.polarisation_slack, 1)
    return np.clip(lengths / (FULLY_SENSITIVE * longest), slack**-0.5, 1.0)
