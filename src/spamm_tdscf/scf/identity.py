"""Which calculation a snapshot is of.

An identity reads `outline #potentials details`. The outline sees numbers to four digits and no ECP, and is
all that checkpoints and early snapshots hold. The digests after it see the ECPs, and the numbers in full.
"""

import hashlib
from typing import Any

import numpy as np
from pyscf import gto

from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.errors import InputError

MARK = " #"
VERIFIED = "verified"  # in place of the digests, from a checkpoint, which compares its own


def outline_of(basis: Basis, xc: str) -> str:
    digest = hashlib.sha256(repr((int(basis.mol.nelectron), xc.lower())).encode())
    for values in _numbers(basis):
        digest.update(np.rint(1e4 * np.arcsinh(values)).astype(np.int64).tobytes())
    return digest.hexdigest()


def digests_of(basis: Basis, *settings: int) -> str:
    """What follows the outline."""
    return f"{MARK}{_digest(_core_potentials(basis))} {_digest([*_numbers(basis), np.array(settings)])}"


def is_exact(stored: str, identity: str) -> bool:
    """Whether a snapshot with the right outline can be taken at its word. If not, it is a good start."""
    theirs, ours = (text.partition(MARK)[2] for text in (stored, identity))
    if theirs in (ours, VERIFIED):
        return True
    if theirs and theirs.split()[0] != ours.split()[0]:
        raise InputError("the restart data are of a molecule with another effective core potential (ECP)")
    return False


def outline(identity: str) -> str:
    return identity.partition(MARK)[0]


def outlined(snapshot: dict[str, Any]) -> dict[str, Any]:
    return snapshot | {"identity": outline(snapshot["identity"])}


def verified(snapshot: dict[str, Any]) -> dict[str, Any]:
    return snapshot | {"identity": outline(snapshot["identity"]) + MARK + VERIFIED}


def _numbers(basis: Basis) -> list[np.ndarray]:
    shells = basis.shells
    return [
        basis.coordinates,
        basis.charges,
        shells.start,
        shells.kind,
        shells.exponents,
        shells.coefficients,
    ]


def _core_potentials(basis: Basis) -> list[np.ndarray]:
    """Each scalar term's atom, in our order, its l, its power of r, its exponents and its coefficients."""
    mol, place, terms = basis.mol, np.argsort(basis.atom_order), []
    for term in mol._ecpbas:
        if not term[gto.SO_TYPE_OF]:
            numbers = (mol._env[term[at] :][: term[gto.NPRIM_OF]] for at in (gto.PTR_EXP, gto.PTR_COEFF))
            terms.append(np.hstack([place[term[gto.ATOM_OF]], term[[gto.ANG_OF, gto.RADI_POWER]], *numbers]))
    return sorted(terms, key=np.ndarray.tolist)


def _digest(arrays: list[np.ndarray]) -> str:
    digest = hashlib.sha256()
    for values in arrays:
        digest.update((np.round(np.append(values, values.size), 8) + 0.0).tobytes())
    return digest.hexdigest()[:32]
