"""Exchange and correlation from a density functional."""

from spamm_tdscf.fock.xc.functional import Functional

__all__ = ["Functional"]
