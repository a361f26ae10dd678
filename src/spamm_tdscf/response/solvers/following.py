"""Roots that are chosen by what they overlap, and not by their rank: a region's, amid those of the rest."""

from collections.abc import Sequence

import numpy as np

from spamm_tdscf.response.duals import Dual, norm
from spamm_tdscf.response.model.guess import Guess
from spamm_tdscf.response.operator import Liouvillian
from spamm_tdscf.response.progress import Iterate
from spamm_tdscf.response.solvers.roots import NOISIEST, Roots

PARTNER = 0.05  # a root with this share of the targets is in resonance, and is solved for too


class TargetedRoots(Roots):
    """Those that overlap the `targets` most. No test keeps others away, so their error is of first order."""

    are_ranked = False
    # A root among others takes far more of its steps than the preconditioner expects. And it gains little
    # whenever the space closes in on one of those, which larger steps would only make dearer.
    first_boost, growth = NOISIEST / 2, 2**0.25

    def __init__(self, operator: Liouvillian, guess: Guess, targets: Sequence[Dual]) -> None:
        super().__init__(operator, guess)
        self._targets, self.followed = self.space.packed(targets), len(targets)

    def iterate(self) -> Iterate:
        return super().iterate()._replace(shares=self._shares[self._ranks[: self.wanted]])

    def _chosen(self) -> np.ndarray:
        self._shares, likeness = self.space.likeness(self.found.weights, self._targets)
        best, others = np.split(np.argsort(-likeness, kind="stable"), [self.followed])
        return np.concatenate([np.sort(best), others[likeness[others] > PARTNER]])

    def _residual(self, gradient: Dual) -> Dual:
        """Within the space it is only the images' noise."""
        return self.space.outside(gradient)

    def _length(self, step: Dual) -> float:
        """A neighbour that the space holds roughly still pulls."""
        return norm(step)

    def _pull(self, k: int, length: float, offset: float) -> float:
        """A neighbour in resonance moves it by all of r. Before a renewal that would only chase noise."""
        return super()._pull(k, length, offset) if self.is_provisional else length * offset

    def _may_wait(self) -> bool:
        """Its neighbours would soon pass their noise on to it again."""
        return self._is_stable
