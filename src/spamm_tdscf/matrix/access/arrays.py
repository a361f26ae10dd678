"""Matrices as the named arrays that files hold. Checkpoints do, so a change needs a new format.

Rank 0 alone sees the arrays, and a piece at a time. All ranks call these functions together.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from spamm_tdscf.kernels.arrays import LEAF
from spamm_tdscf.kernels.matrix.keys import COLUMN
from spamm_tdscf.kernels.matrix.leafwise import AREA
from spamm_tdscf.matrix.distribution.parcel import Parcel
from spamm_tdscf.matrix.packed import PackedMatrix
from spamm_tdscf.matrix.spamm import SpammMatrix
from spamm_tdscf.matrix.sums import in_one_pool
from spamm_tdscf.runtime import ranks

PIECE_LEAVES = 2000
PACKED_NAMES = ("form", "index", "sizes", "bytes")


class Piece(NamedTuple):
    """`values` belong at `where` in the array `name`, which has that `shape` and their type."""

    name: str
    shape: tuple[int, ...]
    where: Any
    values: np.ndarray


def pieces_of(matrix: SpammMatrix | PackedMatrix) -> Iterator[Piece]:
    """On the other ranks there are none."""
    team, own = matrix.team, matrix.parcel()
    counts = team.collect(len(own.keys)).astype(int).tolist()
    total, size, leaf, byte = sum(counts), AREA * int(team.collect(len(own.data)).sum()), 0, 0
    if not team.rank:
        packed = isinstance(matrix, PackedMatrix)
        form = np.array([*matrix.shape, matrix.dtype.itemsize] if packed else matrix.shape)
        yield Piece("form" if packed else "shape", form.shape, ..., form)
    for rank, count in enumerate(counts):
        for first in range(0, max(count, rank == 0), PIECE_LEAVES):  # an empty matrix has its arrays too
            given = own.run(first, first + PIECE_LEAVES) if rank == team.rank else None
            if (parcel := team.swap([given, *[None] * (team.size - 1)])[rank]) is None:
                continue
            leaves = slice(leaf, leaf + len(parcel.keys))
            if isinstance(matrix, PackedMatrix):
                offsets = byte + AREA * (parcel.widths.cumsum() - parcel.widths) + (parcel.widths == 1)
                yield Piece("index", (2, total), (slice(None), leaves), np.array([parcel.keys, offsets]))
                yield Piece(
                    "sizes", (2, total), (slice(None), leaves), np.array([parcel.norms, parcel.scales])
                )
                yield Piece("bytes", (size,), slice(byte, byte + parcel.data.size), parcel.data.ravel())
            else:
                stored = in_one_pool(parcel.stored(matrix.dtype))
                yield Piece("rows", (total,), leaves, stored.keys >> 32)
                yield Piece("cols", (total,), leaves, stored.keys & COLUMN)
                yield Piece("leaves", (total, LEAF, LEAF), leaves, stored.leaves)
            leaf, byte = leaves.stop, byte + parcel.data.size


def from_arrays(arrays: Mapping[str, Any]) -> SpammMatrix | PackedMatrix:
    """From anything that can be sliced, such as a file's datasets. The other ranks give an empty mapping."""
    team = ranks.current()
    packed, shape, dtype, total = team.on_first(lambda: _description(arrays))
    parcels = []
    for first in range(0, max(total, 1), PIECE_LEAVES):
        where = slice(first, first + PIECE_LEAVES)
        if team.rank:
            parcel = SpammMatrix.zeros(shape, dtype).parcel()
        else:
            parcel = _packed_piece(arrays, where) if packed else _plain_piece(arrays, where, shape)
        parcels.append(parcel.moved(team, team, shape[0]) if team else parcel)
    return (PackedMatrix if packed else SpammMatrix).from_parcel(Parcel.joined(parcels), shape, dtype, team)


def _description(arrays: Mapping[str, Any]) -> tuple[bool, tuple[int, int], np.dtype, int]:
    if "form" in arrays:
        height, width, itemsize = arrays["form"][()].tolist()
        return True, (height, width), np.dtype(f"f{itemsize}"), arrays["index"].shape[1]
    height, width = arrays["shape"][()].tolist()
    return False, (height, width), np.dtype(arrays["leaves"].dtype), len(arrays["rows"])


def _plain_piece(arrays: Mapping[str, Any], where: slice, shape: tuple[int, int]) -> Parcel:
    """A file has one precision. Small leaves that float32 holds exactly were faint, and become so again."""
    rows, cols, leaves = (arrays[name][where] for name in ("rows", "cols", "leaves"))
    singles = leaves.astype(np.float32)
    was_faint = (singles == leaves).all((1, 2)) & (np.linalg.norm(singles, axis=(1, 2)) < 1)
    with ranks.using(ranks.ALONE):
        parts = (~was_faint, leaves), (was_faint, singles)
        return Parcel.joined(
            [SpammMatrix.from_leaves(rows[at], cols[at], x[at], shape).parcel() for at, x in parts]
        )


def _packed_piece(arrays: Mapping[str, Any], where: slice) -> Parcel:
    (keys, _), (norms, scales) = arrays["index"][:, where], arrays["sizes"][:, where]
    offsets = np.append(arrays["index"][1, where.start : where.stop + 1], len(arrays["bytes"]))
    ends = offsets[: len(keys) + 1] // AREA
    data = arrays["bytes"][AREA * ends[0] : AREA * ends[-1]].reshape(-1, AREA)
    return Parcel(keys, norms, scales, np.diff(ends), data)
