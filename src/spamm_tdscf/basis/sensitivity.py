"""How much an error in each shell's matrix elements matters."""

import numpy as np
from pyscf import gto

from spamm_tdscf.accuracy import Accuracy
from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.matrix import SpammMatrix
from spamm_tdscf.matrix.sites import column_squares

FULLY_SENSITIVE = 0.25  # of Z's longest column; the errors of many shorter ones add up
LONGEST_HARMLESS = 32.0  # about Z's longest column at the conditioning from which presets tighten
VALENCE_ENDS = (2, 18, 54)  # the last elements whose valence shells have l up to 0, 1 and 2
COMPACT = 1.25  # hartree; a function with more kinetic energy is no large part of any low orbital


def polarising(mol: gto.Mole) -> np.ndarray:
    """For each of PySCF's shells, whether it is compact and has a higher l than its atom's valence."""
    _, examples, alike = np.unique(mol._bas[:, gto.PTR_EXP], return_index=True, return_inverse=True)
    softest, momenta = (
        np.array([mol.bas_exp(shell).min() for shell in examples])[alike],
        mol._bas[:, gto.ANG_OF],
    )
    valence = np.searchsorted(VALENCE_ENDS, [gto.charge(element) for element in mol.elements])
    return (momenta > valence[mol._bas[:, gto.ATOM_OF]]) & ((momenta + 1.5) * softest > COMPACT)


def sensitivity(basis: Basis, inverse_root: SpammMatrix, accuracy: Accuracy) -> np.ndarray | None:
    """From 1 down, or None for 1 throughout.

    Z magnifies an error over the AOs by the lengths of two of its columns, and few of those are long. What
    counts of the error then lies between low orbitals, and those hold little of a polarisation function.
    """
    if accuracy.conditioning_slack == accuracy.polarisation_slack == 1:
        return None
    firsts, by_function = basis.shells.start[:-1], polarising(basis.mol).repeat(np.diff(basis.mol.ao_loc))
    minor = by_function[basis.order[firsts]] & (accuracy.polarisation_slack > 1)
    lengths = np.sqrt(np.maximum.reduceat(column_squares(inverse_root), firsts))
    longest = np.where(minor, max(lengths.max(), LONGEST_HARMLESS), lengths.max())
    slack = accuracy.conditioning_slack * np.where(minor, accuracy.polarisation_slack, 1)
    return np.clip(lengths / (FULLY_SENSITIVE * longest), slack**-0.5, 1.0)
