"""The surface of the solvent's cavity, as switched Gaussians (SWIG).

Lange and Herbert, J. Chem. Phys. 133, 244111 (2010), with PySCF's radii and exponents.
"""

from typing import NamedTuple

import numpy as np
from pyscf import gto
from pyscf.dft.gen_grid import MakeAngularGrid
from pyscf.solvent.pcm import XI

from spamm_tdscf.basis.order import neighbours
from spamm_tdscf.kernels.coulomb.surface import switch_off_buried
from spamm_tdscf.molecule.environment.solvents import Solvent


class Surface(NamedTuple):
    points: np.ndarray
    widths: np.ndarray  # the inverses of the exponents
    exposure: np.ndarray  # the switching function: 1 in the open, and towards 0 inside another sphere
    atom: np.ndarray  # PySCF's index of each point's sphere, rising
    spheres: np.ndarray  # each one's radius, the radius at which its switch starts to rise, and the width
    overlaps: np.ndarray  # the pairs of spheres that may bury each other's points, both ways round

    @property
    def self_repulsion(self) -> np.ndarray:
        """Of each Gaussian as it is. C-PCM divides it by the exposure, so buried points carry no charge."""
        return np.sqrt(2 / (np.pi * self.widths))


def surface_of(mol: gto.Mole, solvent: Solvent, least_exposure: float) -> Surface:
    centres, count = mol.atom_coords(), solvent.points_per_sphere
    radii = solvent.radii[[gto.charge(element) for element in mol.elements]]
    grid = MakeAngularGrid(count)
    directions, weights = np.ascontiguousarray(grid[:, :3]), 4 * np.pi * grid[:, 3]
    width = np.sqrt(14 / count)  # of the switch, in radii
    inner = 1 - width * (0.5 + 1 / width - np.sqrt(1 / width**2 - 1 / 28))
    spheres = np.outer(radii, [1, inner, width])
    pairs = neighbours(centres, (1 + inner + width) * radii.max())
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    exposure = np.ones((len(radii), count))
    overlaps = np.concatenate([pairs, pairs[:, ::-1]])
    switch_off_buried(centres, spheres, directions, overlaps, exposure)
    atom, point = np.nonzero(exposure > least_exposure)
    return Surface(
        centres[atom] + radii[atom, None] * directions[point],
        weights[point] * (radii[atom] / XI[count]) ** 2,
        exposure[atom, point],
        atom,
        spheres,
        overlaps,
    )
