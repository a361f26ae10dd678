"""Taking a calculation from one geometry to the next."""

import numpy as np
from pyscf import gto

from spamm_tdscf.response import TDHF
from spamm_tdscf.response.vectors import Vectors, carried_to
from spamm_tdscf.scf import RHF


def moved(mol: gto.Mole, bohr: np.ndarray) -> gto.Mole:
    copy = mol.copy()
    copy.atom, copy.unit = [(label, list(x)) for (label, _), x in zip(mol._atom, bohr.tolist())], "bohr"
    copy._atom = copy.atom
    copy._env[copy._atm[:, [gto.PTR_COORD]] + np.arange(3)], copy.enuc = bohr, None
    return copy


def start_again(mf: RHF, td: TDHF | None, mol: gto.Mole) -> None:
    """Their next runs are for `mol`, and start from their results. Nothing else of those is kept."""
    if td is not None and td._result:
        with mf.together():
            td.guess = Vectors.of(td._result.properties)
        td._forget()
    if mf.converged:
        mf.guess = mf
    mf.mol = mol


def shares_of(earlier: Vectors, state: int, td: TDHF) -> np.ndarray:
    """How much of an earlier root each of these is. The Loewdin functions move with their atoms."""
    properties = td._finished().properties
    with td.mf.together():
        one = earlier._replace(duals=[earlier.duals[state]])
        (old,) = carried_to(one, td.tamm_dancoff, properties.orbitals)
        return np.array([old[0].dot(new[-1]) * old[-1].dot(new[0]) for new in properties.duals])
