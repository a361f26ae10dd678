"""Adding leaves to a sum in place, where a hash table finds each key's leaf."""

import numpy as np

from spamm_tdscf.kernels.arrays import CACHE_LINE
from spamm_tdscf.kernels.cache import kernel
from spamm_tdscf.kernels.matrix.leafwise import AREA, leaf_at, singles
from spamm_tdscf.kernels.simd.native import call

VACANT = -1
GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # Fibonacci hashing spreads neighbouring keys


@kernel
def claim_slots(table: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Each key's slot, which is claimed if it has none. The table's length is a power of two."""
    slots, last = np.empty(len(keys), np.int64), len(table) - 1
    for n in range(len(keys)):
        slot = np.int64(np.uint64(keys[n]) * GOLDEN >> np.uint64(32)) & last
        while table[slot] != VACANT and table[slot] != keys[n]:
            slot = (slot + 1) & last
        table[slot], slots[n] = keys[n], slot
    return slots


@kernel
def add_leaves(
    routine: int, targets: np.ndarray, sources: np.ndarray, factor: float, fresh: np.ndarray
) -> None:
    """Add `factor` times each source to its target, or only put that there if the target is `fresh`."""
    terms, weights, lanes = np.empty(4, np.int64), np.array([factor, 1.0]), np.empty(CACHE_LINE // 8)
    for n in range(len(targets)):
        following = min(n + 1, len(targets) - 1)
        terms[0], terms[1], terms[2], terms[3] = (
            sources[n],
            targets[n],
            sources[following],
            targets[following],
        )
        call(routine, (targets[n], terms, weights, 1 if fresh[n] else 2, terms[2:], lanes))


@kernel
def transpose_in_place(routine: int, addresses: np.ndarray) -> None:
    room = np.empty(AREA)
    spare = np.int64(room.ctypes.data)
    for leaf in addresses:
        call(routine, (room, leaf & -2))
        for n in range((leaf_at(leaf, 1) - leaf) // 4):
            singles(leaf)[n] = singles(spare)[n]
    room[0] = 0  # keeps it alive while only its address is used
