"""The loops of ONX: for a batch of kets, walk only the shells that the density connects to it.

A task works on a panel: the leaf rows that its kets touch, times the leaf columns that those rows reach.
A function's place among the panel's columns is its slot.

A quartet (ab|cd) D_bd is screened by its bound times the sensitivities of a and c, which it adds to.
"""

from typing import Any, NamedTuple

import numpy as np

from spamm_tdscf.kernels.arrays import LEAF
from spamm_tdscf.kernels.cache import bare_kernel, inner
from spamm_tdscf.kernels.exchange.quartets import CENTRE
from spamm_tdscf.kernels.integrals.shapes import HEADER
from spamm_tdscf.kernels.simd.native import call

BATCH = 16  # kets screened together: one register of float32, two of float64
ROUNDED_BOUND = 0.99  # bounds are compared in float32, so a little more is provided for than is needed


class Pairs(NamedTuple):
    """All classes of pairs, in batches. Padding repeats a batch's last pair, with no records."""

    shells: np.ndarray  # (pair, 2)
    records: np.ndarray  # (pair, 2): the first record within its class, and the end
    bound: np.ndarray
    attenuation: np.ndarray  # `bound` over the first record's, which is for the plain Coulomb operator
    batch_class: np.ndarray
    partner_start: np.ndarray  # (class, shell + 1): each shell's partners, by falling `partner_bound`
    partner_pair: np.ndarray
    partner_function: np.ndarray  # the first function of the other shell
    partner_bound: np.ndarray  # the Schwarz factor times both shells' sensitivities
    shell_bound: np.ndarray  # the largest of those for each shell
    sensitivity: np.ndarray  # of each shell, at most 1
    shell_start: np.ndarray


class Panel(NamedTuple):
    row_shells: np.ndarray  # sorted
    row_leaves: np.ndarray  # sorted
    column_shells: np.ndarray  # those wholly within the panel
    column_leaf: np.ndarray  # for each leaf column of the matrix its place in the panel, or -1
    largest: np.ndarray  # (row shell, slot): the largest density element
    densities: np.ndarray  # (side, leaf column, leaf row): addresses
    results: np.ndarray  # the same, but 0 until a result is added there
    room: np.ndarray  # (place, side, word), for those leaves in the order of their first use
    used: np.ndarray  # one number: how many places are taken


class Routines(NamedTuple):
    """Everything that depends on the precision."""

    plans: np.ndarray  # (bra class, ket class, PLAN)
    records: np.ndarray  # the address of each class's records
    centres: np.ndarray
    operator: np.ndarray
    gather: np.ndarray  # for each side
    scatter: np.ndarray


class Scratch(NamedTuple):
    near: np.ndarray  # by a shell's slot: the batch's largest bound times density, over its sensitivity
    active: np.ndarray
    uses: np.ndarray  # for each slot, zero between batches
    needed: np.ndarray  # (read or added to, leaf column, 2): the first and the last column within it
    chosen: np.ndarray
    ends: np.ndarray  # where each class's bras end; the batch's own pairs come after the last class
    entries: np.ndarray
    scales: np.ndarray
    places: np.ndarray
    rows: np.ndarray
    kets: np.ndarray
    columns: np.ndarray
    sums: np.ndarray
    work: np.ndarray


@inner
def position_in(ordered: np.ndarray, value: int) -> int:
    low, high = 0, len(ordered)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if ordered[middle] <= value else (low, middle)
    return low


@inner
def slot_of(column_leaf: np.ndarray, function: int) -> int:
    at = np.uint64(function)
    return column_leaf[at // np.uint64(LEAF)] * LEAF + np.int64(at % np.uint64(LEAF))


@inner
def _connect(pairs: Any, panel: Any, batch: int, low: float, near: np.ndarray, active: np.ndarray) -> int:
    """Fill `near` at each shell's first slot, and list the shells that can reach `low`."""
    for slot in range(len(near)):
        near[slot] = 0
    for ket in range(batch * BATCH, (batch + 1) * BATCH):
        c = panel.largest[position_in(panel.row_shells, pairs.shells[ket, 0])]
        d = panel.largest[position_in(panel.row_shells, pairs.shells[ket, 1])]
        to_c = pairs.bound[ket] * pairs.sensitivity[pairs.shells[ket, 0]]
        to_d = pairs.bound[ket] * pairs.sensitivity[pairs.shells[ket, 1]]
        for slot in range(len(near)):
            from_c, from_d = to_d * c[slot], to_c * d[slot]
            value = from_c if from_c > from_d else from_d
            near[slot] = value if value > near[slot] else near[slot]
    found, starts, column_leaf, shell_bound = 0, pairs.shell_start, panel.column_leaf, pairs.shell_bound
    for shell in panel.column_shells:
        slot = slot_of(column_leaf, starts[shell])
        for k in range(1, starts[shell + 1] - starts[shell]):
            near[slot] = max(near[slot], near[slot + k])
        near[slot] /= pairs.sensitivity[shell]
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
            mine = near[slot_of(column_leaf, starts[shell])]
            for k in range(np.uint64(first[shell]), np.uint64(first[shell + 1])):
                tested += 1
                if bounds[k] * mine <= low:
                    break
                theirs = near[np.uint64(slot_of(column_leaf, functions[k]))]
                leads = (mine > theirs) | ((mine == theirs) & (starts[shell] <= functions[k]))
                chosen[np.uint64(found)] = partners[k]
                found += leads & (partners[k] >= (batch + 1) * BATCH) & (bounds[k] * mine <= high)
        ends[bra_class] = found
    for pair in range(batch * BATCH, (batch + 1) * BATCH):
        larger, bound = np.float32(0), pairs.bound[pair]
        for shell in pairs.shells[pair]:
            bound *= pairs.sensitivity[shell]
            if min(column_leaf[starts[shell] // LEAF], column_leaf[(starts[shell + 1] - 1) // LEAF]) >= 0:
                larger = max(larger, near[slot_of(column_leaf, starts[shell])])
        chosen[found] = pair
        found += low < bound * larger <= high
    ends[-1] = found
    return tested


@inner
def _describe_bras(pairs: Any, panel: Any, tau: float, scratch: Any) -> None:
    """Fill the entries and scales that the routines read, and mark the columns that they touch."""
    entries, scales, needed, near, chosen = (
        scratch.entries,
        scratch.scales,
        scratch.needed,
        scratch.near,
        scratch.chosen,
    )
    shells, records, starts, sensitivity = pairs.shells, pairs.records, pairs.shell_start, pairs.sensitivity
    column_leaf, column_shells, uses = panel.column_leaf, panel.column_shells, scratch.uses
    for use in range(2):
        for column in range(needed.shape[1]):
            needed[use, column, 0], needed[use, column, 1] = LEAF, -1
    for at in range(scratch.ends[-1]):
        pair = np.uint64(chosen[at])
        entries[at, 0], entries[at, 1], entries[at, 2] = records[pair, 0], records[pair, 1], shells[pair, 0]
        weight = sensitivity[np.uint64(shells[pair, 0])] * sensitivity[np.uint64(shells[pair, 1])] * (1 / tau)
        for k in range(2):
            slot = slot_of(column_leaf, starts[np.uint64(shells[pair, k])])
            entries[at, 3 + k], scales[at, k] = slot, near[np.uint64(slot)] * weight
        for k in range(2):
            digested = scales[at, k] * pairs.bound[pair] > ROUNDED_BOUND
            uses[np.uint64(entries[at, 3 + k])] |= digested
            uses[np.uint64(entries[at, 4 - k])] |= 2 * digested
            scales[at, k] *= pairs.attenuation[pair]
    for shell in column_shells:
        first = slot_of(column_leaf, starts[shell])
        last, used, uses[first] = first + starts[shell + 1] - starts[shell] - 1, uses[first], 0
        for use in range(2 if used else 0):
            for column in range(first // LEAF, last // LEAF + 1 if used >> use & 1 else 0):
                needed[use, column, 0] = min(needed[use, column, 0], max(first - column * LEAF, 0))
                needed[use, column, 1] = min(last - column * LEAF, LEAF - 1)


@inner
def move_columns(
    routines: np.ndarray,
    leaves: np.ndarray,
    needed: np.ndarray,
    places: np.ndarray,
    block: int,
    lanes: np.ndarray,
    width: int,
) -> int:
    """Gather or scatter the needed columns of each side; return how many elements those are."""
    sides, moved = len(leaves), 0
    for column in range(len(needed)):
        first, last = needed[column, 0], needed[column, 1]
        if last < first:
            continue
        following = min(column + 1, len(needed) - 1)
        while following + 1 < len(needed) and needed[following, 1] < 0:
            following += 1
        for side in range(sides):
            ahead = leaves[side + 1, column] if side + 1 < sides else leaves[0, following]
            own = lanes[(column * LEAF * sides + side) * block * width :]
            call(
                routines[side], (leaves[side, column], ahead, places, block, own, sides * block, first, last)
            )
        moved += sides * (last - first + 1) * block * width
    return moved


@inner
def pack_kets(pairs: Any, first: int, records: np.ndarray, centres: np.ndarray, kets: np.ndarray) -> int:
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
def locate_kets(pairs: Any, first: int, width: int, row_leaves: np.ndarray, places: np.ndarray) -> int:
    """Where each function of the kets has its row in the panel; return nc + nd."""
    functions = 0
    for lane in range(width):
        functions = 0
        for shell in pairs.shells[first + lane]:
            for function in range(pairs.shell_start[shell], pairs.shell_start[shell + 1]):
                at = 2 * (functions * width + lane)
                places[at], places[at + 1] = position_in(row_leaves, function // LEAF), function % LEAF
                functions += 1
    return functions


@inner
def _make_room(panel: Any, needed: np.ndarray, places: np.ndarray, rows: np.ndarray) -> None:
    """Give zero leaves to the results that the kets at these `places` are the first to add to."""
    count = 0
    for at in range(0, len(places), 2):
        rows[count], known = places[at], 0
        while rows[known] != places[at]:
            known += 1
        count += known == count
    for column in range(len(needed)):
        for row in rows[: count if needed[column, 1] >= 0 else 0]:
            if not panel.results[0, column, row]:
                for side in range(len(panel.results)):
                    leaf = panel.room[panel.used[0], side]
                    for k in range(len(leaf)):
                        leaf[k] = 0
                    panel.results[side, column, row] = leaf.ctypes.data
                panel.used[0] += 1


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
        _describe_bras(pairs, panel, tau, scratch)
        for first in range(batch * BATCH, (batch + 1) * BATCH, width):
            depth = pack_kets(pairs, first, ket_records, routines.centres, scratch.kets)
            if not depth:
                continue
            block = locate_kets(pairs, first, width, panel.row_leaves, scratch.places)
            gathered += move_columns(
                routines.gather,
                panel.densities,
                scratch.needed[0],
                scratch.places,
                block,
                scratch.columns,
                width,
            )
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
            _make_room(panel, scratch.needed[1], scratch.places[: 2 * block * width], scratch.rows)
            move_columns(
                routines.scatter, panel.results, scratch.needed[1], scratch.places, block, scratch.sums, width
            )
    return tested, gathered, quartets
