"""How much an error in each shell's matrix elements matters."""

import numpy as np

from spamm_tdscf.accuracy import Accuracy
from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.matrix import SpammMatrix
from spamm_tdscf.matrix.sites import column_squares

FULLY_SENSITIVE = 0.25  # of Z's longest column; the errors of many shorter ones add up
LONGEST_HARMLESS = 32.0  # about Z's longest column at the conditioning from which presets tighten
VALENCE_ENDS = (2, 18, 54)  # the last elements whose valence shells have l up to 0, 1 and 2
COMPACT = 1.25  # hartree; a function with more kinetic energy is no large part of any low orbital


def polarising(basis: Basis) -> np.ndarray:
    """For each shell, whether it is compact and has more angular momentum than its atom's valence."""
    momenta = np.array([min(kind.shape.momenta) for kind in basis.kinds])
    kinetic = (momenta + 1.5) * [kind.exponents.min() for kind in basis.kinds]
    valence, shells = np.searchsorted(VALENCE_ENDS, basis.protons), basis.shells
    return (momenta[shells.kind] > valence[shells.atom]) & (kinetic[shells.kind] > COMPACT)


def sensitivity(basis: Basis, inverse_root: SpammMatrix, accuracy: Accuracy) -> np.ndarray | None:
    """From 1 down, or None for 1 throughout.

    Z magnifies an error over the AOs by the lengths of two of its columns, and few of those are long. What
    counts of the error then lies between low orbitals, and those hold little of a polarisation function.
    """
    minor = polarising(basis) & (accuracy.polarisation_slack > 1)
    if accuracy.conditioning_slack == 1 and not minor.any():
        return None
    lengths = np.sqrt(np.maximum.reduceat(column_squares(inverse_root), basis.shells.start[:-1]))
    longest = np.where(minor, max(lengths.max(), LONGEST_HARMLESS), lengths.max())
    slack = accuracy.conditioning_slack * np.where(minor, accuracy.polarisation_slack, 1)
    return np.clip(lengths / (FULLY_SENSITIVE * longest), slack**-0.5, 1.0)
