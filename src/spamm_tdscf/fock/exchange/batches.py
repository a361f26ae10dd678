"""Shell pairs arranged for ONX: batches of similar kets, spatial tasks, and each shell's partners."""

from itertools import accumulate

import numpy as np

from spamm_tdscf.basis.pairs import PairClass
from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.fock.exact_exchange import ExactExchange
from spamm_tdscf.kernels.exchange.onx import BATCH, Pairs
from spamm_tdscf.matrix.access.panels import Coupling

REGION_ATOMS = 16  # enough pairs to fill the batches, and near enough to need the same rows of a density
PIECES = 24  # of a region, which may go to different ranks
MAGNITUDE = 1.5  # decades of Schwarz factor that count as alike
FEWEST_TASKS, MOST_TASKS = 16, 128  # up to which regions are split, so that all threads have work
FEWEST_BATCHES = 24  # in a task, which must pay for its steps in Python
BATCHES_PER_SIDE = 32  # beyond the fewest tasks, each must also pay for a panel of every side

Task = list[np.ndarray]  # batches from one region, by class


def shell_regions(basis: Basis) -> tuple[np.ndarray, np.ndarray]:
    """The region of each atom, and of each shell."""
    sizes = np.diff(basis.regions(REGION_ATOMS))
    by_atom = np.arange(len(sizes)).repeat(sizes)
    return by_atom, by_atom[basis.shells.atom]


def _kept(task: Task, chosen: np.ndarray) -> Task:
    return [
        batches[chosen[end - len(batches) : end]] for batches, end in zip(task, accumulate(map(len, task)))
    ]


class Batches:
    def __init__(
        self, basis: Basis, classes: list[PairClass], sensitivity: np.ndarray, share: ExactExchange
    ) -> None:
        starts, (_, region_of_shell) = basis.shells.start, shell_regions(basis)
        arranged = [_arrange(basis, pairs, region_of_shell, sensitivity, share) for pairs in classes]
        shells, records, bound, attenuation = map(np.concatenate, zip(*arranged))
        batch_class = np.repeat(np.arange(len(classes)), [len(part[2]) // BATCH for part in arranged])
        shell_bound = np.zeros(len(starts) - 1, np.float32)
        weighted = bound * sensitivity[shells].prod(1)
        np.maximum.at(shell_bound, shells, weighted[:, None])
        partners = _partners(shells, weighted, batch_class.repeat(BATCH), starts)
        self.pairs = Pairs(
            shells, records, bound, attenuation, batch_class, *partners, shell_bound, sensitivity, starts
        )
        self.coupling = Coupling(starts, shells)
        batch_region = region_of_shell[shells[::BATCH, 0]]
        self._by_region = np.argsort(batch_region, kind="stable")
        self._region_start = batch_region[self._by_region].searchsorted(np.arange(region_of_shell[-1] + 2))
        self._classes = len(classes)

    def share(self, pieces: slice, sides: int) -> list[tuple[Task, slice]]:
        """The tasks that make up a run of all regions' pieces, and the pieces that each is a part of.

        Batches are dealt out in turn, so all pieces of a region cost about the same.
        """
        found, regions = [], range(pieces.start // PIECES, -(-pieces.stop // PIECES))
        for region in regions[: len(self._region_start) - 1 - regions.start]:
            own = slice(max(pieces.start, region * PIECES), min(pieces.stop, (region + 1) * PIECES))
            batches = self._by_region[slice(*self._region_start[region : region + 2])]
            piece = region * PIECES + np.arange(len(batches)) % PIECES
            found.append((batches[(own.start <= piece) & (piece < own.stop)], own))
        total = sum(len(batches) for batches, _ in found)
        count = min(max(total // (BATCHES_PER_SIDE * sides), FEWEST_TASKS), MOST_TASKS)
        size, tasks = max(total / count, FEWEST_BATCHES), []
        for batches, own in found:
            parts = max(round(len(batches) / size), min(len(batches), 1))
            for part in (batches[n::parts] for n in range(parts)):
                ends = np.searchsorted(self.pairs.batch_class[part], np.arange(1, self._classes))
                tasks.append((np.split(part, ends), own))
        return tasks

    def above(self, task: Task, weights: np.ndarray, least: float) -> tuple[Task, np.ndarray, np.ndarray]:
        """The batches in which a bound times a shell's weight exceeds `least`.

        With them come their shells, sorted, and the largest bound that each has among them.
        """
        batches = np.concatenate(task)
        shells = self.pairs.shells.reshape(-1, 2 * BATCH)[batches]
        bounds = self.pairs.bound.reshape(-1, BATCH)[batches].repeat(2, axis=1)
        chosen = (bounds * weights[shells] > least).any(1)
        distinct, place = np.unique(shells[chosen].ravel(), return_inverse=True)
        largest = np.full(len(distinct), np.finfo(np.float32).tiny, float)
        np.maximum.at(largest, place, bounds[chosen].ravel().astype(float))
        return _kept(task, chosen), distinct, largest


def _arrange(
    basis: Basis, pairs: PairClass, region_of_shell: np.ndarray, sensitivity: np.ndarray, share: ExactExchange
) -> tuple[np.ndarray, ...]:
    """One class's shells, records, bounds and attenuations, sorted and padded to batches in each region.

    Screening keeps a whole batch for the sake of one lane, so lanes must share a neighbourhood, a magnitude
    and the kinds of their shells, which set both the density's range and the number of primitives.
    """
    region, kinds = region_of_shell[pairs.shells[:, 0]], basis.shells.kind[pairs.shells]
    kind = kinds.max(1) * len(basis.kinds) + kinds.min(1)
    attenuation = share.attenuation(np.minimum.reduceat(pairs.records[:, 1], pairs.start[:-1]))
    bound = pairs.bound * attenuation
    size = bound * sensitivity[pairs.shells].max(1)
    order = np.lexsort((size, kind, np.log10(size) // MAGNITUDE, region))
    counts = np.bincount(region)
    padded = -(-counts // BATCH) * BATCH
    within = np.arange(padded.sum()) - np.repeat(np.cumsum(padded) - padded, padded)
    real = within < counts.repeat(padded)
    chosen = order[np.cumsum(real) - 1]
    records = np.column_stack([pairs.start[chosen], pairs.start[chosen + real]])
    return pairs.shells[chosen], records, *np.array([bound[chosen] * real, attenuation[chosen]], np.float32)


def _partners(
    shells: np.ndarray, bound: np.ndarray, pair_class: np.ndarray, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The `partner_` arrays of `Pairs`: each pair under both its shells."""
    pair, side = np.nonzero(np.column_stack([bound > 0, (bound > 0) & (shells[:, 0] != shells[:, 1])]))
    key = pair_class[pair] * len(starts) + shells[pair, side]
    order = np.lexsort((-bound[pair], key))
    pair, side = pair[order], side[order]
    first = np.searchsorted(key[order], np.arange((pair_class[-1] + 1) * len(starts)))
    other = starts[shells[pair, 1 - side]]
    return first.reshape(-1, len(starts)), pair.astype(np.int32), other.astype(np.int32), bound[pair]
