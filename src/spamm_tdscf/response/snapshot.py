"""A response calculation, finished or not, as a flat dictionary that a checkpoint can store."""

from typing import Any

import numpy as np

from spamm_tdscf.errors import InputError
from spamm_tdscf.response.duals import Dual
from spamm_tdscf.response.orbitals import Orbitals
from spamm_tdscf.response.progress import Iterate, Record
from spamm_tdscf.response.region import Region
from spamm_tdscf.scf.identity import is_exact, outline
from spamm_tdscf.scf.snapshot import Snapshot

FIELDS = Iterate._fields[:4]


def pack_vectors(
    identity: str, region: Region, orbitals: Orbitals, duals: list[Dual], shift: float | None
) -> Snapshot:
    """Without their images: a resumed solver builds them afresh."""
    snapshot: Snapshot = {"identity": identity, "holes": orbitals.holes}
    if shift is not None:
        snapshot["shift"] = shift
    if region.frozen_core:
        snapshot["frozen_core"] = True
    if region.atoms:
        snapshot["atoms"] = np.array(region.atoms)
    return snapshot | {f"{name}_{k}": x for k, dual in enumerate(duals) for name, x in zip("pq", dual)}


def pack_roots(roots: Iterate, n_holes: int, history: list[Record]) -> Snapshot:
    snapshot: Snapshot = {name: getattr(roots, name) for name in FIELDS}
    snapshot |= {
        "following": float(roots.following),
        "complete_below": roots.complete_below,
        "n_holes": n_holes,
    }
    if roots.shares is not None:
        snapshot["shares"] = roots.shares
    snapshot["history"] = np.array([[*record[:3], len(record.energies)] for record in history], float)
    snapshot["history_roots"] = np.hstack([record[3:] for record in history])
    return snapshot


def check(snapshot: object, identity: str) -> bool:
    """Refuses that of another calculation. False if it is not certain to be of this very one."""
    if not isinstance(snapshot, dict) or "p_0" not in snapshot:
        raise InputError("restart must be the snapshot() of a response calculation")
    if outline(theirs := str(snapshot["identity"])) != outline(identity):
        raise InputError(
            "the restart data are of another molecule, model, solver, spin, region or number of states"
        )
    return is_exact(theirs, identity)


def is_finished(snapshot: dict[str, Any]) -> bool:
    """Formats 1 and 2 hold roots that were never tested, and so are only a start."""
    return "complete_below" in snapshot and bool(np.all(snapshot["converged"]))


def stored_vectors(snapshot: dict[str, Any], orbitals: Orbitals) -> list[Dual]:
    """Format 1 has no `holes`, and stored them as square matrices."""
    count = sum(key.startswith("p_") for key in snapshot)
    duals = [tuple(snapshot[key] for key in (f"p_{k}", f"q_{k}") if key in snapshot) for k in range(count)]
    return orbitals.adopted(duals, snapshot.get("holes"))


def stored_roots(snapshot: dict[str, Any], orbitals: Orbitals) -> Iterate:
    energies, residuals, errors, converged = (np.asarray(snapshot[name]) for name in FIELDS)
    levels = float(snapshot["following"]), float(snapshot["complete_below"])
    vectors = stored_vectors(snapshot, orbitals).copy
    shares, shift = snapshot.get("shares"), snapshot.get("shift")
    return Iterate(energies, residuals, errors, converged, vectors, *levels, shares, shift=shift)


def stored_history(snapshot: dict[str, Any]) -> list[Record]:
    if "history" not in snapshot:  # it was taken before the first iteration
        return []
    values = np.split(snapshot["history_roots"], snapshot["history"][:-1, 3].cumsum().astype(int), axis=1)
    return [
        Record(int(n), int(builds), float(t), *v) for (n, builds, t, _), v in zip(snapshot["history"], values)
    ]
