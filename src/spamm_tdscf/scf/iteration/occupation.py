"""From a Fock matrix to the next density: by purification while it moves far, and then by rotations."""

import numpy as np

from spamm_tdscf.fock.model_fields import ModelFields
from spamm_tdscf.fock.term import exact_exchange_of
from spamm_tdscf.matrix import NoGapError, SpammMatrix, combine, products, purify
from spamm_tdscf.matrix.functions.purify import Projection
from spamm_tdscf.matrix.noise import banded_noise
from spamm_tdscf.matrix.spamm import CULLING
from spamm_tdscf.scf.hamiltonian import Hamiltonian
from spamm_tdscf.scf.iteration.progress import Progress
from spamm_tdscf.scf.iteration.rotation import Residual, Rotation

LOOSEST_LEAF = 3e-4  # at a looser threshold a purification no longer finds a small gap
NOISE_SHARE = 0.02  # of the residual, for the threshold of the next density
SMALL_ANGLE = 0.05  # the residual over the gap, below which a step is linear in the Fock matrix
CONFIRMING_SHARE = 5e-4  # of the gap, for the threshold of a purification that only checks the occupation
LEVEL_DRIFT = 5  # times the residual: how far HOMO and LUMO may move in a cycle
DISORDER = 2e-3  # hartree; splits a degenerate level by more than the first thresholds blur it
OTHER_OCCUPATION = 1.0  # exchanging two orbitals moves the density by the root of 2
# Neutral atoms make bonds too polar, and the first Fock matrix overshoots in return. With a small gap, charge
# would then slosh for several cycles; so the first step keeps this share of the atoms' Fock matrix.
ATOMIC_SHARE = 0.35
SINGLE_NOISE = 2e-7  # of the spectrum's width: the threshold whose noise equals that of float32


def precision(lowest: float, highest: float, tau: float) -> type:
    return np.float32 if SINGLE_NOISE * (highest - lowest) < tau else np.float64


def disordered(fock: SpammMatrix) -> SpammMatrix:
    return fock + banded_noise(fock.shape[0], DISORDER)


class Occupation:
    """Changes the density and the spectrum of a `Progress`."""

    def __init__(self, hamiltonian: Hamiltonian) -> None:
        self.occupied, self.tau = hamiltonian.occupied, hamiltonian.tau
        self._may_rotate = self.occupied < hamiltonian.basis.size
        self._model = ModelFields(hamiltonian.basis, exact_exchange_of(hamiltonian.terms))
        self._rotation: Rotation | None = None  # while there is one, it has made the present density

    def commutator(self, fock: SpammMatrix, now: Progress) -> SpammMatrix:
        """[F, P] in float32."""
        if self._rotation:
            return self._rotation.commutator(fock, self.tau * now.slack)
        cull = CULLING * self.tau * now.slack
        product = products([(1.0, fock, now.density)], cull, cull)
        return combine([1.0, -1.0], [product, product.T], cull, np.float32)

    def advance(self, fock: SpammMatrix, now: Progress) -> None:
        """The next density."""
        if self.will_rotate(now):
            self._rotate(fock, now, now.diis.remainder)
            return
        self._rotation = None
        if now.atomic_fock is not None:
            fock = combine([1 - ATOMIC_SHARE, ATOMIC_SHARE], [fock, now.atomic_fock])
        try:
            now.density, now.spectrum = self._projection(fock, now)
        except NoGapError:
            now.density, now.spectrum = self._projection(disordered(fock), now)

    def stop_rotating(self) -> bool:
        """For good, and whether it had begun. Orbitals that creep far leave its preconditioner behind."""
        had_begun, self._rotation, self._may_rotate = self._rotation is not None, None, False
        return had_begun

    def confirm(self, fock: SpammMatrix, now: Progress) -> bool:
        """The last density, and whether its orbitals are the present ones. A rough purification can tell."""
        near, tau = now.spectrum, self.tau * now.slack
        if (rotating := self.will_rotate(now)) and now.is_confirmed:
            self._rotate(fock, now)
            return True
        if rotating:
            assert near
            tau = max(tau, min(LOOSEST_LEAF, CONFIRMING_SHARE * near.gap))
        dtype = precision(near.lowest, near.highest, tau) if near and rotating else np.float64
        lowest, now.spectrum = purify(fock.astype(dtype), self.occupied, tau, near)
        same = (lowest - now.density).norm() < OTHER_OCCUPATION
        if same and rotating:
            del lowest
            self._rotate(fock, now)
        elif not (same and now.descending):  # over a small gap, a plain step would undo its last digits
            now.density, self._rotation = lowest, None
        return same

    def will_rotate(self, now: Progress) -> bool:
        near = now.spectrum is not None and now.residual < SMALL_ANGLE * now.spectrum.gap
        return near and self._may_rotate and not now.descending

    def _rotate(self, fock: SpammMatrix, now: Progress, residual: Residual | None = None) -> None:
        assert now.spectrum
        tau = self.tau * now.slack
        self._rotation = self._rotation or Rotation(
            fock, now.density, self.occupied, now.spectrum, tau, self._model
        )
        now.density = self._rotation.follow(fock, tau, residual)

    def _projection(self, fock: SpammMatrix, now: Progress) -> Projection:
        """The next density need only be exact to a small share of its distance from self-consistency."""
        tau = max(self.tau * now.slack, min(NOISE_SHARE * now.residual, LOOSEST_LEAF))
        near, drift = now.spectrum, LEVEL_DRIFT * now.residual
        if near:
            near = near._replace(homo=near.homo - drift, lumo=near.lumo + drift)
        dtype = precision(near.lowest, near.highest, tau) if near else np.float64
        return purify(fock.astype(dtype), self.occupied, tau, near)
