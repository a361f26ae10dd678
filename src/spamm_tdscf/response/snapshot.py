"""A response calculation, finished or not, as a flat dictionary that a checkpoint can store."""

from typing import Any

import numpy as np

from spamm_tdscf.errors import InputError
from spamm_tdscf.response.duals import Dual
from spamm_tdscf.response.model.guess import Starts
from spamm_tdscf.response.orbitals import Orbitals
from spamm_tdscf.response.progress import Iterate, Record
from spamm_tdscf.scf.snapshot import Snapshot

FIELDS = Iterate._fields[:4]


def pack(identity: str, orbitals: Orbitals, roots: Iterate, history: list[Record]) -> Snapshot:
    """The roots without their images: a resumed solver builds them afresh."""
    snapshot: Snapshot = {"identity": identity, "following": float(roots.following)}
    snapshot |= {name: getattr(roots, name) for name in FIELDS}
    snapshot["history"] = np.array([[*record[:3], len(record.energies)] for record in history], float)
    snapshot["history_roots"] = np.hstack([record[3:] for record in history])
    return snapshot | _named(orbitals, roots.vectors())


def pack_starts(identity: str, orbitals: Orbitals, starts: Starts) -> Snapshot:
    """The state before the first iteration, which is the longest by far."""
    numbers: Snapshot = {
        "quiet": len(starts.contenders),
        "followed": starts.followed,
        "level": float(starts.level),
        "is_cut_short": bool(starts.is_cut_short),
    }
    return {"identity": identity, **numbers, **_named(orbitals, starts.contenders + starts.spares)}


def _named(orbitals: Orbitals, duals: list[Dual]) -> Snapshot:
    channels = {f"{name}_{k}": channel for k, dual in enumerate(duals) for name, channel in zip("pq", dual)}
    region: Snapshot = {"frozen_core": True} if orbitals.region.frozen_core else {}
    if orbitals.region.atoms:
        region["atoms"] = np.array(orbitals.region.atoms)
    return {"holes": orbitals.holes, **region, **channels}


def unpack(
    snapshot: dict[str, Any], identity: str, orbitals: Orbitals
) -> Starts | tuple[Iterate, list[Record]]:
    """With the vectors over `orbitals`. Format 1 has no `holes`, and stored them as square matrices."""
    if not isinstance(snapshot, dict) or "p_0" not in snapshot:
        raise InputError("restart must be the snapshot() of a response calculation")
    if snapshot["identity"] != identity:
        raise InputError(
            "the restart data are of another molecule, model, solver, spin, region or number of states"
        )
    count = sum(key.startswith("p_") for key in snapshot)
    duals = [tuple(snapshot[key] for key in (f"p_{k}", f"q_{k}") if key in snapshot) for k in range(count)]
    duals = orbitals.adopted(duals, snapshot.get("holes"))
    if "quiet" in snapshot:
        count = int(snapshot["quiet"])  # the stored name of the number of contenders
        numbers = int(snapshot["followed"]), float(snapshot["level"]), bool(snapshot.get("is_cut_short"))
        return Starts(duals[:count], duals[count:], *numbers)
    values = np.split(snapshot["history_roots"], snapshot["history"][:-1, 3].cumsum().astype(int), axis=1)
    history = [
        Record(int(n), int(builds), float(t), *v) for (n, builds, t, _), v in zip(snapshot["history"], values)
    ]
    energies, residuals, errors, converged = (np.asarray(snapshot[name]) for name in FIELDS)
    return Iterate(
        energies, residuals, errors, converged, lambda: duals, float(snapshot["following"])
    ), history
