"""The loops of ONX: for a batch of kets, walk only the shells that the density connects to it.

A task works on a panel: the leaf rows that its kets touch, times the leaf columns that those rows reach.
A function's place among the panel's columns is its slot.
"""

from typing import Any, NamedTuple

import numpy as np

from spamm_tdscf.kernels.arrays import LEAF
from spamm_tdscf.kernels.cache import bare_kernel, inner
from spamm_tdscf.kernels.exchange.quartets import CENTRE
from spamm_tdscf.kernels.integrals.shapes import HEADER
from spamm_tdscf.kernels.simd.native import call

BATCH = 16  # kets screened together: one register of float32, two of float64


class Pairs(NamedTuple):
    """All classes of pairs, in batches. Padding repeats a batch's last pair, with no records."""

    shells: np.ndarray  # (pair, 2)
    records: np.ndarray  # (pair, 2): the first record within its class, and the end
    bound: np.ndarray
    batch_class: np.ndarray
    partner_start: np.ndarray  # (class, shell + 1): each shell's partners, by falling Schwarz factor
    partner_pair: np.ndarray
    partner_function: np.ndarray  # the first function of the other shell
    partner_bound: np.ndarray
    shell_bound: np.ndarray  # the largest Schwarz factor of each shell's pairs
    shell_start: np.ndarray


class Panel(NamedTuple):
    row_shells: np.ndarray  # sorted
    row_leaves: np.ndarray  # sorted
    column_shells: np.ndarray  # those wholly within the panel
    column_leaf: np.ndarray  # for each leaf column of the matrix its place in the panel, or -1
    largest: np.ndarray  # (row shell, slot): the largest density element
    densities: np.ndarray  # (side, leaf column, leaf row): addresses
    results: np.ndarray  # the same


class Routines(NamedTuple):
    """Everything that depends on the precision."""

    plans: np.ndarray  # (bra class, ket class, PLAN)
    records: np.ndarray  # the address of each class's records
    centres: np.ndarray
    operator: np.ndarray
    gather: np.ndarray  # for each side
    scatter: int


class Scratch(NamedTuple):
    near: np.ndarray  # for each slot, the largest Schwarz factor times density in the batch
    active: np.ndarray
    needed: np.ndarray  # for each leaf column
    chosen: np.ndarray
    ends: np.ndarray  # where each class's bras end; the batch's own pairs come after the last class
    entries: np.ndarray
    scales: np.ndarray
    places: np.ndarray
    kets: np.ndarray
    columns: np.ndarray
    sums: np.ndarray
    work: np.ndarray


@bare_kernel
def load_density(
    start: np.ndarray,
    cols: np.ndarray,
    index: np.ndarray,
    leaves: np.ndarray,
    shell_start: np.ndarray,
    side: int,
    panel: Any,
) -> None:
    """Enter one density's leaves in the panel, and raise `largest` to its elements."""
    first_shell = 0
    for place, row in enumerate(panel.row_leaves):
        while shell_start[panel.row_shells[first_shell] + 1] <= row * LEAF:
            first_shell += 1
        for k in range(start[row], start[row + 1]):
            column = panel.column_leaf[cols[k]]
            if column < 0:
                continue
            leaf = leaves[index[k]]
            panel.densities[side, column, place] = leaf.ctypes.data
            for s in range(first_shell, len(panel.row_shells)):
                low, high = shell_start[panel.row_shells[s]], shell_start[panel.row_shells[s] + 1]
                if low >= (row + 1) * LEAF:
                    break
                largest = panel.largest[s, column * LEAF : (column + 1) * LEAF]
                for i in range(max(low - row * LEAF, 0), min(high - row * LEAF, LEAF)):
                    values = leaf[i]
                    for j in range(len(largest)):
                        value = np.float32(abs(values[j]))
                        largest[j] = value if value > largest[j] else largest[j]


@inner
def _position(ordered: np.ndarray, value: int) -> int:
    low, high = 0, len(ordered)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if ordered[middle] <= value else (low, middle)
    return low


@inner
def _slot(column_leaf: np.ndarray, function: int) -> int:
    at = np.uint64(function)
    return column_leaf[at // np.uint64(LEAF)] * LEAF + np.int64(at % np.uint64(LEAF))


@inner
def _connect(pairs: Any, panel: Any, batch: int, low: float, near: np.ndarray, active: np.ndarray) -> int:
    """Fill `near` at each shell's first slot, and list the shells that can reach `low`."""
    for slot in range(len(near)):
        near[slot] = 0
    for ket in range(batch * BATCH, (batch + 1) * BATCH):
        c = panel.largest[_position(panel.row_shells, pairs.shells[ket, 0])]
        d = panel.largest[_position(panel.row_shells, pairs.shells[ket, 1])]
        bound = pairs.bound[ket]
        for slot in range(len(near)):
            value = bound * (c[slot] if c[slot] > d[slot] else d[slot])
            near[slot] = value if value > near[slot] else near[slot]
    found, starts, column_leaf, shell_bound = 0, pairs.shell_start, panel.column_leaf, pairs.shell_bound
    for shell in panel.column_shells:
        slot = _slot(column_leaf, starts[shell])
        for k in range(1, starts[shell + 1] - starts[shell]):
            near[slot] = max(near[slot], near[slot + k])
        active[found] = shell
        found += near[slot] * shell_bound[shell] > low
    return found


@inner
def _choose_bras(
    pairs: Any,
    column_leaf: np.ndarray,
    batch: int,
    low: float,
    high: float,
    near: np.ndarray,
    active: np.ndarray,
    chosen: np.ndarray,
    ends: np.ndarray,
) -> int:
    """List the bras whose bound lies in (low, high], class by class; return how many pairs were tested.

    A pair is listed from its shell with the larger density. Only bras from this batch on count, so that
    each quartet comes once; the batch's own pairs meet both ways round, and are listed apart.
    """
    found, tested, starts = 0, 0, pairs.shell_start
    bounds, partners, functions = pairs.partner_bound, pairs.partner_pair, pairs.partner_function
    for bra_class in range(pairs.batch_class[batch], len(ends) - 1):
        first = pairs.partner_start[bra_class]
        for shell in active:
            mine = near[_slot(column_leaf, starts[shell])]
            for k in range(np.uint64(first[shell]), np.uint64(first[shell + 1])):
                tested += 1
                if bounds[k] * mine <= low:
                    break
                theirs = near[np.uint64(_slot(column_leaf, functions[k]))]
                leads = (mine > theirs) | ((mine == theirs) & (starts[shell] <= functions[k]))
                chosen[np.uint64(found)] = partners[k]
                found += leads & (partners[k] >= (batch + 1) * BATCH) & (bounds[k] * mine <= high)
        ends[bra_class] = found
    for pair in range(batch * BATCH, (batch + 1) * BATCH):
        larger = np.float32(0)
        for shell in pairs.shells[pair]:
            if min(column_leaf[starts[shell] // LEAF], column_leaf[(starts[shell + 1] - 1) // LEAF]) >= 0:
                larger = max(larger, near[_slot(column_leaf, starts[shell])])
        chosen[found] = pair
        found += low < pairs.bound[pair] * larger <= high
    ends[-1] = found
    return tested


@inner
def _describe_bras(pairs: Any, column_leaf: np.ndarray, tau: float, scratch: Any) -> None:
    """Fill the entries and scales that the routines read, and mark the leaf columns that they touch."""
    entries, scales, needed, near, chosen = (
        scratch.entries,
        scratch.scales,
        scratch.needed,
        scratch.near,
        scratch.chosen,
    )
    shells, records, starts = pairs.shells, pairs.records, pairs.shell_start
    for column in range(len(needed)):
        needed[column] = False
    for at in range(scratch.ends[-1]):
        pair = np.uint64(chosen[at])
        entries[at, 0], entries[at, 1], entries[at, 2] = records[pair, 0], records[pair, 1], shells[pair, 0]
        for k in range(2):
            shell = np.uint64(shells[pair, k])
            slot = _slot(column_leaf, starts[shell])
            entries[at, 3 + k], scales[at, k] = slot, near[np.uint64(slot)] * (1 / tau)
            last = slot + starts[shell + np.uint64(1)] - starts[shell] - 1
            needed[np.uint64(slot) // np.uint64(LEAF)] = needed[np.uint64(last) // np.uint64(LEAF)] = True


@inner
def _pack_kets(pairs: Any, first: int, records: np.ndarray, centres: np.ndarray, kets: np.ndarray) -> int:
    """Transpose the records of one register's worth of kets into lanes; return how many primitives."""
    width, length, depth = kets.shape[1], records.shape[1], 0
    for pair in range(first, first + width):
        depth = max(depth, pairs.records[pair, 1] - pairs.records[pair, 0])
    for lane in range(width):
        start, end = pairs.records[first + lane, 0], pairs.records[first + lane, 1]
        for k in range(CENTRE):
            kets[k, lane] = centres[pairs.shells[first + lane, 0], k]
        for primitive in range(depth):
            at, present = CENTRE + primitive * length, start + primitive < end
            for k in range(1, length):
                kets[at + k, lane] = records[start + primitive, k] if present else k == 1
            share = records[start + primitive, 0] / records[start, 0] if present else 0.0
            kets[at, 0] = max(kets[at, 0], share) if lane else share
    return depth


@inner
def _locate_kets(pairs: Any, first: int, width: int, row_leaves: np.ndarray, places: np.ndarray) -> int:
    """Where each function of the kets has its row in the panel; return nc + nd."""
    functions = 0
    for lane in range(width):
        functions = 0
        for shell in pairs.shells[first + lane]:
            for function in range(pairs.shell_start[shell], pairs.shell_start[shell + 1]):
                at = 2 * (functions * width + lane)
                places[at], places[at + 1] = _position(row_leaves, function // LEAF), function % LEAF
                functions += 1
    return functions


@bare_kernel
def run_batches(
    pairs: Any,
    batches: np.ndarray,
    ket_records: np.ndarray,
    routines: Any,
    panel: Any,
    scratch: Any,
    tau: float,
    low: float,
    high: float,
) -> tuple[int, int, int]:
    """Digest the quartets of these batches, all of one class, whose bounds lie in (low, high].

    Returns the pairs tested, the density elements gathered and the quartets computed.
    """
    tested = gathered = quartets = 0
    sides, width, ends = len(panel.densities), scratch.kets.shape[1], scratch.ends
    for batch in batches:
        ket_class = pairs.batch_class[batch]
        active = scratch.active[: _connect(pairs, panel, batch, low, scratch.near, scratch.active)]
        tested += _choose_bras(
            pairs, panel.column_leaf, batch, low, high, scratch.near, active, scratch.chosen, ends
        )
        if not ends[-1]:
            continue
        _describe_bras(pairs, panel.column_leaf, tau, scratch)
        for first in range(batch * BATCH, (batch + 1) * BATCH, width):
            depth = _pack_kets(pairs, first, ket_records, routines.centres, scratch.kets)
            if not depth:
                continue
            block = _locate_kets(pairs, first, width, panel.row_leaves, scratch.places)
            for column in range(len(scratch.needed)):
                for side in range(sides * scratch.needed[column]):
                    lanes = scratch.columns[(column * LEAF * sides + side) * block * width :]
                    call(
                        routines.gather[side],
                        (panel.densities[side, column], scratch.places, block, lanes, sides * block),
                    )
                    gathered += LEAF * block * width
            start = 0
            for group in range(ket_class, len(ends)):
                bra_class = group
                if group == len(ends) - 1:
                    bra_class = ket_class
                    for k in range(depth * ket_records.shape[1]):
                        for lane in range(width * (k % ket_records.shape[1] >= HEADER)):
                            scratch.kets[CENTRE + k, lane] *= 0.5
                plan = routines.plans[bra_class, ket_class]
                bras = (plan, scratch.entries[start:], scratch.scales[start:], ends[group] - start)
                data = (routines.records[bra_class], routines.centres, scratch.kets, depth)
                call(
                    plan[0],
                    bras + data + (scratch.columns, scratch.sums, sides, routines.operator, scratch.work),
                )
                start = ends[group]
            quartets += ends[-1] * width
            for column in range(len(scratch.needed)):
                for side in range(sides * scratch.needed[column]):
                    lanes = scratch.sums[(column * LEAF * sides + side) * block * width :]
                    call(
                        routines.scatter,
                        (panel.results[side, column], scratch.places, block, lanes, sides * block),
                    )
    return tested, gathered, quartets
