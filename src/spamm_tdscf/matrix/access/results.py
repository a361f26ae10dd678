"""Lets a script on one rank, alone, use results whose rows all ranks hold.

It then fetches each matrix whole. Ranks that act together, as the command's always do, need none of this.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

from spamm_tdscf.matrix.distribution.parcel import Parcel
from spamm_tdscf.matrix.packed import PackedMatrix
from spamm_tdscf.matrix.spamm import SpammMatrix
from spamm_tdscf.runtime import ranks
from spamm_tdscf.runtime.windows import Window

PARTS = len(Parcel._fields)


def publish(matrices: Iterable[SpammMatrix]) -> None:
    """For as long as they live on any rank. Their leaves move into the window, so it costs no memory."""
    if not (team := ranks.current()).scripted:
        return
    if fresh := [matrix for matrix in dict.fromkeys(matrices) if matrix.team and matrix.fetch is None]:
        window = Window(team, [part for matrix in fresh for part in matrix.parcel()])
        for number, matrix in enumerate(fresh):
            own = Parcel(*window.copies[number * PARTS : (number + 1) * PARTS])
            matrix.rehouse(own.stored(matrix.dtype), partial(_whole, window, number))


def published_copy(values: Mapping[str, Any]) -> Callable[[], dict[str, Any]]:
    """A function that gives the values, with whole matrices, to any rank that calls it."""
    if not (team := ranks.current()).scripted:
        return partial(dict, values)
    shared = {key: x for key, x in values.items() if isinstance(x, SpammMatrix | PackedMatrix) and x.team}
    window = Window(team, [part for matrix in shared.values() for part in matrix.parcel()])
    makers = {key: partial(type(x).from_parcel, shape=x.shape, dtype=x.dtype) for key, x in shared.items()}
    others = {key: None if key in shared else value for key, value in values.items()}
    return lambda: others | {key: make(_whole(window, n)) for n, (key, make) in enumerate(makers.items())}


def here(values: Mapping[str, Any]) -> dict[str, Any]:
    """With each matrix as the current team holds matrices."""
    return {key: x.here() if isinstance(x, SpammMatrix | PackedMatrix) else x for key, x in values.items()}


def _whole(window: Window, number: int) -> Parcel:
    return Parcel.joined(
        [Parcel(*own) for own in zip(*(window.read(number * PARTS + n) for n in range(PARTS)))]
    )
