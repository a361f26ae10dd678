"""The quadtree of norms, and the walk that finds the leaf products of a sparse approximate multiply.

A key is a node's row shifted up by 32 bits, plus its column. Leaves are level 0.
"""

import numpy as np

from spamm_tdscf.kernels.cache import kernel
from spamm_tdscf.kernels.matrix.leafwise import survives

LEVELS = 26  # every tree has a root on each level up to this, so that trees of any shapes can meet
COLUMN = (1 << 32) - 1


@kernel
def morton_codes(keys: np.ndarray) -> np.ndarray:
    codes = np.empty(len(keys), np.int64)
    for n in range(len(keys)):
        row, col, code, shift = keys[n] >> 32, keys[n] & COLUMN, 0, 0
        while row | col:
            code |= (2 * (row & 1) + (col & 1)) << shift
            row, col, shift = row >> 1, col >> 1, shift + 2
        codes[n] = code
    return codes


@kernel
def build_tree(codes: np.ndarray, order: np.ndarray, leaf_norms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Children and norms of all nodes, level after level; `order` sorts the leaves by their codes.

    A child is given by how far before its parent it lies, or 0, so trees can be laid end to end as they are.
    A leaf's first entry is its place in the pool.
    """
    count = len(codes)
    level = np.empty(count, np.int64)
    size = count + LEVELS
    for n in range(count):
        level[n] = codes[order[n]]
        apart = (level[n] ^ level[n - 1]) >> 2 if n else 0
        while apart:
            size, apart = size + 1, apart >> 2
    children, norms = np.zeros((size, 4), np.int32), np.zeros(size)
    for n in range(count):
        children[n, 0], norms[n] = order[n], leaf_norms[order[n]] ** 2
    first = 0
    for _ in range(LEVELS):
        parents = 0
        for n in range(count):
            code = level[n]
            if n == 0 or code >> 2 != level[parents - 1]:
                level[parents] = code >> 2
                parents += 1
            children[first + count + parents - 1, code & 3] = count + parents - 1 - n
            norms[first + count + parents - 1] += norms[first + n]
        first, count = first + count, parents
    for n in range(size):
        norms[n] = np.sqrt(norms[n])
    return children, norms


@kernel
def descend(
    front: tuple[np.ndarray, ...],
    level: int,
    forest: tuple[np.ndarray, ...],
    rules: tuple[float, float, bool, int, int],
    most_pairs: int,
    skipped: np.ndarray,
) -> tuple[tuple[np.ndarray, ...], int]:
    """Walk down from `level` to the leaves, or until there are more than `most_pairs` pairs.

    `front` holds the keys of result nodes, where each one's pairs start, and the pairs (left node, right
    node, term). `skipped` gains, by level, the squared bound on what each result node loses.

    The forest's last array counts the result's wanted leaf columns before each. Of a symmetric result, a rank
    takes the upper triangle among its own rows, and takes turns with the others as on a chessboard.
    """
    keys, start, pairs = front
    children, norms, weights, wanted = forest
    tau, drop, symmetric, first_row, end_row = rules
    while level > 0 and start[len(keys)] - start[0] <= most_pairs:
        level -= 1
        new_keys, new_start = np.empty(4 * len(keys), np.int64), np.zeros(4 * len(keys) + 1, np.int64)
        new_pairs = np.empty((8 * (start[len(keys)] - start[0]), 3), np.int32)
        nodes = 0
        for node in range(len(keys)):
            for quadrant in range(4):
                i, j = quadrant >> 1, quadrant & 1
                row, col = 2 * (keys[node] >> 32) + i, 2 * (keys[node] & COLUMN) + j
                left, right = min(col << level, len(wanted) - 1), min((col + 1) << level, len(wanted) - 1)
                if first_row <= left < end_row:
                    mirrored = row > col
                else:
                    mirrored = level == 0 and (row + col) % 2 == (row < col)
                if (symmetric and mirrored) or wanted[left] == wanted[right]:
                    continue
                end, bound, lost = new_start[nodes], 0.0, 0.0
                for pair in range(start[node], start[node + 1]):
                    a, b, term = pairs[pair, 0], pairs[pair, 1], pairs[pair, 2]
                    for k in range(2):
                        to_a, to_b = children[a, 2 * i + k], children[b, 2 * k + j]
                        if to_a and to_b:
                            size = abs(weights[term]) * norms[a - to_a] * norms[b - to_b]
                            if size < tau:
                                lost += size
                            else:
                                new_pairs[end, 0], new_pairs[end, 1] = a - to_a, b - to_b
                                new_pairs[end, 2] = term
                                end, bound = end + 1, bound + size
                if survives(bound, drop):
                    new_keys[nodes] = row << 32 | col
                    nodes += 1
                    new_start[nodes] = end
                else:
                    lost += bound
                skipped[level] += lost * lost * (2 if symmetric and row != col else 1)
        keys, start, pairs = new_keys[:nodes], new_start[: nodes + 1], new_pairs[: new_start[nodes]]
    return (keys, start, pairs), level
