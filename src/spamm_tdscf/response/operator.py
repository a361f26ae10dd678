"""The operator L[v] = [F, v] + [G[v], P], acting on duals."""

from collections.abc import Sequence

import numpy as np

from spamm_tdscf.matrix import SpammMatrix, combine, products
from spamm_tdscf.response.duals import Dual, merge, truncate
from spamm_tdscf.scf.state import GroundState

import os

CULLING = float(
    os.environ.get("CULL", 0.1)
)  # sub-products are skipped at this fraction of the threshold on whole leaves
SLACK = float(
    os.environ.get("SLACK", 4.0)
)  # vectors have unit height, not unit norm, so they bear looser screening than the ground state
MTX = float(os.environ.get("MTX", 3))
SINGLE_PRECISION = 2e-9  # float32 serves above this tau_mtx times the overlap's smallest eigenvalue


class Liouvillian:
    """(p, q) -> (K p, T q) with K = A + B and T = A - B; in the Tamm-Dancoff approximation, X -> A X.

    Thresholds are absolute, and meant for vectors of unit height.
    """

    def __init__(self, ground: GroundState, singlet: bool, tamm_dancoff: bool) -> None:
        self.ground, self.singlet, self.channels = ground, singlet, 1 if tamm_dancoff else 2
        self.tau, self.n_builds = MTX * ground.accuracy.tau_mtx, 0
        self.size = ground.occupied * (ground.basis.size - ground.occupied)
        single = ground.accuracy.tau_mtx * min(ground.smallest_overlap, 1e-2) > SINGLE_PRECISION
        self.dtype = np.float32 if single else np.float64
        one, level = (
            SpammMatrix.identity(ground.basis.size),
            (ground.spectrum.homo + ground.spectrum.lumo) / 2,
        )
        self.fock = combine([1.0, -level], [ground.fock, one], dtype=self.dtype)  # smaller norms cull better
        self.occupied = ground.density.astype(self.dtype)
        self.virtual = combine([1.0, -1.0], [one, ground.density], dtype=self.dtype)
        self.inverse_root = ground.inverse_root.astype(self.dtype)
        self._kernel = None
        if ground.quadrature is not None:
            density = sandwich(
                ground.inverse_root, ground.density, ground.inverse_root, ground.accuracy.tau_2e
            )
            self._kernel = ground.quadrature.kernel(density, singlet)

    def __call__(self, duals: Sequence[Dual]) -> list[Dual]:
        """The images of duals in the block P x Q, from one pass over the integrals."""
        screened = self.screen([merge(dual) for dual in duals])
        return [truncate(self.split(self.build(merge(dual), screened.pop(0))), self.tau) for dual in duals]

    def annihilate(self, dual: Dual) -> Dual:
        """P x Q of each channel."""
        return tuple(sandwich(self.occupied, x.astype(self.dtype), self.virtual, self.tau) for x in dual)

    def screen(self, densities: list[SpammMatrix], symmetric: bool = False) -> list[SpammMatrix]:
        """G[v] of each density, in the Loewdin basis. It empties the list, to free memory early."""
        z, self.n_builds = self.inverse_root, self.n_builds + len(densities)
        atomic = [sandwich(z, densities.pop(0), z, self.tau / 3) for _ in range(len(densities))]
        fields = self.ground.interaction(atomic, slack=SLACK, symmetric=symmetric, coulomb=self.singlet)
        if self._kernel is not None:
            fields = [g + xc for g, xc in zip(fields, self._kernel(atomic, SLACK))]
        del atomic
        fine = self.tau * min(
            1.0, 10 * np.sqrt(self.ground.smallest_overlap)
        )  # the second Z magnifies errors
        return [sandwich(z, fields.pop(0).astype(self.dtype), z, self.tau, fine) for _ in range(len(fields))]

    def build(self, v: SpammMatrix, screened: SpammMatrix) -> tuple[SpammMatrix, SpammMatrix]:
        """The two terms of -L[v]: [v, F], and G[v], whose commutator with P is only a sign in `split`."""
        return products([(1.0, v, self.fock), (-1.0, self.fock, v)], CULLING * self.tau), screened

    def split(self, terms: tuple[SpammMatrix, SpammMatrix]) -> Dual:
        """K p = -f_-(L[v]) and T q = -f_+(L[v])"""
        direct = combine([1.0, 1.0], terms)
        if self.channels == 1:
            return self.annihilate((direct,))
        mirrored = combine([-1.0, 1.0], terms).T
        return self.annihilate((direct + mirrored, direct - mirrored))


def sandwich(
    left: SpammMatrix, x: SpammMatrix, right: SpammMatrix, tau: float, first_tau: float | None = None
) -> SpammMatrix:
    """left @ x @ right"""
    first_tau = first_tau or tau
    half = products([(1.0, left, x)], CULLING * first_tau, first_tau)
    return products([(1.0, half, right)], CULLING * tau, tau)
