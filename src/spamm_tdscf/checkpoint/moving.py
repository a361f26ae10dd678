"""The checkpoint of an optimisation, which holds one geometry after another."""

from typing import Any

from spamm_tdscf.checkpoint.store import Checkpoint

MOVING = ("geometry", "environment")  # the solvent catches up with the excited state


class MovingCheckpoint(Checkpoint):
    """What it holds of another geometry of the same calculation is outdated, and no reason to refuse."""

    @property
    def is_current(self) -> bool:
        return bool(self._stored)

    def _check_identity(self) -> None:
        stored: dict[str, Any] = self._stored
        ours = {key: self._identity[key] for key in MOVING}
        self._stored = stored | ours
        super()._check_identity()
        is_same = all(
            str(stored.get(key)).partition(" #")[2] == x.partition(" #")[2] for key, x in ours.items()
        )
        self._stored = stored if is_same else {}
