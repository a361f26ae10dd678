"""The gradient of a state's energy: each term's share, and the price of keeping the orbitals orthonormal.

The Lagrangian is that of Furche and Ahlrichs, J. Chem. Phys. 117, 7433 (2002), over the AOs. The overlap
enters only with the energy-weighted density, so S^-1/2 needs no derivative.
"""

import numpy as np

from spamm_tdscf.basis.one_electron_gradient import overlap_gradient
from spamm_tdscf.fock.densities import Densities, Excitation, Gradient
from spamm_tdscf.matrix import SpammMatrix, products
from spamm_tdscf.matrix.spamm import CULLING
from spamm_tdscf.runtime import ledger
from spamm_tdscf.scf.hamiltonian import congruence, working_threshold
from spamm_tdscf.scf.state import GroundState


def threshold(ground: GroundState) -> float:
    """For the leaves of what enters a gradient."""
    return working_threshold(ground.accuracy) / 2


def over_aos(ground: GroundState, matrix: SpammMatrix) -> SpammMatrix:
    """A symmetric density, from the Loewdin basis."""
    return congruence(ground.inverse_root, matrix, threshold(ground))


def ground_gradient(ground: GroundState) -> Gradient:
    for term in ground.terms:
        term.check_gradient()
    with ledger.phase("gradient"):
        return state_gradient(ground)


def state_gradient(
    ground: GroundState, excitation: Excitation | None = None, weighted: SpammMatrix | None = None
) -> Gradient:
    """With the atoms in PySCF's order. An `excitation` adds `weighted` to the energy-weighted density."""
    tau, basis = threshold(ground), ground.basis
    densities = Densities(over_aos(ground, ground.density), excitation, ground.has_free_grid)
    atoms, charges = np.zeros((basis.mol.natm, 3)), None
    for term in ground.terms:
        share = term.gradient(densities)
        atoms, charges = atoms + share.atoms, charges if share.charges is None else share.charges
    del densities
    own = products([(2.0, ground.fock, ground.density)], CULLING * tau, tau, symmetric=True)
    total = over_aos(ground, own if weighted is None else own + weighted)
    atoms -= overlap_gradient(basis, total, ground.accuracy.tau_pair)
    return Gradient(atoms[np.argsort(basis.atom_order)], charges)
