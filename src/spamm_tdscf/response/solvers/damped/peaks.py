"""The strongest peaks of the absorption, and the atoms that respond there."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.basis.sites import function_sites
from spamm_tdscf.response.analysis.properties import exciton
from spamm_tdscf.response.solvers.damped.curve import Curve
from spamm_tdscf.response.solvers.damped.grid import maxima
from spamm_tdscf.response.solvers.damped.solver import DampedResponse

WEAKEST = 0.01  # of the highest point; a lower maximum may be nothing but the error that is allowed


class Peak(NamedTuple):
    """`hole` and `electron` are each atom's share of the absorbing part of the response."""

    energy: float
    im_alpha: float
    hole: np.ndarray
    electron: np.ndarray


def record_excitons(solver: DampedResponse, closing: np.ndarray, count: int) -> None:
    """At the highest maxima among points that are about to lose their subspace, or else beside them."""
    curve, orbitals, recorded = solver.curve, solver.operator.orbitals, 0
    for top in _maxima(curve) if count else ():
        point = next((k for k in (top, top - 1, top + 1) if k in closing), None)
        if point is not None and recorded < count:
            basis, duals = orbitals.ground.basis, solver.space.combinations(solver.solutions(point).imag)
            channels = (orbitals.over_functions(x) for dual in duals for x in dual)
            curve.excitons[int(point)] = exciton(basis, function_sites(basis), channels)
            recorded += 1


def strongest_peaks(curve: Curve, basis: Basis, count: int) -> list[Peak]:
    """By rising energy, with the atoms in PySCF's order."""
    peaks, places = list[Peak](), np.argsort(basis.atom_order)
    for top in _maxima(curve) if count else ():
        point = next((k for k in (top, top - 1, top + 1) if k in curve.excitons), None)
        if point is not None and len(peaks) < count:
            (energy, height), (hole, electron, _) = _summit(curve, top), curve.excitons[point]
            peaks.append(Peak(energy, height / energy, hole[places], electron[places]))
    return sorted(peaks, key=lambda peak: peak.energy)


def _summit(curve: Curve, top: int) -> tuple[float, float]:
    """The frequency and the height of the maximum between a point's two neighbours."""
    damping, bounds = 1j * curve.z[top].imag, curve.z[[top - 1, top + 1]].real
    found = minimize_scalar(lambda omega: -curve.cross_section(np.array([omega + damping]))[0], bounds=bounds)
    return float(found.x), -float(found.fun)


def _maxima(curve: Curve) -> list[int]:
    """Without the ends of windows, where the curve may still be rising."""
    heights, z = curve.cross_section(curve.z), curve.z
    inside = (k for k in maxima(heights).tolist() if abs(z[k + 1] - z[k - 1]) < 2 * z[k].imag)
    return [k for k in inside if heights[k] > WEAKEST * heights.max()]
