"""The gradient of C-PCM. The surface's points move with their atoms, and are exposed or buried on the way.

With potentials V at the surface and charges q = S^-1 V, the energy is a sum of terms V . S^-1 V'. Each
changes by dV . q' + q . dV' - q . dS q'.
"""

import numpy as np

from spamm_tdscf.basis.one_electron_gradient import by_atom
from spamm_tdscf.fock.coulomb.gradient import MovingCharges, Probes, field_of, outside_gradient
from spamm_tdscf.fock.coulomb.outside import OutsideCharges
from spamm_tdscf.fock.environment.cavity import Surface
from spamm_tdscf.fock.environment.conductor import PRODUCT_SHARE, Conductor
from spamm_tdscf.kernels.derivatives.surface import exposure_slopes


def continuum_gradient(
    charges: MovingCharges,
    surface: Surface,
    outside: OutsideCharges,
    conductor: Conductor,
    shares: tuple[float, float],
    tolerance: float,
) -> np.ndarray:
    """The surface carries these `shares` of a conductor's charges, at rest and in a transition."""
    basis, (ground, *others), tau = charges.coulomb.basis, charges.staying, PRODUCT_SHARE * tolerance
    given = [outside.potentials_of([ground], tau, nuclei=True)]
    given += [outside.potentials_of(others, tau)] if others else []
    induced, _ = conductor.solve(np.vstack(given), tolerance)
    factors = np.array([shares[0], *shares])[: len(induced), None]
    # The charges that each moving density would induce
    partners = np.array([induced[:2].sum(0), induced[0], 4 * induced[-1]])[: len(induced)]
    probes = Probes(surface.points - basis.origin, surface.widths, abs(partners).max(0))
    gradient, on_points = outside_gradient(charges, outside._points, probes, -factors * induced)
    slopes = probes.slopes(field_of(outside._points, induced, charges.tau))
    on_points += np.einsum("ni,nix->ix", factors * partners, slopes)

    burial = -(factors * partners * induced).sum(0) / 2 * surface.self_repulsion / surface.exposure
    centres, theirs = basis.mol.atom_coords(), by_atom(basis, surface.atom, on_points)
    start = surface.atom.searchsorted(np.arange(len(centres) + 1))
    exposure_slopes(centres, surface.spheres, surface.overlaps, surface.points, start, burial, theirs)
    return gradient + theirs[basis.atom_order]
