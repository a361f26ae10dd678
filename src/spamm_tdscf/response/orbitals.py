"""The localised occupied orbitals C, over which a transition density needs only one row for each hole."""

import logging
from collections.abc import Iterable
from functools import cached_property

import numpy as np
from pyscf import gto

from spamm_tdscf.accuracy import allows_single
from spamm_tdscf.errors import InputError
from spamm_tdscf.matrix import SpammMatrix, Spectrum, products
from spamm_tdscf.matrix.functions.gaps import without_occupied
from spamm_tdscf.matrix.functions.localise import localised_rows, orthonormalised
from spamm_tdscf.matrix.functions.spectrum import highest_eigenvectors
from spamm_tdscf.matrix.spamm import CULLING
from spamm_tdscf.response.duals import Dual
from spamm_tdscf.response.progress import NEAR, promised
from spamm_tdscf.response.region import EVERYWHERE, Region, over_orbitals
from spamm_tdscf.scf.state import GroundState

log = logging.getLogger("spamm_tdscf")

FIXED_SHARE = 1 / 3  # of tau_mtx, for the operator's fixed factors: omega is not stationary in them
VALENCE_ENERGY = 0.2  # hartree; at the default accuracy an edge is then good to half a meV


def check_count(mol: gto.Mole, wanted: int, holes: int, dependent: int = 0) -> None:
    occupied = mol.nelectron // 2
    virtual, where = mol.nao - dependent - occupied, "" if holes == occupied else " in the region"
    if wanted > holes * virtual:
        raise InputError(
            f"nstates = {wanted} asks for more roots than exist: {holes} occupied{where} and "
            f"{virtual} virtual orbitals make {holes * virtual} states"
            + (f", without the {dependent} nearly dependent combinations" if dependent else "")
        )


class Orbitals:
    """`holes` is C, with a row for each orbital over the Loewdin functions, and `columns` is its transpose.

    The amplitude x = C v holds all of a matrix v in the block P x Q, and v = C^T x. With a `region`, C spans
    only a part of the occupied space, and Q still excludes all of that, whose rows are `occupied`. The
    roots of a region that `lacks_surroundings` are only starts for those of the freed one.
    """

    occupied: SpammMatrix
    holes: SpammMatrix
    region: Region
    restricted: bool

    def __init__(
        self, ground: GroundState, region: Region = EVERYWHERE, like: "Orbitals | None" = None
    ) -> None:
        """If they are `like` those of nearly the same state, amplitudes carry over as they are."""
        tau = ground.accuracy.tau_mtx
        single = allows_single(tau, ground.smallest_overlap) and not region.edge
        self.ground, self.tau, self.dtype = ground, FIXED_SHARE * tau, np.float32 if single else np.float64
        if like is None:
            occupied = localised_rows(ground.density, ground.occupied, self.tau)
        else:
            occupied = self._projected(like.occupied, ground.density)
        holes = region.holes(ground, occupied, self.tau)
        if like and like.restricted and like.region == region and not region.edge:
            holes = self._projected(like.holes, holes.T, holes)
        self.region, self.restricted = region, holes.shape[0] < ground.occupied or bool(region.edge)
        self.is_local = self.restricted and bool(region.atoms or region.edge)
        self.lacks_surroundings = self.restricted and region != region.freed
        self.occupied = occupied.astype(self.dtype)
        self._occupied_columns = self.occupied.T
        self.holes = holes.astype(self.dtype) if self.restricted else self.occupied
        self.columns = self.holes.T if self.restricted else self._occupied_columns

    @property
    def size(self) -> int:
        """How many states there are."""
        return self.holes.shape[0] * (self.ground.basis.size - self.ground.occupied)

    @cached_property
    def depth(self) -> float:
        """How far an edge's holes lie below the HOMO. Less that, its roots are like valence states."""
        return self.ground.spectrum.homo - self.spectrum.homo if self.region.edge else 0.0

    def promised(self, omega: np.ndarray) -> np.ndarray:
        """The error that each root may have, in hartree. An edge's is that of a valence state."""
        scale = np.minimum(omega, VALENCE_ENERGY) if self.region.edge else omega
        return promised(self.ground.accuracy, scale)

    @cached_property
    def spectrum(self) -> Spectrum:
        """The ground state's, with the highest level of the holes as its HOMO."""
        whole = self.ground.spectrum
        if not self.is_local:
            return whole
        levels = over_orbitals(self.ground.fock, self.holes, self.tau)
        highest = float(highest_eigenvectors(levels, 1, NEAR)[0][0])
        return whole._replace(homo=min(highest, whole.homo))

    def check_count(self, wanted: int) -> None:
        check_count(self.ground.basis.mol, wanted, self.holes.shape[0], self.ground.n_dependent)
        if self.region != EVERYWHERE:
            counts = self.holes.shape[0], self.ground.occupied
            log.info("%d of the %d occupied orbitals take holes", *counts, extra={"phase": "region"})

    def projector(self) -> SpammMatrix:
        """C^T C"""
        if not self.restricted:
            return self.ground.density.astype(self.dtype)
        return products([(1.0, self.columns, self.holes)], CULLING * self.tau, self.tau, symmetric=True)

    def amplitude(self, v: SpammMatrix) -> SpammMatrix:
        return self._times(self.holes, v)

    def over_functions(self, x: SpammMatrix) -> SpammMatrix:
        return self._times(self.columns, x)

    def virtual_part(self, x: SpammMatrix, cull: float, drop: float) -> SpammMatrix:
        """x Q"""
        return without_occupied(x.astype(self.dtype), self.occupied, self._occupied_columns, cull, drop)

    def adopted(self, duals: Iterable[Dual], holes: SpammMatrix | None) -> list[Dual]:
        """Duals over other orbitals of the same basis, or without `holes` over the functions."""
        turn = self.holes if holes is None else self._times(self.holes, holes.T)
        return [tuple(self._times(turn, x) for x in dual) for dual in duals]

    def _projected(self, rows: SpammMatrix, *factors: SpammMatrix) -> SpammMatrix:
        for factor in factors:
            rows = products([(1.0, rows.astype(np.float64), factor)], CULLING * self.tau, self.tau)
        return orthonormalised(rows, self.tau).filter(self.tau)

    def _times(self, factor: SpammMatrix, x: SpammMatrix) -> SpammMatrix:
        drop = self.tau * x.peak
        return products([(1.0, factor, x.astype(self.dtype))], CULLING * drop, drop)
