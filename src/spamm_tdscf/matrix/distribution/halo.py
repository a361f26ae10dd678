"""The leaves of other ranks' rows that this rank needs for one operation."""

from collections.abc import Generator, Sequence
from typing import NamedTuple

import numpy as np

from spamm_tdscf.kernels.matrix.keys import COLUMN
from spamm_tdscf.matrix.distribution.rows import by_other_holder
from spamm_tdscf.matrix.pool import Stored, room_for
from spamm_tdscf.matrix.sums import copied
from spamm_tdscf.runtime.ranks import Team
from spamm_tdscf.runtime.transfer import Transfer

PANEL_SHARE, SMALLEST_PANEL = 0.25, 2000  # of a rank's own leaves, and at least so many
STRIPE = 2  # leaf columns; panels take turns by stripes, so that each has a like share of every rank's work


class Wish(NamedTuple):
    """The leaves with these rising `keys` or, given `floors`, those in the keys' rows with such a norm."""

    keys: np.ndarray
    floors: np.ndarray | None = None

    @classmethod
    def of_rows(cls, floors: np.ndarray) -> "Wish":
        """From a floor for every leaf row, which is infinite where nothing is needed."""
        rows = np.flatnonzero(floors < np.inf)
        return cls(rows << 32, floors[rows])

    def part(self, places: np.ndarray) -> "Wish":
        return Wish(self.keys[places], None if self.floors is None else self.floors[places])

    def places_in(self, stored: Stored) -> np.ndarray:
        keys = stored.keys if self.floors is None else stored.keys & ~COLUMN
        nearest = self.keys.searchsorted(keys).clip(max=len(self.keys) - 1)
        wanted = self.keys[nearest] == keys
        return np.flatnonzero(
            wanted if self.floors is None else wanted & ~(stored.norms < self.floors[nearest])
        )


class _Offer(NamedTuple):
    """Some leaves of one of the matrices, between this rank and another."""

    rank: int
    matrix: int
    keys: np.ndarray
    norms: np.ndarray


class Halo:
    """All ranks make it together, each with its own wish for each of the same matrices.

    Keys and norms come at once. The leaves come in `panels` of columns, or in one if `whole`.
    """

    def __init__(
        self,
        team: Team,
        matrices: Sequence[Stored],
        heights: Sequence[int],
        wishes: Sequence[Wish],
        whole: bool = False,
    ) -> None:
        self._team, self._matrices, self._arriving = team, matrices, list[Transfer]()
        self._giving, self._getting, self.panels = list[tuple[_Offer, np.ndarray]](), list[_Offer](), 0
        if not team:
            return
        asked: list[list[tuple[int, Wish]]] = [[] for _ in range(team.size)]
        for number, (height, wish) in enumerate(zip(heights, wishes)):
            for rank, places in by_other_holder(team, height, wish.keys >> 32).items():
                asked[rank].append((number, wish.part(places)))
        offers: list[list[tuple[int, bytes, bytes]]] = [[] for _ in range(team.size)]
        for rank, theirs in enumerate(team.swap([wanted or None for wanted in asked])):
            for number, wish in theirs or ():
                if len(places := wish.places_in(stored := matrices[number])):
                    offer = _Offer(rank, number, stored.keys[places], stored.norms[places])
                    offers[rank].append((number, offer.keys.tobytes(), offer.norms.tobytes()))
                    self._giving.append((offer, places))
        self._getting = [  # bytes are pickled much faster than arrays
            _Offer(rank, number, np.frombuffer(keys, np.int64), np.frombuffer(norms))
            for rank, theirs in enumerate(team.swap([own or None for own in offers]))
            for number, keys, norms in theirs or ()
        ]
        moved = max(sum(len(x.keys) for x in side) for side in (self._getting, [x for x, _ in self._giving]))
        room = max(PANEL_SHARE * sum(len(x.keys) for x in matrices), SMALLEST_PANEL)
        self.panels = int(team.collect(bool(moved) if whole else np.ceil(moved / room)).max())

    def outline(self, panel: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """The keys and norms of each matrix's leaves in a panel."""
        offers = [(x, self._in(panel, x.keys)) for x in self._getting]
        return [
            (
                np.concatenate([np.empty(0, np.int64), *(x.keys[at] for x, at in offers if x.matrix == n)]),
                np.concatenate([np.empty(0), *(x.norms[at] for x, at in offers if x.matrix == n)]),
            )
            for n in range(len(self._matrices))
        ]

    def deliveries(self) -> Generator[list[Stored], None, None]:
        """First nothing, and then each panel's leaves. Meanwhile the next is under way. It must be closed."""
        parts: list[Stored] = []
        try:
            for panel in range(self.panels):
                following = self._order(panel)
                yield parts
                self._arriving.pop().finish()
                parts = following
            yield parts
        finally:
            while self._arriving:  # after an error too, or the others would wait for ever
                self._arriving.pop().finish()

    def advance(self) -> None:
        """To be called now and then while a panel is under way."""
        for transfer in self._arriving[:1]:
            transfer.advance()

    def leaves(self) -> list[Stored]:
        """Those of a `whole` halo, or nothing if no rank needs any."""
        *_, parts = self.deliveries()
        return parts

    def _in(self, panel: int, keys: np.ndarray) -> np.ndarray:
        if self.panels == 1:
            return np.arange(len(keys))
        return np.flatnonzero((keys & COLUMN) // STRIPE % self.panels == panel)

    def _order(self, panel: int) -> list[Stored]:
        parts = [
            Stored(keys, room_for(len(keys), own.leaves.dtype), norms)
            for (keys, norms), own in zip(self.outline(panel), self._matrices)
        ]
        incoming, outgoing, filled = [], [], [0] * len(parts)
        for offer in self._getting:
            first, filled[offer.matrix] = (
                filled[offer.matrix],
                filled[offer.matrix] + len(self._in(panel, offer.keys)),
            )
            incoming.append((offer.rank, parts[offer.matrix].leaves[first : filled[offer.matrix]]))
        for offer, places in self._giving:
            stored, chosen = self._matrices[offer.matrix], places[self._in(panel, offer.keys)]
            outgoing.append((offer.rank, copied(stored.addresses()[chosen], stored.leaves.dtype)))
        self._arriving.append(self._team.transfer(outgoing, incoming))
        return parts
