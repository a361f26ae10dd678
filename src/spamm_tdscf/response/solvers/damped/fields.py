"""A uniform field as the right-hand side of the response equations."""

import numpy as np

from spamm_tdscf.basis.one_electron import dipole, overlap
from spamm_tdscf.matrix import SpammMatrix, combine, products
from spamm_tdscf.matrix.sites import row_means
from spamm_tdscf.matrix.spamm import CULLING
from spamm_tdscf.response.orbitals import Orbitals


def dipole_amplitudes(orbitals: Orbitals, axes: np.ndarray) -> list[SpammMatrix]:
    """C Z r Z Q along each axis.

    Each orbital measures r from its own centre. That changes nothing but the noise, which would otherwise
    grow with the distance from the origin.
    """
    ground, tau, cull = orbitals.ground, orbitals.tau, CULLING * orbitals.tau
    basis, z, cutoff = ground.basis, ground.inverse_root, ground.accuracy.tau_pair
    holes = products([(1.0, orbitals.holes, z)], cull, tau)
    positions, metric, amplitudes = dipole(basis, cutoff), overlap(basis, cutoff), []
    for axis in axes:
        position = combine(axis, positions)
        centres = row_means(orbitals.holes, position.diagonal() / metric.diagonal())
        half = products([(1.0, holes, position), (-1.0, holes.scaled(rows=centres), metric)], cull, cull)
        amplitudes.append(orbitals.virtual_part(products([(1.0, half, z)], cull, cull), cull, tau))
    return amplitudes
