"""The exchange's gradient on batches of kets, in the panels of a build.

A quartet counts by its Schwarz factors times two densities, one from each shell of the ket to one of the bra.
"""

from typing import Any, NamedTuple

import numpy as np

from spamm_tdscf.kernels.arrays import LEAF
from spamm_tdscf.kernels.cache import bare_kernel, inner
from spamm_tdscf.kernels.derivatives.pair_slopes import add_slopes
from spamm_tdscf.kernels.exchange.onx import BATCH, locate_kets, move_columns, pack_kets, position_in, slot_of
from spamm_tdscf.kernels.simd.native import call


class Routines(NamedTuple):
    """Everything that depends on the precision."""

    plans: np.ndarray  # (bra class, ket class, PLAN)
    records: np.ndarray  # the address of each class's records
    centres: np.ndarray
    operator: np.ndarray  # as in a build, and then each density's sign
    gather: np.ndarray
    strongest_lanes: int


class Kets(NamedTuple):
    """One class."""

    records: np.ndarray  # in the precision of the pass
    exact: np.ndarray  # the same in float64
    recipe: Any
    tables: np.ndarray


class Scratch(NamedTuple):
    """A column shell's place is that among the panel's. One more place stands for all shells outside it."""

    sizes: np.ndarray  # (row shell, place): the largest density element
    place: np.ndarray  # by a shell's first slot
    near: np.ndarray  # by place: the batch's largest density times the root of its ket's bound
    lanes: np.ndarray  # (place, c or d, lane): the same for each ket
    used: np.ndarray  # by place
    ket_rows: np.ndarray  # (c or d, lane): each ket's row shell
    roots: np.ndarray  # of each ket's bound
    needed: np.ndarray  # (leaf column, 2): the first and the last column within it
    chosen: np.ndarray
    strengths: np.ndarray
    ends: np.ndarray  # where each class's bras end
    entries: np.ndarray
    scales: np.ndarray
    places: np.ndarray
    kets: np.ndarray
    columns: np.ndarray
    potentials: np.ndarray  # (primitive and term, lane), zero between batches
    felt: np.ndarray
    work: np.ndarray


@bare_kernel
def measure_blocks(shell_start: np.ndarray, panel: Any, sizes: np.ndarray, place: np.ndarray) -> None:
    """Fill in these two arrays of `Scratch`."""
    for at, shell in enumerate(panel.column_shells):
        place[slot_of(panel.column_leaf, shell_start[shell])] = at
    for row in range(len(sizes)):
        for at, shell in enumerate(panel.column_shells):
            first, largest = slot_of(panel.column_leaf, shell_start[shell]), np.float32(0)
            for slot in range(first, first + shell_start[shell + 1] - shell_start[shell]):
                largest = max(largest, panel.largest[row, slot])
            sizes[row, at] = largest


@inner
def _connect(pairs: Any, panel: Any, batch: int, scratch: Any) -> None:
    near = scratch.near
    for at in range(len(near)):
        near[at], scratch.used[at] = 0, False
    for lane in range(BATCH):
        root = scratch.roots[lane] = np.sqrt(pairs.bound[batch * BATCH + lane])
        for k in range(2):
            row = scratch.ket_rows[k, lane] = position_in(
                panel.row_shells, pairs.shells[batch * BATCH + lane, k]
            )
            sizes = scratch.sizes[row]
            for at in range(len(near)):
                value = root * sizes[at]
                near[at] = value if value > near[at] else near[at]


@inner
def _candidates(pairs: Any, panel: Any, low: float, scratch: Any) -> int:
    """List the bras that may exceed `low`, each from its shell with the larger density; return how many."""
    found, near, entries = 0, scratch.near, scratch.entries
    bounds, functions = pairs.partner_bound, pairs.partner_function
    for bra_class in range(len(scratch.ends)):
        first = pairs.partner_start[bra_class]
        for at, shell in enumerate(panel.column_shells):
            mine = near[at]
            if mine * mine * pairs.shell_bound[shell] <= low:
                continue
            for k in range(np.uint64(first[shell]), np.uint64(first[shell + 1])):
                if bounds[k] * mine * mine <= low:
                    break
                slot = slot_of(panel.column_leaf, functions[k])
                other = scratch.place[slot] if slot >= 0 else len(near) - 1
                theirs = near[np.uint64(other)]
                leads = (mine > theirs) | ((mine == theirs) & (at <= other))
                scratch.chosen[found], entries[found, 3], entries[found, 4] = pairs.partner_pair[k], at, other
                found += leads & (bounds[k] * mine * theirs > low)
        scratch.ends[bra_class] = found
    return found


@inner
def _fill_lanes(found: int, scratch: Any) -> None:
    for bra in range(found):
        scratch.used[scratch.entries[bra, 3]] = scratch.used[scratch.entries[bra, 4]] = True
    for at in range(len(scratch.used)):
        if scratch.used[at]:
            for k in range(2):
                for lane in range(BATCH):
                    scratch.lanes[at, k, lane] = (
                        scratch.roots[lane] * scratch.sizes[scratch.ket_rows[k, lane], at]
                    )
            scratch.used[at] = False


@inner
def _keep(pairs: Any, panel: Any, tau: float, low: float, high: float, scratch: Any) -> None:
    """Describe the candidates whose strongest lane lies in (low, high], and mark their columns."""
    entries, starts, needed, kept, first = scratch.entries, pairs.shell_start, scratch.needed, 0, 0
    for bra_class in range(len(scratch.ends)):
        for bra in range(first, scratch.ends[bra_class]):
            pair = scratch.chosen[bra]
            if low < scratch.strengths[bra] * pairs.bound[pair] <= high:
                scratch.used[entries[bra, 3]] = scratch.used[entries[bra, 4]] = True
                entries[kept, 2] = pairs.shells[pair, 0]
                for k in range(2):
                    entries[kept, k] = pairs.records[pair, k]
                    entries[kept, 3 + k] = slot_of(panel.column_leaf, starts[pairs.shells[pair, k]])
                    scratch.scales[kept, k] = scratch.strengths[bra] * pairs.attenuation[pair] / tau
                kept += 1
        first, scratch.ends[bra_class] = scratch.ends[bra_class], kept
    for column in range(len(needed)):
        needed[column, 0], needed[column, 1] = LEAF, -1
    for at, shell in enumerate(panel.column_shells):
        if scratch.used[at]:
            begin = slot_of(panel.column_leaf, starts[shell])
            last = begin + starts[shell + 1] - starts[shell] - 1
            for column in range(begin // LEAF, last // LEAF + 1):
                needed[column, 0] = min(needed[column, 0], max(begin - column * LEAF, 0))
                needed[column, 1] = min(last - column * LEAF, LEAF - 1)


@inner
def _finish(
    shells: Any, pairs: Any, first: int, depth: int, kets: Any, scratch: Any, out: np.ndarray
) -> None:
    """From the potentials of one register's worth of kets to their gradients."""
    potentials, signs = scratch.potentials, kets.recipe.signs
    for lane in range(potentials.shape[1]):
        pair = first + lane
        for primitive in range(pairs.records[pair, 1] - pairs.records[pair, 0]):
            for k in range(len(signs)):
                scratch.felt[k] = signs[k] * potentials[primitive * len(signs) + k, lane]
            c, d, record = pairs.shells[pair, 0], pairs.shells[pair, 1], pairs.records[pair, 0] + primitive
            add_slopes(shells, c, d, kets.exact[record], kets.recipe, scratch.felt, kets.tables, out[pair])
    for k in range(depth * len(signs)):
        for lane in range(potentials.shape[1]):
            potentials[k, lane] = 0


@bare_kernel
def ket_slopes(
    shells: Any,
    pairs: Any,
    batches: np.ndarray,
    kets: Any,
    routines: Any,
    panel: Any,
    scratch: Any,
    tau: float,
    low: float,
    high: float,
    out: np.ndarray,
) -> int:
    """Add the quartets in (low, high] to `out` (pair, shell, axis), for batches of one class; count them."""
    sides, width, ends, quartets = len(panel.densities), scratch.kets.shape[1], scratch.ends, 0
    for batch in batches:
        _connect(pairs, panel, batch, scratch)
        found = _candidates(pairs, panel, low, scratch)
        _fill_lanes(found, scratch)
        call(routines.strongest_lanes, (scratch.entries, found, scratch.lanes, scratch.strengths))
        _keep(pairs, panel, tau, low, high, scratch)
        for first in range(batch * BATCH, (batch + 1) * BATCH if ends[-1] else 0, width):
            depth = pack_kets(pairs, first, kets.records, routines.centres, scratch.kets)
            if not depth:
                continue
            block = locate_kets(pairs, first, width, panel.row_leaves, scratch.places)
            move_columns(
                routines.gather,
                panel.densities,
                scratch.needed,
                scratch.places,
                block,
                scratch.columns,
                width,
            )
            start = 0
            for bra_class in range(len(ends)):
                plan = routines.plans[bra_class, pairs.batch_class[batch]]
                bras = (plan, scratch.entries[start:], scratch.scales[start:], ends[bra_class] - start)
                data = (routines.records[bra_class], routines.centres, scratch.kets, depth)
                arrays = (scratch.columns, scratch.potentials, sides, routines.operator, scratch.work)
                call(plan[0], bras + data + arrays)
                start = ends[bra_class]
            quartets += ends[-1] * width
            _finish(shells, pairs, first, depth, kets, scratch, out)
    return quartets
