"""The ends of a symmetric matrix's spectrum, and the edges of its gap."""

from typing import NamedTuple


class Spectrum(NamedTuple):
    """Bounds on the eigenvalues, and estimates of the highest occupied and lowest empty one."""

    lowest: float
    homo: float
    lumo: float
    highest: float
