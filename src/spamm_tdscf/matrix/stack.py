"""Many linear combinations and dots of the same matrices, which are read once for all of them.

Unlike `combine` and `gram`, these add up within a leaf in the matrices' own precision.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from spamm_tdscf.errors import InputError
from spamm_tdscf.kernels.matrix.leafwise import AREA
from spamm_tdscf.kernels.matrix.mixtures import add_dots, mix_leaves
from spamm_tdscf.matrix.pool import Pool, address, spans
from spamm_tdscf.matrix.spamm import SpammMatrix
from spamm_tdscf.runtime import ledger
from spamm_tdscf.runtime.threads import for_each

AT_ONCE = 8  # combinations in one pass; more would save little and hold more
NEGLIGIBLE = 0.02  # of the threshold, for one term of a sum


class Stack:
    """Matrices of one shape, with a table of their leaves by place. The empty ones need no precision."""

    @ledger.activity("algebra")
    def __init__(self, matrices: Sequence[SpammMatrix]) -> None:
        if len({m.shape for m in matrices}) != 1:
            raise InputError(f"the terms must have one shape, not {sorted({m.shape for m in matrices})}")
        self.shape = matrices[0].shape
        self.dtype = max((m.dtype for m in matrices if m.n_leaves), default=matrices[0].dtype)
        self._matrices = matrices = [m.astype(self.dtype) if m.n_leaves else m for m in matrices]
        self._keys, place = np.unique(np.concatenate([m._stored.keys for m in matrices]), return_inverse=True)
        counts = np.array([m.n_leaves for m in matrices])
        owner, step = np.arange(len(counts)).repeat(counts), AREA * self.dtype.itemsize
        origins = np.array([address(m.leaves) for m in matrices]) - step * (counts.cumsum() - counts)
        self._addresses = np.zeros((len(self._keys), len(counts)), np.int64)
        self._addresses[place, owner] = origins[owner] + step * np.arange(len(owner))
        self._norms = np.zeros(self._addresses.shape)
        self._norms[place, owner] = np.concatenate([m.norms for m in matrices])
        self._tasks = spans(len(self._keys), len(owner))

    def combinations(self, weights: np.ndarray, tau: float) -> Iterator[SpammMatrix]:
        """One for each row of weights, without leaves below tau. They are made as they are asked for."""
        for first in range(0, len(weights), AT_ONCE):
            yield from self._mix(np.array(weights[first : first + AT_ONCE], self.dtype, order="C"), tau)

    @ledger.activity("algebra")
    def dots(self, left: slice, right: slice) -> np.ndarray:
        """The Frobenius products of a few of the matrices with any others."""
        xs, ys = (np.ascontiguousarray(self._addresses[:, part]) for part in (left, right))
        partials, like = np.zeros((len(self._tasks), xs.shape[1], ys.shape[1])), np.empty(0, self.dtype)
        for_each(lambda task: add_dots(task[0], xs[task[1]], ys[task[1]], like), zip(partials, self._tasks))
        return partials.sum(0)

    @ledger.activity("algebra")
    def _mix(self, weights: np.ndarray, tau: float) -> list[SpammMatrix]:
        bounds = np.einsum("pk,nk->pn", self._norms, abs(weights).astype(float))
        needed = np.ascontiguousarray(~(bounds < tau) & (bounds != 0))
        ends = np.cumsum(
            [np.zeros(len(weights), int), *(needed[task].sum(0) for task in self._tasks)], axis=0
        )
        pools = [Pool(capacity, self.dtype) for capacity in ends[-1].tolist()]

        def mix(number: int) -> np.ndarray:
            task = self._tasks[number]
            stretches = [pool.stretch(first) for pool, first in zip(pools, ends[number].tolist())]
            size, kept = (len(pools), task.stop - task.start), np.zeros(len(pools), np.int64)
            keys, norms, rooms = np.empty(size, np.int64), np.empty(size), np.array([s[0] for s in stretches])
            table = self._keys[task], self._addresses[task], self._norms[task]
            mix_leaves((rooms, keys, norms, kept), table, needed[task], weights, float(tau), NEGLIGIBLE * tau)
            for n, (_, own_keys, own_norms) in enumerate(stretches):
                own_keys[: kept[n]], own_norms[: kept[n]] = keys[n, : kept[n]], norms[n, : kept[n]]
            return kept

        counts = np.array(for_each(mix, range(len(self._tasks))))
        return [
            SpammMatrix(pool.close(firsts.tolist(), kept.tolist()), self.shape)
            for pool, firsts, kept in zip(pools, ends[:-1].T, counts.T)
        ]
