"""Named fragments, and the charge transfer between them as text."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

MOST_SHOWN = 3  # pairs of fragments in a state's line
SMALLEST_SHOWN = 0.005


class Fragment(NamedTuple):
    name: str
    atoms: list[int]


def transfer_table(fragments: Sequence[Fragment], shares: Sequence[np.ndarray]) -> list[str]:
    """For each state: hole and electron on one fragment, on two, or either on none; and the largest parts."""
    lines = [f"{'state':>5} {'local':>7} {'transfer':>9} {'elsewhere':>10}  largest shares, hole -> electron"]
    for n, matrix in enumerate(shares, start=1):
        local, total = matrix.trace(), matrix.sum()
        largest = np.unravel_index(np.argsort(-matrix, axis=None)[:MOST_SHOWN], matrix.shape)
        parts = [
            f"{fragments[i].name} -> {fragments[j].name} {matrix[i, j]:.2f}"
            for i, j in zip(*largest)
            if matrix[i, j] >= SMALLEST_SHOWN
        ]
        moved, rest = max(total - local, 0), max(1 - total, 0)
        lines.append(f"{n:5d} {local:7.3f} {moved:9.3f} {rest:10.3f}  {'; '.join(parts)}".rstrip())
    return lines
