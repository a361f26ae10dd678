"""What a geometry file says, before any basis is attached."""

from typing import NamedTuple

import numpy as np

MAX_ATOMS = 200_000


class Geometry(NamedTuple):
    source: str
    symbols: list[str]
    positions: np.ndarray
