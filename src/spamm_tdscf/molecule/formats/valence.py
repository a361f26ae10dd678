"""The hydrogens that a molfile's table of bonds implies, but does not list."""

import math
from typing import NamedTuple

from spamm_tdscf.molecule.labels import atomic_number

# By atomic number less charge, since an ion binds like the atom with as many electrons.
_VALENCES = {
    **{5: (3,), 6: (4,), 7: (3,), 8: (2,), 9: (1,)},
    **{13: (3,), 14: (4,), 15: (3, 5), 16: (2, 4, 6), 17: (1, 3, 5, 7)},
    **{32: (4,), 33: (3, 5), 34: (2, 4, 6), 35: (1, 3, 5, 7), 52: (2, 4, 6), 53: (1, 3, 5, 7)},
}
_NONMETALS = _VALENCES.keys() - {13}
_AROMATIC = 4
_ORDERS = {1: 1.0, 2: 2.0, 3: 3.0, _AROMATIC: 1.5, 9: 0.0, 10: 0.0}  # 9 is a dative, 10 a hydrogen bond


class Atom(NamedTuple):
    label: str
    charge: int
    radical: int  # the multiplicity, or 0
    valence: int | None  # where the file states one


def implicit_hydrogens(atom: Atom, bond_types: list[int]) -> int:
    if not set(bond_types) <= _ORDERS.keys():  # a query, which has no order
        return 0
    used = math.ceil(sum(_ORDERS[kind] for kind in bond_types))
    if atom.valence is not None:
        return max(atom.valence - used, 0)
    if (number := atomic_number(atom.label)) not in _NONMETALS:
        return 0
    used += {1: 2, 2: 1, 3: 2}.get(atom.radical, 0)
    usual = _VALENCES.get((number or 0) - atom.charge, ())[: 1 if _AROMATIC in bond_types else None]
    return next((valence - used for valence in usual if valence >= used), 0)
