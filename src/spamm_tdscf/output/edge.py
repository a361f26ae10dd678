"""Which atoms the states of an X-ray edge belong to."""

from typing import TYPE_CHECKING, Any

import numpy as np

from spamm_tdscf.molecule.roster import roster_of

if TYPE_CHECKING:
    from spamm_tdscf.response import TDHF

LEAST_SHARE = 0.1  # of the largest; a 1s orbital itself has a few per cent on the neighbours' functions
MOST_NAMED = 3

Absorbers = list[dict[str, Any]]


def absorbers_of(td: "TDHF", state: int) -> Absorbers | None:
    """By falling share of the hole. Equivalent atoms have a state in common."""
    if td.edge is None:
        return None
    hole, roster = td.populations(state)[0], roster_of(td.mf.mol)
    atoms = np.flatnonzero(hole > LEAST_SHARE * hole.max())
    shares = (hole[atoms] / hole[atoms].sum()).round(2)
    order = np.argsort(-shares, kind="stable")
    named = zip(atoms[order].tolist(), roster.labels(atoms[order]), shares[order].tolist())
    return [{"atom": roster.serial(atom), "label": label, "share": share} for atom, label, share in named]


def named(absorbers: Absorbers) -> str:
    if len(absorbers) == 1:
        return absorbers[0]["label"]
    more = len(absorbers) - MOST_NAMED
    names = ", ".join(f"{one['label']} {one['share']:.0%}" for one in absorbers[:MOST_NAMED])
    return names + f" and {more} more" * (more > 0)
