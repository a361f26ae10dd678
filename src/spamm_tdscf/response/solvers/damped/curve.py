"""The polarizability over the watched frequencies, with its errors."""

import numpy as np

from spamm_tdscf.response.analysis.properties import Exciton
from spamm_tdscf.response.solvers.damped.grid import nearest
from spamm_tdscf.response.solvers.damped.space import Poles


class Curve:
    """Each of the frequencies `z` belongs to one of the `pieces`.

    The last piece is the present subspace's, and its frequencies are `open`. The others were final when a
    full subspace moved on. Errors are of the diagonal elements, (frequency, field): `errors` is the solver's,
    which is to fall below `allowed`, and `noise` is what the thresholds may add.
    """

    def __init__(self, z: np.ndarray, fields: int) -> None:
        self.z, self.owner = z, np.zeros(len(z), int)
        self.pieces = [Poles(np.zeros((fields, fields)), np.zeros(0), np.zeros((0, fields)))]
        self.errors, self.allowed = np.full((len(z), fields), np.inf), np.ones((len(z), fields))
        self.noise = np.zeros((len(z), fields))
        self.excitons: dict[int, Exciton] = {}  # who absorbs, at the frequencies next to a peak

    @property
    def open(self) -> np.ndarray:
        return np.flatnonzero(self.owner == len(self.pieces) - 1)

    @property
    def excess(self) -> np.ndarray:
        """The estimated error over what it may be."""
        return (self.errors / self.allowed).max(1)

    def at(self, z: np.ndarray) -> np.ndarray:
        """(frequency, field, field)"""
        owners = self.owner[nearest(self.z.real, z.real)]
        values = np.empty((len(z), *self.pieces[0].static.shape), complex)
        for number in np.unique(owners):
            values[owners == number] = self.pieces[number](z[owners == number])
        return values

    def diagonal(self) -> np.ndarray:
        return self.at(self.z).diagonal(axis1=1, axis2=2)

    def cross_section(self, z: np.ndarray) -> np.ndarray:
        """omega Im alpha, averaged over the fields, to which the absorption is proportional."""
        return z.real * self.at(z).diagonal(axis1=1, axis2=2).imag.mean(1)

    def close(self, points: np.ndarray) -> None:
        self.owner[np.setdiff1d(self.open, points)] += 1
        self.pieces.append(self.pieces[-1])
