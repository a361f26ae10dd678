"""The quadtree of norms, and the walk that finds the leaf products of a sparse approximate multiply.

A key is a node's row shifted up by 32 bits, plus its column. Leaves are level 0. Node 0 stands for none, node
L is the root on level L, and the leaves follow in the order of their pool.
"""

import numpy as np

from spamm_tdscf.kernels.cache import brief_kernel, kernel
from spamm_tdscf.kernels.matrix.keys import COLUMN
from spamm_tdscf.kernels.matrix.leafwise import doubles, integers, survives

LEVELS = 26  # every tree has a root on each level up to this, so that trees of any shapes can meet
FIRST_LEAF = LEVELS + 1
NORM, WORDS = 4, 5  # a node is four children, and the bits of its norm
# A forest's addresses for each tree. The last two are of tables of its leaves: as they are, and in float32.
NODES, LINES, LEAVES, SINGLES = range(4)


@brief_kernel
def build_tree(keys: np.ndarray, leaf_norms: np.ndarray) -> tuple[np.ndarray, int]:
    """The nodes, and their address."""
    size = FIRST_LEAF + len(keys)
    nodes = np.zeros((size + len(keys) // 2 + 2 * LEVELS, WORDS), np.int64)
    for level in range(2, FIRST_LEAF):
        nodes[level, 0] = level - 1
    for n in range(len(keys)):
        if size + LEVELS > len(nodes):
            old, nodes = nodes, np.zeros((2 * size, WORDS), np.int64)
            for node in range(size):
                for k in range(NORM):
                    nodes[node, k] = old[node, k]
        row, col, node = keys[n] >> 32, keys[n] & COLUMN, 1
        while (row | col) >> node:
            node += 1
        for level in range(node - 1, 0, -1):
            quadrant = 2 * (row >> level & 1) + (col >> level & 1)
            if not nodes[node, quadrant]:
                nodes[node, quadrant], size = size, size + 1
            node = nodes[node, quadrant]
        nodes[node, 2 * (row & 1) + (col & 1)] = FIRST_LEAF + n
    address, inner = np.int64(nodes.ctypes.data), size - FIRST_LEAF - len(keys)
    norms = doubles(address + 8 * NORM)
    for n in range(len(keys)):
        norms[WORDS * (FIRST_LEAF + n)] = leaf_norms[n]
    for n in range(inner + LEVELS):  # children first: the later nodes backwards, and then the roots
        node, squares = size - 1 - n if n < inner else n - inner + 1, 0.0
        for k in range(NORM):
            squares += norms[WORDS * nodes[node, k]] ** 2
        norms[WORDS * node] = np.sqrt(squares)
    return nodes, int(address)


@brief_kernel
def sum_of_roots(squares: np.ndarray, parts: np.ndarray) -> float:
    """The root of each of the `squares`, and of the sum of the `parts`, added up."""
    total = np.sqrt(parts.sum())
    for square in squares:
        total += np.sqrt(square)
    return total


@kernel
def descend(
    front: tuple[np.ndarray, ...],
    level: int,
    forest: np.ndarray,
    weights: np.ndarray,
    wanted: np.ndarray,
    rules: tuple[float, float, bool, int, int],
    most_pairs: int,
    skipped: np.ndarray,
) -> tuple[tuple[np.ndarray, ...], int]:
    """Walk down from `level` to the leaves, or until there are more than `most_pairs` pairs.

    `front` holds the keys of result nodes, where each one's pairs start, the pairs (left node, right node,
    term), and each one's largest product. `skipped` gains, by level, the squared bound on what each loses.

    The `forest` has each term's two trees, and `wanted` counts the result's wanted leaf columns before each.
    Of a symmetric result, a rank takes the upper triangle among its own rows, and takes turns with the others
    as on a chessboard.
    """
    keys, start, pairs, largest = front
    tau, drop, symmetric, first_row, end_row = rules
    while level > 0 and start[len(keys)] - start[0] <= most_pairs:
        level -= 1
        new_keys, new_start = np.empty(4 * len(keys), np.int64), np.zeros(4 * len(keys) + 1, np.int64)
        new_pairs = np.empty((8 * (start[len(keys)] - start[0]), 3), np.int32)
        largest, nodes = np.empty(4 * len(keys)), 0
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
                end, bound, most, lost = new_start[nodes], 0.0, 0.0, 0.0
                for pair in range(start[node], start[node + 1]):
                    a, b, term = pairs[pair, 0], pairs[pair, 1], pairs[pair, 2]
                    first, second = forest[2 * term, NODES], forest[2 * term + 1, NODES]
                    for k in range(2):
                        to_a, to_b = (
                            integers(first)[WORDS * a + 2 * i + k],
                            integers(second)[WORDS * b + 2 * k + j],
                        )
                        if to_a and to_b:
                            size = abs(weights[term]) * doubles(first)[WORDS * to_a + NORM]
                            size *= doubles(second)[WORDS * to_b + NORM]
                            if size < tau:
                                lost += size
                            else:
                                new_pairs[end, 0], new_pairs[end, 1] = to_a, to_b
                                new_pairs[end, 2] = term
                                end, bound, most = end + 1, bound + size, max(most, size)
                if survives(bound, drop):
                    new_keys[nodes], largest[nodes] = row << 32 | col, most
                    nodes += 1
                    new_start[nodes] = end
                else:
                    lost += bound
                skipped[level] += lost * lost * (2 if symmetric and row != col else 1)
        keys, start, pairs = new_keys[:nodes], new_start[: nodes + 1], new_pairs[: new_start[nodes]]
        largest = largest[:nodes]
    return (keys, start, pairs, largest), level
