"""The charges of all ranks, as far as they act on this one's sites.

Each rank has a tree of its own. It sends another only the cells that a walk from that one's tasks would
visit: the sites of what is near, and multipoles for the rest.
"""

import numpy as np

from spamm_tdscf.kernels.coulomb.acceptance import Thresholds
from spamm_tdscf.kernels.coulomb.cells import Cells
from spamm_tdscf.kernels.coulomb.tree_walk import Sources, mark_visits
from spamm_tdscf.matrix.layout import runs
from spamm_tdscf.runtime.ranks import Team

CLOSED = -1  # in place of the second child of a cell whose children are left out
MARGIN = 1 + 1e-6  # the sender's test is this much stricter than the receiver's, for rounding's sake
BY_CELL = ("centre", "radius", "in_trunk", "stronger", "width", "peaks", "multipoles", "moments")


def as_targets(cells: Cells, roots: np.ndarray) -> Cells:
    """Some cells as another rank must see them: without their sites, and a little harder to satisfy."""
    chosen = Cells(*(part[roots] for part in cells))
    larger = {name: MARGIN * getattr(chosen, name) for name in ("radius", "width", "peaks", "moments")}
    return chosen._replace(second_child=np.full(len(roots), CLOSED), **larger)


def with_others(
    team: Team, own: Sources, ends: np.ndarray, targets: list[Cells], limits: Thresholds
) -> Sources:
    """`ends` is where the subtree of each of our tasks' roots ends, and `targets` are each rank's roots."""
    gifts = [None if rank == team.rank else _pruned(own, ends, x, limits) for rank, x in enumerate(targets)]
    trees = [own, *filter(None, team.swap(gifts))]
    cells, batches, records = (
        np.cumsum([0, *(len(getattr(tree, name)) for tree in trees)])
        for name in ("width", "geometry", "records")
    )
    joined = {
        name: np.concatenate([getattr(x, name) for x in trees]) for name in (*BY_CELL, "geometry", "records")
    }
    with np.errstate(over="ignore", invalid="ignore"):  # unused slots were never written
        singles = joined["records"].astype(np.float32)
    return Sources(
        roots=cells[:-1],
        second_child=np.concatenate(
            [x.second_child + n * (x.second_child > 0) for x, n in zip(trees, cells)]
        ),
        batch_start=np.concatenate([*(x.batch_start[:-1] + n for x, n in zip(trees, batches)), batches[-1:]]),
        record_start=np.concatenate([x.record_start + n for x, n in zip(trees, records)]),
        records32=singles,
        **joined,
    )


def _pruned(tree: Sources, ends: np.ndarray, targets: Cells, limits: Thresholds) -> Sources:
    visited, opened = np.zeros((2, len(tree.width)), bool)
    scratch = np.empty(len(tree.width) + 1, np.int64), np.empty(tree.moments.shape[1])
    mark_visits(targets, tree, limits, visited, opened, *scratch)
    visited[runs(roots := np.flatnonzero(opened), ends[roots] - roots)] = True
    kept, second = np.flatnonzero(visited), tree.second_child[visited]
    batches, first = np.diff(tree.batch_start)[kept], tree.record_start[kept, -1]
    lengths = tree.record_start[kept, 0] - first
    return Sources(
        roots=tree.roots,
        second_child=np.where(visited[second], visited.cumsum()[second] - 1, CLOSED),
        batch_start=np.append(0, batches.cumsum()),
        geometry=tree.geometry[runs(tree.batch_start[kept], batches)],
        record_start=tree.record_start[kept] + (lengths.cumsum() - lengths - first)[:, None],
        records=tree.records[runs(first, lengths)],
        records32=np.empty(0, np.float32),
        **{name: getattr(tree, name)[kept] for name in BY_CELL},
    )
