"""An exciton calculation, finished or not, as a flat dictionary that a checkpoint can store."""

from collections.abc import Sequence
from itertools import count, takewhile
from typing import Any

import numpy as np

from spamm_tdscf.errors import InputError
from spamm_tdscf.response.duals import Dual
from spamm_tdscf.response.excitons.results import Outcome
from spamm_tdscf.response.excitons.site_states import SiteStates
from spamm_tdscf.response.excitons.solution import Solution
from spamm_tdscf.scf.identity import is_exact, outline
from spamm_tdscf.scf.snapshot import Snapshot

KIND = "excitons"


def check(snapshot: object, identity: str) -> bool:
    """Refuses that of another calculation. False if it is not certain to be of this very one."""
    if not isinstance(snapshot, dict) or snapshot.get("kind") != KIND:
        raise InputError("restart must be the snapshot() of an exciton calculation")
    if outline(theirs := str(snapshot["identity"])) != outline(identity):
        raise InputError(
            "the restart data are of another molecule, method, choice of sites or number of states"
        )
    return is_exact(theirs, identity)


def pack_progress(solution: Solution) -> Snapshot:
    """The sites that are done, and the basis so far."""
    snapshot: Snapshot = {"holes": solution.operator.orbitals.holes}
    for name, by_site in ("site", solution.states), ("next", solution.next_states):
        for number, states in by_site.items():
            if states.is_settled:
                snapshot[f"{name}_{number}"] = np.array([states.energies, states.errors])
                snapshot[f"{name}_{number}_bounds"] = np.array([states.following, states.shift])
                snapshot |= _packed(f"{name}_{number}_", states.vectors)
    if solution.outside:
        snapshot["outside_levels"], snapshot["outside_overlaps"] = solution.outside
    return snapshot | _packed("", solution.vectors())


def restore_progress(solution: Solution, snapshot: dict[str, Any], is_same: bool) -> None:
    """Of a calculation that may not be the same, the sites' states are found again."""

    def vectors(prefix: str) -> list[Dual]:
        places = takewhile(lambda k: f"{prefix}p_{k}" in snapshot, count())
        names = ([f"{prefix}p_{k}", f"{prefix}q_{k}"] for k in places)
        duals = (tuple(snapshot[name] for name in pair if name in snapshot) for pair in names)
        return solution.operator.orbitals.adopted(duals, snapshot["holes"])

    if "holes" not in snapshot:
        return
    solution.starts = vectors("")
    if is_same and "outside_levels" in snapshot:
        solution.outside = snapshot["outside_levels"], snapshot["outside_overlaps"]
    for name, by_site in ("site", solution.states), ("next", solution.next_states):
        for number in range(len(solution.sites) * is_same):
            if (levels := snapshot.get(f"{name}_{number}")) is not None:
                own = vectors(f"{name}_{number}_")
                following, shift = snapshot[f"{name}_{number}_bounds"]
                by_site[number] = SiteStates(levels[0], levels[1], own, following, shift, True)


def stored_outcome(snapshot: dict[str, Any]) -> Outcome | None:
    """None unless it has converged."""
    if not np.all(snapshot.get("converged", False)):
        return None
    return Outcome(*(np.array(snapshot[name]) for name in Outcome._fields))


def _packed(prefix: str, duals: Sequence[Dual]) -> Snapshot:
    return {f"{prefix}{name}_{k}": x for k, dual in enumerate(duals) for name, x in zip("pq", dual)}
