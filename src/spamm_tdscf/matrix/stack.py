"""Many linear combinations and dots of the same matrices, which are read once for all of them.

Unlike `combine` and `gram`, these add up within a leaf in the matrices' own precision.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from spamm_tdscf.errors import InputError
from spamm_tdscf.kernels.arrays import aligned_array
from spamm_tdscf.kernels.matrix.leafwise import AREA
from spamm_tdscf.kernels.matrix.mixture_simd import TILE, tile_of_dots, tile_of_sums
from spamm_tdscf.kernels.matrix.mixtures import add_dots, mix_leaves
from spamm_tdscf.matrix.packed import PackedMatrix
from spamm_tdscf.matrix.pool import Pool, distinct_keys, fixed_spans, spans
from spamm_tdscf.matrix.spamm import SpammMatrix
from spamm_tdscf.runtime import ledger, ranks
from spamm_tdscf.runtime.threads import for_each

AT_ONCE = 8  # combinations in one pass; more would save little and hold more
NEGLIGIBLE = 0.02  # of the threshold, for one term of a sum


class Stack:
    """Matrices of one shape, packed or not, in the precision of the first, with a table of their leaves."""

    @ledger.activity("algebra")
    def __init__(self, matrices: Sequence[SpammMatrix | PackedMatrix]) -> None:
        self.shape, self.dtype = matrices[0].shape, matrices[0].dtype
        self._team, matrices = ranks.current(), [m.here() for m in matrices]
        self._matrices = [
            m.astype(self.dtype).uniform() if isinstance(m, SpammMatrix) else m for m in matrices
        ]
        if len(kinds := {(m.shape, m.dtype) for m in self._matrices}) > 1:
            named = sorted((shape, dtype.name) for shape, dtype in kinds)
            raise InputError(f"the terms must have one shape and precision, not {named}")
        keys, *columns = map(np.concatenate, zip(*map(_leaves_of, self._matrices)))
        self._keys, place = distinct_keys(keys)
        owner = np.arange(len(matrices)).repeat([len(m.norms) for m in self._matrices])
        self._tables = [np.zeros((len(self._keys), len(matrices)), column.dtype) for column in columns]
        for table, column in zip(self._tables, columns):
            table[place, owner] = column
        self._work, self._tasks = len(owner), fixed_spans(len(self._keys), len(owner))

    def combinations(self, weights: np.ndarray, tau: float) -> Iterator[SpammMatrix]:
        """One for each row of weights, without leaves below tau. They are made as they are asked for."""
        for first in range(0, len(weights), AT_ONCE):
            yield from self._mix(np.array(weights[first : first + AT_ONCE], self.dtype, order="C"), tau)

    @ledger.activity("algebra")
    def dots(self, left: slice, right: slice) -> np.ndarray:
        """The Frobenius products of a few of the matrices with any others."""
        sides = [
            [np.ascontiguousarray(table[:, part]) for table in self._tables[:2]] for part in (left, right)
        ]
        partials = np.zeros((len(self._tasks), *(side[0].shape[1] for side in sides)))
        routine = tile_of_dots(8 * self.dtype.itemsize)

        def add(number: int) -> None:
            xs, ys = (tuple(table[self._tasks[number]] for table in side) for side in sides)
            add_dots(routine, partials[number], xs, ys, self._room(partials.shape[1] + TILE))

        for_each(add, range(len(self._tasks)))
        return self._team.sum(partials.sum(0))

    @ledger.activity("algebra")
    def _mix(self, weights: np.ndarray, tau: float) -> list[SpammMatrix]:
        bounds = np.einsum("pk,nk->pn", self._tables[-1], abs(weights).astype(float))
        needed = np.ascontiguousarray(~(bounds < tau) & (bounds != 0))
        slots, norms = np.where(needed, needed.cumsum(0), 0) - 1, np.empty(needed.shape)
        pools = [Pool(capacity, self.dtype) for capacity in needed.sum(0).tolist()]
        places, routine = np.array([pool.address for pool in pools]), tile_of_sums(8 * self.dtype.itemsize)

        def mix(task: slice) -> None:
            table = tuple(table[task] for table in self._tables)
            room = self._room(weights.shape[1] + 1)
            mix_leaves(routine, places, norms[task], slots[task], table, weights, NEGLIGIBLE * tau, room)

        for_each(mix, spans(len(slots), self._work * (len(pools) + 1) // 2))
        for pool, own, own_norms in zip(pools, needed.T, norms.T):
            pool.keys[:], pool.norms[:] = self._keys[own], own_norms[own]
        return [SpammMatrix(pool.close(float(tau)), self.shape, team=self._team) for pool in pools]

    def _room(self, leaves: int) -> np.ndarray:
        return aligned_array((leaves, AREA), self.dtype)


def _leaves_of(matrix: SpammMatrix | PackedMatrix) -> tuple[np.ndarray, ...]:
    """Keys, addresses, scales and norms."""
    if isinstance(matrix, PackedMatrix):
        return matrix.keys, matrix.addresses, matrix.scales, matrix.norms
    return matrix._stored.keys, matrix._stored.addresses(), np.zeros(len(matrix.norms)), matrix.norms


def unpack(matrix: PackedMatrix) -> SpammMatrix:
    return next(Stack([matrix]).combinations(np.ones((1, 1)), 0))
