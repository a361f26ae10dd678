"""Spin-orbit couplings between the ground state, the singlets and the triplets."""

import numpy as np

from spamm_tdscf.errors import InputError
from spamm_tdscf.matrix import SpammMatrix, gram, products
from spamm_tdscf.matrix.spamm import CULLING
from spamm_tdscf.response.analysis.properties import Properties
from spamm_tdscf.response.analysis.spin_orbit_operator import check_potentials, operator
from spamm_tdscf.response.excitations import TDHF
from spamm_tdscf.scf.identity import fingerprint

SCALE = 1e-3  # hartree; the thresholds refer to an operator of this size, which is about oxygen's


def spin_orbit(singlets: TDHF, triplets: TDHF) -> np.ndarray:
    """|<S|H|T>| in hartree, with a row for S0, S1, ... and a column for T1, T2, ...

    Each is the root of the sum of squares over the triplet's three sublevels. Both results must be of one
    ground state. Within a degenerate level the states are arbitrary, and only the sums of squares are not.
    """
    ours, theirs = _properties(singlets, "singlets", True), _properties(triplets, "triplets", False)
    if len({(p.ground.outline, fingerprint(p.basis.mol)) for p in (ours, theirs)}) > 1:
        raise InputError(
            "the singlets and the triplets are not of one ground state: the molecule, basis, functional or "
            "environment differs"
        )
    check_potentials(ours.basis.mol)
    with singlets._threads():
        return np.linalg.norm(_elements(ours, theirs), axis=0)


def _properties(result: TDHF, name: str, singlet: bool) -> Properties:
    if not isinstance(result, TDHF):
        raise InputError(f"{name} must be the result of TDHF, TDDFT or TDA, not {type(result).__name__}")
    if (properties := result._finished().properties).singlet != singlet:
        raise InputError(f"{name} must be a result with singlet={singlet}; the singlets come first")
    return properties


def _elements(singlets: Properties, triplets: Properties) -> np.ndarray:
    """(direction, singlet, triplet). With amplitudes v over the functions, an antisymmetric h gives

    <S0|h|T> = h . (X - Y) / sqrt(2), and <S|h|T> = (X_S . [h, X_T] - Y_S . [h, Y_T]) / 2,

    which is the mean of p_S . [h, q_T] and q_S . [h, p_T], halved. The orbitals do not relax.
    """
    ground, tau = singlets.ground, singlets.orbitals.tau
    fine, z = SCALE * tau, ground.inverse_root

    def times(threshold: float, left: SpammMatrix, *factors: SpammMatrix) -> SpammMatrix:
        for factor in factors:
            left = products([(1.0, left, factor)], CULLING * threshold, threshold)
        return left

    # Each result has localised orbitals of its own, and may have other holes.
    holes, columns = singlets.orbitals.holes, triplets.orbitals.columns
    turn, parts = times(tau, holes, columns), []
    for over_aos in operator(ground.basis, fine * ground.smallest_overlap):
        h = times(fine, z, over_aos, z)
        parts.append((h, times(fine, holes, h, columns), times(fine, triplets.orbitals.holes, h)))
    elements = np.zeros((3, 1 + len(singlets.duals), len(triplets.duals)))
    for n, dual in enumerate(triplets.duals):
        elements[:, 0, n] = gram([part[2] for part in parts], [dual[-1].astype(float)])[:, 0] / np.sqrt(2)
        for x, channel in ((dual[-1], 0), (dual[0], -1)):
            turned, cull = times(tau * x.peak, turn, x), CULLING * fine * x.peak
            images = [products([(1.0, among, x), (-1.0, turned, h)], cull) for h, among, _ in parts]
            for m, singlet in enumerate(singlets.duals, 1):
                elements[:, m, n] += gram(images, [singlet[channel].astype(float)])[:, 0] / 4
    return elements
