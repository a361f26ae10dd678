"""Which calculation a snapshot is of.

An identity reads `outline #potentials details`. The outline sees the molecule's numbers to four digits and no
ECP, and is all that checkpoints and early snapshots hold. If the terms of the Hamiltonian have numbers of
their own, it ends in `+terms`. The digests after it see the ECPs, and the molecule's numbers in full.
"""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from pyscf import gto

from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.errors import InputError
from spamm_tdscf.fock.term import Term

MARK, TERMS_MARK = " #", "+"
VERIFIED = "verified"  # in place of the digests, from a checkpoint, which compares its own
OUTLINE_SCALE = 1e4  # four digits, so that a geometry that went through a file keeps its outline
DECIMALS = 8  # of the digests: finer than any threshold sees, and coarser than rounding errors


def outline_of(basis: Basis, xc: str, terms: Sequence[Term] = ()) -> str:
    digest = hashlib.sha256(repr((int(basis.mol.nelectron), xc.lower())).encode())
    for values in _numbers(basis):
        digest.update(np.rint(OUTLINE_SCALE * np.arcsinh(values)).astype(np.int64).tobytes())
    numbers = [values for term in terms for values in term.identity()]
    return digest.hexdigest() + (TERMS_MARK + _digest(numbers) if numbers else "")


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


def fingerprint(setting: object) -> object:
    """A value to compare with later, within one process, which sees changes made in place too."""
    if isinstance(setting, gto.Mole):  # the first entries of its _env are scratch space
        tables = setting._atm, setting._bas, setting._ecpbas, setting._env[gto.PTR_ENV_START :]
        return fingerprint((*tables, setting.cart, setting.nelectron, setting.spin, setting.omega))
    if isinstance(setting, np.ndarray):
        return hashlib.sha256(setting.tobytes()).digest()
    return tuple(map(fingerprint, setting)) if isinstance(setting, tuple | list) else setting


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
        digest.update((np.round(np.append(values, values.size), DECIMALS) + 0.0).tobytes())
    return digest.hexdigest()[:32]
