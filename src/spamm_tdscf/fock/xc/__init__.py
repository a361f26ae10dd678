"""Exchange and correlation from a density functional.

Each atom's PySCF grid is one task. Becke's cells fade out between 9 and 13 bohr beyond a point's nearest
atom, and their shares still sum to one. Boxes of points see only nearby shells and the density's leaves
among them, and a loose pass sees fewer. f_xc is computed once. The SCF's increments keep the density and
the potential on a coarse grid and integrate only their changes, so that screening and rounding are relative
to the step. A meta-GGA takes four products over half of the pairs of functions, where a GGA takes one over
all.
"""

from spamm_tdscf.fock.xc.functional import Functional
from spamm_tdscf.fock.xc.quadrature import Quadrature
from spamm_tdscf.fock.xc.semilocal import Semilocal

__all__ = ["Functional", "Quadrature", "Semilocal"]
