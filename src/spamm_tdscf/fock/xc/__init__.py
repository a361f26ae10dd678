"""Exchange and correlation from a density functional."""

from spamm_tdscf.fock.xc.functional import Functional
from spamm_tdscf.fock.xc.quadrature import Quadrature
from spamm_tdscf.fock.xc.semilocal import Semilocal

__all__ = ["Functional", "Quadrature", "Semilocal"]
