"""Which rank holds a leaf, and taking leaves there."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from spamm_tdscf.matrix.pool import Stored, leaf_count, room_for
from spamm_tdscf.matrix.sums import copied, weighted_sum
from spamm_tdscf.runtime import ranks
from spamm_tdscf.runtime.ranks import Team


def row_ends(team: Team, height: int) -> np.ndarray:
    """Of a matrix with `height` rows, rank r holds the leaf rows from `ends[r]` up to `ends[r + 1]`."""
    return np.rint(team.shares * leaf_count(height)).astype(np.int64)


def own_rows(height: int) -> slice:
    """This rank's leaf rows of a matrix with so many rows."""
    team = ranks.current()
    return team.mine(row_ends(team, height)) if team else slice(0, leaf_count(height))


def holders(team: Team, height: int, leaf_rows: np.ndarray) -> np.ndarray:
    return row_ends(team, height).searchsorted(leaf_rows, side="right") - 1


def by_other_holder(team: Team, height: int, leaf_rows: np.ndarray) -> dict[int, np.ndarray]:
    """For each other rank that holds some of these rows, their places."""
    owners = holders(team, height, leaf_rows)
    away = np.flatnonzero(owners != team.rank)
    owners = owners[away]
    return {rank: away[owners == rank] for rank in np.bincount(owners).nonzero()[0].tolist()}


def assembled(
    team: Team, height: int, parts: Sequence[Stored], weight: float, tau: float, dtype: DTypeLike
) -> Stored:
    """This rank's rows of `weight` times the sum of all ranks' `parts`, whose leaves may lie in any row."""
    if team:
        keys, norms = np.concatenate([x.keys for x in parts]), np.concatenate([x.norms for x in parts])
        places, kind = np.concatenate([x.addresses() for x in parts]), parts[0].leaves.dtype
        away = by_other_holder(team, height, keys >> 32)
        offers = team.swap([(keys[away[r]], norms[away[r]]) if r in away else None for r in range(team.size)])
        theirs = {r: Stored(x[0], room_for(len(x[0]), kind), x[1]) for r, x in enumerate(offers) if x}
        outgoing = [(rank, copied(places[chosen], kind)) for rank, chosen in away.items()]
        team.transfer(outgoing, [(rank, x.leaves) for rank, x in theirs.items()]).finish()
        del outgoing
        # A sum never reads a leaf whose norm is zero.
        own = (np.where(holders(team, height, x.keys >> 32) == team.rank, x.norms, 0) for x in parts)
        parts = [*(x._replace(norms=kept) for x, kept in zip(parts, own)), *theirs.values()]
    return weighted_sum([weight] * len(parts), parts, tau, dtype)
