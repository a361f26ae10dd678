"""The ground state."""

from spamm_tdscf.scf.methods import RHF, RKS
from spamm_tdscf.scf.state import GroundState, ground_state

__all__ = ["RHF", "RKS", "GroundState", "ground_state"]
