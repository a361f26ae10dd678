"""The quadrature's gradient. The functions move with their atoms, and so do the points and their weights."""

from functools import partial

import numpy as np

from spamm_tdscf.fock.densities import Densities
from spamm_tdscf.fock.xc.grid import MolecularGrid
from spamm_tdscf.fock.xc.patches import Patch
from spamm_tdscf.fock.xc.quadrature import (
    TINY,
    PatchPart,
    Quadrature,
    Sample,
    Screening,
    by_box,
    density_on,
    live_rows,
    matrix_on,
)
from spamm_tdscf.fock.xc.third_order import Expansion, spins_of, transition_fields
from spamm_tdscf.kernels.derivatives.boxes import function_weights, shell_slopes, slopes_on_boxes
from spamm_tdscf.kernels.derivatives.partition import share_slopes
from spamm_tdscf.kernels.quadrature.partition import GROUP
from spamm_tdscf.matrix import SpammMatrix
from spamm_tdscf.runtime import ledger, ranks
from spamm_tdscf.runtime.threads import in_order

SLACK = 30.0  # a pair of functions enters a gradient times its density, and an element of V_xc in full
POINT_SHARE = 0.1  # of a box's cutoff, for the terms of one point's weight


class _Tabulation:
    """Some matrices on a quadrature's patches. The first is the ground state's density."""

    def __init__(self, quadrature: Quadrature, matrices: list[SpammMatrix]) -> None:
        self.screening = screening = quadrature._screening(1.0)
        self.floor = screening.cutoff
        self.pools = [quadrature._symmetrised(m, 0.5, screening.dtype) for m in matrices]
        self.largest = np.array([m.max_abs() for m in matrices]).clip(TINY, 1.0)

    def screened(self, k: int) -> Screening:
        return self.screening._replace(cutoff=SLACK * self.floor / self.largest[k])

    def __call__(self, patch: Patch) -> tuple[list[np.ndarray], np.ndarray]:
        """The rows of each density at the points that matter, and which those are.

        The ground state's is screened as for the kernel, since the derivatives are steep in its tails.
        """
        rho, live = live_rows(patch, density_on(patch, self.pools[0], self.screening)[0], self.floor)
        found = [rho]
        for k in range(1, len(self.pools)):
            own = self.screened(k)
            found.append(
                density_on(patch.above(own.cutoff), self.pools[k], own)[0]
                .swapaxes(0, 1)[:, live]
                .astype(float)
            )
        return found, live


@ledger.activity("quadrature")
def second_response(
    quadrature: Quadrature, density: SpammMatrix, transition: SpammMatrix, singlet: bool
) -> SpammMatrix:
    """The derivative of v . f_xc v by one spin's density matrix."""
    tabulate = _Tabulation(quadrature, [density * 2.0, transition])
    screening = tabulate.screened(1)

    def integrate(patch: Patch) -> PatchPart:
        (rho, n), live = tabulate(patch)
        _, slope = transition_fields(Expansion(quadrature.functional, spins_of(rho, singlet), 3), n, singlet)
        field, patch = (
            by_box(2 * slope * patch.weights[live], live, screening.dtype),
            patch.above(screening.cutoff),
        )
        return PatchPart(patch, 0.0, Sample(field, field), *matrix_on(patch, field, screening))

    return quadrature._summed(in_order(integrate, quadrature._patches), None)[1]


@ledger.activity("quadrature")
def quadrature_gradient(quadrature: Quadrature, densities: Densities) -> np.ndarray:
    basis, excitation = quadrature.basis, densities.excitation
    matrices = [densities.ground * 2.0, *(excitation[:2] if excitation else ())]
    tabulate = _Tabulation(quadrature, matrices)
    screening, cutoffs = (
        tabulate.screening,
        np.array([tabulate.screened(k).cutoff for k in range(len(matrices))]),
    )
    routines = (
        function_weights(screening.code.meta, screening.bits),
        np.array([shell_slopes(shape, screening.bits) for shape in basis.shapes]),
    )
    grid = MolecularGrid(basis, quadrature.level, tabulate.floor)
    differentiate = partial(_integrand, quadrature, excitation is None or excitation.singlet)

    def integrate(patch: Patch) -> tuple[np.ndarray, np.ndarray, int, int]:
        """Some atoms and their gradients, with the patch's own last; and the work."""
        values, live = tabulate(patch)
        integrand, fields = differentiate(*values)
        weighted = np.array([by_box(field * patch.weights[live], live, screening.dtype) for field in fields])
        coarse, shells = patch.above(cutoffs.min()), np.zeros((len(patch.shell_atoms), 3))
        where = patch.grid.points[screening.bits], coarse.boxes
        products = slopes_on_boxes(
            screening.code, *routines, *where, coarse.matrices(tabulate.pools), weighted, cutoffs, shells
        )
        on_points, (near, atoms) = np.zeros(patch.grid.volumes.shape), grid.surroundings(patch.atom)
        on_points[patch.boxes.number] = by_box(integrand[None], live, np.float64)[:, 0]
        on_points, shares = (on_points * patch.grid.volumes).reshape(-1, GROUP), np.zeros((len(near), 3))
        steps = share_slopes(patch.grid.groups, on_points, atoms, POINT_SHARE * cutoffs[0] / GROUP, shares)
        slopes = np.vstack([-2 * shells, shares])
        moved = np.concatenate([patch.shell_atoms, near, [patch.atom]])
        return moved, np.vstack([slopes, -slopes.sum(0)]), products, steps

    gradient = np.zeros((len(basis.coordinates), 3))
    for atoms, slopes, products, steps in in_order(integrate, quadrature._patches):
        np.add.at(gradient, atoms, slopes)
        ledger.count("grid_products", products)
        ledger.count("partition_steps", steps)
    return ranks.current().sum(gradient)


def _integrand(
    quadrature: Quadrature, singlet: bool, rho: np.ndarray, *excited: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The energy per volume, and its derivatives by the rows of each density."""
    expand = partial(Expansion, quadrature.functional)
    closed = expand(rho[None], 1 if not excited else 3 if singlet else 2)
    energy, potential = closed.energy(), closed.potential()
    if not excited:
        return energy, [potential]
    difference, n = excited
    response, slope = transition_fields(closed if singlet else expand(spins_of(rho, singlet), 3), n, singlet)
    energy += (potential * difference + response * n).sum(0)
    return energy, [potential + closed.response(difference[None])[0] + slope, potential, 2 * response]
