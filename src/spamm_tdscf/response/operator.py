"""The operator L[v] = [F, v] + [G[v], P], acting on duals."""

from collections.abc import Sequence

import numpy as np

from spamm_tdscf.matrix import SpammMatrix, combine, products
from spamm_tdscf.matrix.triples import sandwich
from spamm_tdscf.response.duals import Dual, height, merge, truncate
from spamm_tdscf.scf.state import GroundState

SINGLE_PRECISION = 2e-9  # float32 serves above this tau_mtx times the overlap's smallest eigenvalue


class Liouvillian:
    """(p, q) -> (K p, T q) with K = A + B and T = A - B; in the Tamm-Dancoff approximation, X -> A X.

    Thresholds are absolute, and meant for vectors of unit height.
    """

    def __init__(self, ground: GroundState, singlet: bool, tamm_dancoff: bool) -> None:
        self.ground, self.singlet, self.channels = ground, singlet, 1 if tamm_dancoff else 2
        self.slack, self.n_builds = ground.accuracy.response_slack, 0
        self.tau = ground.accuracy.tau_mtx * max(self.slack / 5, 1)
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
        self._kernel = ground.response(singlet)

    def __call__(self, duals: Sequence[Dual]) -> list[Dual]:
        """The images of duals in the block P x Q, from one pass over the integrals."""
        screened = self.screen([merge(dual) for dual in duals])
        return [truncate(self.split(merge(dual), screened.pop(0)), self.tau) for dual in duals]

    def annihilate(self, dual: Dual, size: float | None = None) -> Dual:
        """P x Q of each channel. `size` is the height of the vector that it came from, by default its own."""
        cull = self._culling(height(dual) if size is None else size)
        return tuple(
            sandwich(self.occupied, x.astype(self.dtype), self.virtual, self.tau, cull) for x in dual
        )

    def screen(self, densities: list[SpammMatrix], symmetric: bool = False) -> list[SpammMatrix]:
        """The build: G[v] of each density, in the Loewdin basis. It empties the list, to free memory."""
        z, self.n_builds = self.inverse_root, self.n_builds + len(densities)
        culls = [self._culling(height((v,))) for v in densities]
        atomic = [sandwich(z, densities.pop(0), z, self.tau / 3, cull) for cull in culls]
        fields = self._kernel(atomic, self.slack, symmetric)
        del atomic
        fine = min(
            1.0, 10 * np.sqrt(self.ground.smallest_overlap)
        )  # the second Z magnifies the first's errors
        return [sandwich(z, fields.pop(0).astype(self.dtype), z, self.tau, cull, fine) for cull in culls]

    def split(self, v: SpammMatrix, screened: SpammMatrix) -> Dual:
        """K p = -f_-(L[v]) and T q = -f_+(L[v]). On these blocks, the commutator with P is only a sign."""
        size = height((v,))
        commutator = products([(1.0, v, self.fock), (-1.0, self.fock, v)], self._culling(size))
        direct = screened + commutator
        if self.channels == 1:
            return self.annihilate((direct,), size)
        mirrored = (screened - commutator).T
        return self.annihilate((direct + mirrored, direct - mirrored), size)

    def _culling(self, size: float) -> float:
        """Culled products do not average out: they lower omega, in proportion to the vector's size."""
        return self.tau / np.clip(100 * size, 10, 100)
