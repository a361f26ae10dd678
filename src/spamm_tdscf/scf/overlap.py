"""The root of the overlap that takes the atomic orbitals to the Loewdin basis, and what it leaves out."""

import logging

from spamm_tdscf.basis import one_electron
from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.errors import InputError
from spamm_tdscf.matrix import SpammMatrix
from spamm_tdscf.matrix.functions.dependence import CUT, Dependence
from spamm_tdscf.matrix.functions.inverse_root import InverseRoot

log = logging.getLogger("spamm_tdscf")

OVERLAP_CUTOFF = 1e-15  # to rounding, since the inverse root magnifies what is left out


def exact_overlap(basis: Basis) -> SpammMatrix:
    return one_electron.overlap(basis, OVERLAP_CUTOFF)


def check_dependence(basis: Basis, root: InverseRoot, dependence: Dependence | None) -> None:
    """Says what is left out, and refuses a basis of which too little is then left."""
    if dependence is None:
        if root.smallest < CUT:
            message = "the overlap's eigenvalue of %.1e is kept; PySCF drops those below %g, and may differ"
            log.info(message, root.smallest, CUT, extra={"phase": "setup"})
        return
    message = "%d nearly dependent combinations of them, with overlap eigenvalues below %g, are left out"
    log.info(message, dependence.number, CUT, extra={"phase": "setup"})
    if basis.mol.nelectron > 2 * (kept := basis.size - dependence.number):
        raise InputError(
            f"{basis.mol.nelectron} electrons do not fit into the {kept} linearly independent "
            f"combinations of {basis.size} basis functions"
        )
