"""geomeTRIC's search for a minimum, one step at a time.

Wang and Song, J. Chem. Phys. 144, 214108 (2016). It sees only the atoms that move. Positions are in bohr.
"""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
from geometric import engine, internal, molecule, optimize, params
from pyscf.data.nist import BOHR
from scipy.spatial import KDTree

# Gaussian's default criteria. geomeTRIC holds each atom's vector to them, in place of its components.
LARGEST_FORCE, MEAN_FORCE, LARGEST_STEP, MEAN_STEP = 4.5e-4, 3e-4, 1.8e-3, 1.2e-3 * 3**0.5
ANCHORS = 6.0  # bohr; fixed atoms this near may share a bond or an angle with one that moves

logging.getLogger("geometric").propagate = False
logging.getLogger("geometric").addHandler(logging.NullHandler())


class _Given(engine.Engine):
    """Its results are handed in."""

    result: dict[str, Any]

    def calc(self, *_: Any, **__: Any) -> dict[str, Any]:
        return self.result


class Optimiser:
    """Of the `moving` atoms, from these `positions`. A molecule that `is_free` feels no net torque."""

    def __init__(
        self, elements: Sequence[str], positions: np.ndarray, moving: np.ndarray, is_free: bool
    ) -> None:
        self._positions, self._moving, self._true_energy = positions.copy(), moving, dict[float, float]()
        own = _molecule(elements, positions, moving)
        settings = params.OptParams(
            convergence_gmax=LARGEST_FORCE,
            convergence_grms=MEAN_FORCE,
            convergence_dmax=LARGEST_STEP * BOHR,
            convergence_drms=MEAN_STEP * BOHR,
            maxiter=np.inf,
            subfrctor=2 * is_free,
            frequency=False,
            hess_data=_anchored_hessian(elements, positions, moving),
        )
        coordinates, self._engine = internal.DelocalizedInternalCoordinates(own, build=True), _Given(own)
        start = positions[moving].ravel()
        self._search = optimize.Optimizer(
            start, own, coordinates, self._engine, "", settings, print_info=False
        )

    def step(self, energy: float, gradient: np.ndarray, noise: float) -> np.ndarray | None:
        """The next positions of all atoms, from the results at the last; None if those are the minimum."""
        search, slope = self._search, gradient[self._moving].ravel()
        is_first, smooth = not self._true_energy, 0.0
        if not is_first:  # it judges a step by the change in energy, which the gradients know better if small
            change = energy - self._true_energy[search.Eprev]
            integrated = (slope + search.Gxprev) @ (search.X - search.Xprev) / 2
            smooth = search.Eprev + float(np.clip(integrated, change - noise, change + noise))
            search.params.Convergence_energy = np.inf if change < noise else 0.0  # or it would never go back
        self._true_energy[smooth], self._engine.result = energy, {"energy": smooth, "gradient": slope}
        search.calcEnergyForce()
        if is_first:
            search.prepareFirstStep()
        else:
            search.evaluateStep()
        if search.state == optimize.OPT_STATE.CONVERGED or not slope.any():
            return None
        search.step()
        while search.state == optimize.OPT_STATE.SKIP_EVALUATION:
            search.step()
        self._positions[self._moving] = search.X.reshape(-1, 3)
        return self._positions.copy()


def _molecule(elements: Sequence[str], positions: np.ndarray, atoms: np.ndarray) -> Any:
    found = molecule.Molecule()
    found.elem, found.xyzs = [elements[atom] for atom in atoms], [positions[atoms] * BOHR]
    found.build_topology()
    return found


def _anchored_hessian(elements: Sequence[str], positions: np.ndarray, moving: np.ndarray) -> list | None:
    """The first guess over the moving atoms' coordinates, if they are bonded to fixed ones."""
    near = KDTree(positions[moving]).query(positions, distance_upper_bound=ANCHORS)[0] < np.inf
    atoms = np.concatenate([moving, np.setdiff1d(np.flatnonzero(near), moving)])
    anchored = _molecule(elements, positions, atoms)
    if not any(min(bond) < len(moving) <= max(bond) for bond in anchored.bonds):
        return None
    primitives, start = internal.PrimitiveInternalCoordinates(anchored), positions[atoms].ravel()
    slopes = primitives.wilsonB(start)[:, : 3 * len(moving)]
    return (slopes.T @ primitives.guess_hessian(start) @ slopes).tolist()
