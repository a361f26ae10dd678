"""Keeping to one excited state while its rank among the roots changes."""

import warnings
from collections.abc import Callable

import numpy as np
from pyscf.data.nist import HARTREE2EV

from spamm_tdscf.errors import ConvergenceError, SpectrumWarning
from spamm_tdscf.optimization.surface import shares_of
from spamm_tdscf.response import TDHF
from spamm_tdscf.response.vectors import Vectors

MORE_STATES, MOST_SEARCHES = 2, 3  # that are added while the state may lie above the roots; and how often
SMALL_GAP, CLOSED_GAP = 0.5 / HARTREE2EV, 0.1 / HARTREE2EV  # to the ground state


def follow(td: TDHF, root: int, step: int, run: Callable[[], object]) -> tuple[int, float]:
    """Solves with `run`; gives the root that overlaps most with that `root` of the guess, and its share."""
    earlier, ground = td.guess, td.mf.state
    run()
    if not isinstance(earlier, Vectors):
        return root, 1.0
    shares = shares_of(earlier, root, td)
    most = td.n_holes * (ground.basis.size - ground.n_dependent - ground.occupied)
    for _ in range(MOST_SEARCHES):
        if shares.max() > 1 - shares.sum() or td.nstates == most:
            break
        with td.mf.together():
            td.guess = Vectors.of(td._finished().properties)
        td.nstates = min(td.nstates + MORE_STATES, most)
        run()
        shares = shares_of(earlier, root, td)
    best = int(np.argmax(shares))
    if best != root:
        _warn(f"roots cross in step {step}: the followed state goes from number {root + 1} to {best + 1}")
    if shares[best] < 0.5:
        _warn(
            f"in step {step} the state mixes with others: the root that is followed keeps only "
            f"{max(shares[best], 0):.0%} of it"
        )
    return best, float(shares[best])


def check_gap(td: TDHF, root: int, step: int) -> None:
    """A singlet that meets the ground state is beyond linear response. A triplet may cross it."""
    gap = td.e[root]
    if gap < CLOSED_GAP and td.singlet:
        raise ConvergenceError(
            f"the gap to the ground state has closed to {gap * HARTREE2EV:.3f} eV in step {step}. The "
            "state runs into a conical intersection, where the method fails, and has no minimum on this path"
        )
    if gap < SMALL_GAP:
        _warn(
            f"the gap to the ground state closes, to below {SMALL_GAP * HARTREE2EV:.1f} eV; a single closed "
            "shell is a poor reference there"
        )


def _warn(message: str) -> None:
    warnings.warn(message, SpectrumWarning, stacklevel=3)
