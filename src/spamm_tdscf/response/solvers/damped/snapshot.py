"""A spectrum, finished or not, as a flat dictionary that a checkpoint can store."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from spamm_tdscf.matrix.stack import unpack
from spamm_tdscf.response.analysis.properties import Exciton
from spamm_tdscf.response.solvers.damped.curve import Curve
from spamm_tdscf.response.solvers.damped.solver import DampedResponse
from spamm_tdscf.response.solvers.damped.space import Poles
from spamm_tdscf.scf.snapshot import Snapshot

ARRAYS = ("owner", "errors", "allowed", "noise")
CHANNELS = {"vectors": ("p", "q"), "images": ("Kp", "Tq")}


def pack_curve(curve: Curve) -> Snapshot:
    snapshot: Snapshot = {name: getattr(curve, name).copy() for name in ARRAYS}
    snapshot |= {"pieces": len(curve.pieces), "peaks": np.array(list(curve.excitons), int)}
    for k, piece in enumerate(curve.pieces):
        snapshot |= {f"piece_{k}/{name}": values for name, values in piece._asdict().items()}
    for k, exciton in curve.excitons.items():
        snapshot |= {f"peak_{k}/{name}": values for name, values in exciton._asdict().items()}
    return snapshot


def restore_curve(curve: Curve, snapshot: dict[str, Any]) -> None:
    for name in ARRAYS:
        getattr(curve, name)[:] = snapshot[name]
    curve.pieces = [Poles(**_group(snapshot, f"piece_{k}")) for k in range(snapshot["pieces"])]
    curve.excitons = {int(k): Exciton(**_group(snapshot, f"peak_{k}")) for k in snapshot["peaks"]}


def pack_space(solver: DampedResponse) -> Snapshot:
    """With the images, so that no build is repeated. The matrices are the subspace's own, not copies."""
    snapshot: Snapshot = {
        "holes": solver.operator.orbitals.holes,
        "vectors": len(solver.space),
        "width": solver.width,
    }
    for kind, names in CHANNELS.items():
        for k, dual in enumerate(getattr(solver.space, kind)):
            snapshot |= {f"{name}_{k}": x for name, x in zip(names, dual)}
    return snapshot


def restore_space(solver: DampedResponse, snapshot: dict[str, Any]) -> None:
    """As many vectors as fit. They are turned if the orbitals have come out otherwise."""
    orbitals, holes = solver.operator.orbitals, snapshot["holes"]
    same = holes.dtype == orbitals.holes.dtype and (holes - orbitals.holes).peak < orbitals.tau

    def duals(names: tuple[str, ...]) -> Iterator[Any]:
        for k in range(min(snapshot["vectors"], solver.capacity)):
            dual = tuple(snapshot[f"{name}_{k}"].here() for name in names)
            yield (
                dual if same else solver.space.packed(orbitals.adopted([tuple(map(unpack, dual))], holes))[0]
            )

    solver.width = int(snapshot["width"])
    solver.space.extend(list(duals(CHANNELS["vectors"])), duals(CHANNELS["images"]))


def _group(snapshot: dict[str, Any], name: str) -> dict[str, Any]:
    return {key[len(name) + 1 :]: value for key, value in snapshot.items() if key.startswith(name + "/")}
