"""The ground state."""

from spamm_tdscf.scf.adopt import ground_state
from spamm_tdscf.scf.kohn_sham import RKS
from spamm_tdscf.scf.methods import RHF
from spamm_tdscf.scf.state import GroundState

__all__ = ["RHF", "RKS", "GroundState", "ground_state"]
