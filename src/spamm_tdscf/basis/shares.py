"""How the ranks share the rows of a molecule's matrices."""

import numpy as np
from scipy import sparse

from spamm_tdscf.basis.order import neighbours
from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.runtime.ranks import Team

GROUP_ATOMS = 4  # about a leaf's worth of functions
REACH = 24.0  # bohr; within this a density's leaves take part in most of its products


def divided(team: Team, basis: Basis) -> Team:
    """So that each rank has as many of the multiplications in a product of two matrices of that reach.

    Rows at the centre of a ball cost several times as much as those at its surface.
    """
    starts = basis.regions(GROUP_ATOMS)
    places, centres = (
        basis.atom_start[starts],
        np.add.reduceat(basis.coordinates, starts[:-1]) / np.diff(starts)[:, None],
    )
    i, j = neighbours(centres, REACH).T
    near = sparse.csr_array((np.where(i == j, 0.5, 1), (i, j)), shape=(len(centres),) * 2)
    near, functions = near + near.T, np.diff(places)
    return team.dividing(places, functions * (near @ (functions * (near @ functions))) + 1e-9)
