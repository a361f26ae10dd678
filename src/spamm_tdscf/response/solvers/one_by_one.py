"""The paper's solvers find one root at a time, each orthogonal to those before."""

import warnings
from collections.abc import Iterator
from itertools import islice

import numpy as np

from spamm_tdscf.errors import SpectrumWarning
from spamm_tdscf.matrix import combine
from spamm_tdscf.matrix.noise import noise_like
from spamm_tdscf.response.duals import Dual
from spamm_tdscf.response.model.guess import Guess
from spamm_tdscf.response.model.noise import near_part
from spamm_tdscf.response.operator import Liouvillian
from spamm_tdscf.response.orbitals import Orbitals
from spamm_tdscf.response.progress import Iterate
from spamm_tdscf.response.solvers.method import Method
from spamm_tdscf.response.solvers.polarization import polarization_guess
from spamm_tdscf.response.solvers.quirqi import RayleighDescent
from spamm_tdscf.response.solvers.square import SquareLiouvillian

START_NOISE = 0.25  # their one vector must be able to leave its symmetry


def one_by_one(
    operator: Liouvillian, guess: Guess, method: Method, earlier: list[Dual], resumed: bool
) -> Iterator[Iterate]:
    orbitals, square, noise = operator.orbitals, SquareLiouvillian(operator), guess.noise
    if not resumed:  # they may have the wrong symmetry for this spin or geometry
        earlier = [tuple(noise.added(x, START_NOISE) for x in dual) for dual in earlier]
    starts = earlier[: method.wanted]
    if method.guess == "polarization":
        starts = starts or polarization_guess(operator, guess.model)
        warnings.warn(
            "the polarization guess is orthogonal to dark states, so this solver finds the lowest root "
            "that is polarized along the long axis, which need not be the lowest of all",
            SpectrumWarning,
            stacklevel=2,
        )
    if method.guess == "model" and len(starts) < method.wanted:
        vectors = guess.roots().vectors[len(starts) : method.wanted]
        starts += guess.duals([noise.added(x, START_NOISE) for x in vectors])
    starts = [tuple(map(orbitals.over_functions, dual)) for dual in starts]
    done: list[Iterate] = []
    lower: list[Dual] = []
    for root in range(method.wanted):
        descent = RayleighDescent(square, guess.model, method.solver == "quirqi", lower)
        start = starts[root] if root < len(starts) else _random(square, noise.rng)
        for now in islice(descent.run(start), method.max_cycle):
            yield _joined([*done, now], lower, orbitals)
        done.append(now)
        lower = lower + now.vectors()


def _random(square: SquareLiouvillian, rng: np.random.Generator) -> Dual:
    """Noise on the leaves of P and Q. With equal weights they would cancel off the diagonal."""
    pattern = combine([1.0, 0.5], [square.occupied, square.virtual])
    return (noise_like(near_part(pattern), rng),) * square.operator.channels


def _joined(roots: list[Iterate], lower: list[Dual], orbitals: Orbitals) -> Iterate:
    order = np.argsort([root.energies[0] for root in roots], kind="stable")
    energies, residuals, errors, converged = (np.concatenate([r[k] for r in roots]) for k in range(4))
    converged = np.logical_and.accumulate(converged)  # a root is no better than those it is orthogonal to

    def vectors() -> list[Dual]:
        found = lower + roots[-1].vectors()
        return orbitals.adopted((found[k] for k in order), None)

    return Iterate(energies[order], residuals[order], errors[order], converged[order], vectors)
