"""What a calculation tells its callback."""

from collections.abc import Callable
from typing import NamedTuple

from spamm_tdscf.matrix.access.results import published_copy
from spamm_tdscf.runtime import ranks
from spamm_tdscf.runtime.windows import close_unused
from spamm_tdscf.scf.snapshot import Snapshot


class Step(NamedTuple):
    """What a callback gets after each cycle. `snapshot()` is valid until the callback returns."""

    phase: str
    iteration: int
    residual: float
    snapshot: Callable[[], Snapshot]


def call_back(callback: Callable[[Step], object] | None, step: Step) -> None:
    """A script's callbacks need not do the same on all ranks, so each runs alone."""
    if callback is None:
        return
    if not (team := ranks.current()).scripted:
        callback(step)
        return
    step = step._replace(snapshot=published_copy(step.snapshot()))
    with ranks.using(ranks.ALONE):
        callback(step)
    del step
    close_unused(team)
