"""Coulomb matrices, by a tree code.

The density is contracted into Hermite Gaussians, and those of one atom with one centre and exponent merge.
A binary tree parts them by position, width, order and strength; the nuclei are point charges in it. Near
cells meet in a SIMD J engine. Far cells meet through multipoles, of a degree up to 22 chosen for each pair
from the multipoles' norms, after a test of penetration. A solvent's surface charges come from conjugate
gradients, with this tree as the product and a sparse inverse Cholesky factor as the preconditioner.
"""

from spamm_tdscf.fock.coulomb.build import Coulomb

__all__ = ["Coulomb"]
