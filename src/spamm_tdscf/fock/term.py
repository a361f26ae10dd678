"""What the ground state and the response ask of each term of the Hamiltonian.

All matrices are square, over the AOs in our order, and densities are those of one spin. A `slack`
multiplies a term's screening thresholds.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from spamm_tdscf.accuracy import Accuracy
from spamm_tdscf.basis.shells import Basis
from spamm_tdscf.errors import InputError
from spamm_tdscf.fock.densities import Densities, Gradient
from spamm_tdscf.fock.exact_exchange import ExactExchange
from spamm_tdscf.matrix import SpammMatrix

# (densities, slack) -> a new list, with the change of the potential for each
Kernel = Callable[[Sequence[SpammMatrix], float], list[SpammMatrix]]

ONE_ELECTRON_SHARE = 0.1  # of a leaf's threshold; these integrals are cheap, and made only once


class Setup(NamedTuple):
    """What a term is made for. `tau` is the threshold for leaves in the last cycles of the ground state."""

    basis: Basis
    accuracy: Accuracy
    tau: float
    smallest_overlap: float
    sensitivity: np.ndarray | None = None  # of each shell to errors in its rows; None for 1

    @property
    def cutoff(self) -> float:
        """For one-electron integrals, whose errors the Loewdin basis magnifies by 1 / `smallest_overlap`."""
        return ONE_ELECTRON_SHARE * self.tau * self.smallest_overlap


class Potential(NamedTuple):
    """A term's part of the Fock matrix and of the energy of both spins. Its next `change` gets `memory`."""

    matrix: SpammMatrix
    energy: float
    memory: Any = None


class Change(NamedTuple):
    """A step of the density adds `matrix` to a term's potential."""

    matrix: SpammMatrix
    memory: Any = None


class Term(ABC):
    """One term of the Hamiltonian. The ground state and the response sum over a list of them."""

    exact_exchange: ExactExchange | None = None  # if it has any, for the response's model to imitate
    grid_level: int | None = None  # if it is integrated on a grid that follows the accuracy

    @abstractmethod
    def potential(self, density: SpammMatrix, slack: float) -> Potential:
        """Built afresh. The energy is read only at the final thresholds, where `slack` is at most 1."""

    def guess(self, density: SpammMatrix, slack: float) -> SpammMatrix:
        """The potential of the superposed atoms, which may be rough."""
        return self.potential(density, slack).matrix

    @abstractmethod
    def change(self, step: SpammMatrix, memory: Any, slack: float, step_slack: float) -> Change | None:
        """For a step from the density that left `memory`; None if the potential stays.

        What is linear in the step is screened at `step_slack`, since the noise of the steps adds up.
        """

    @abstractmethod
    def response(
        self, density: Callable[[], SpammMatrix], singlet: bool, accuracy: Accuracy
    ) -> Kernel | None:
        """The linear response to transition densities; None if there is none for this spin.

        `density()` gives the ground state's. `accuracy` may be looser than that of the setup.
        """

    @abstractmethod
    def identity(self) -> list[np.ndarray]:
        """The numbers that a restart must share, besides the molecule, its basis and the functional."""

    def gradient(self, densities: Densities) -> Gradient:
        """Of its energy, with the atoms in our order."""
        raise NotImplementedError

    def check_gradient(self) -> None:
        """Refuses, before any work is done, if `gradient` cannot be had."""
        if type(self).gradient is Term.gradient:
            raise InputError(f"gradients are not supported with the term {type(self).__name__}")

    def static_response(self, density: Callable[[], SpammMatrix], accuracy: Accuracy) -> Kernel | None:
        """The linear response of its potential to symmetric, lasting changes of the density."""
        return self.response(density, True, accuracy)

    def second_response(
        self, density: SpammMatrix, transition: SpammMatrix, singlet: bool
    ) -> SpammMatrix | None:
        """The derivative of v . G[v] by the ground state's density; None if G does not depend on that."""
        return None

    def focused(self, weights: np.ndarray, accuracy: Accuracy) -> "Term":
        """For the response alone, to holes that have these lengths on the functions. Elsewhere it may err."""
        return self

    def on_grid(
        self, level: int, density: SpammMatrix, singlet: bool, accuracy: Accuracy
    ) -> tuple[SpammMatrix, Kernel]:
        """Its potential and its response on the grid of any level, if it has a `grid_level`."""
        raise NotImplementedError

    def release(self) -> None:  # noqa: B027
        """The ground state is finished: let go of what only its cycles need."""


class FixedTerm(Term):
    """A potential that does not depend on the density."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup

    @abstractmethod
    def integrals(self) -> tuple[SpammMatrix, float]:
        """The potential, and the energy of the nuclei in it. Called once in a run, and only if needed."""

    @cached_property
    def _integrals(self) -> tuple[SpammMatrix, float]:
        return self.integrals()

    def potential(self, density: SpammMatrix, slack: float) -> Potential:
        matrix, nuclear = self._integrals
        return Potential(matrix, 2 * density.dot(matrix) + nuclear)

    def change(self, step: SpammMatrix, memory: Any, slack: float, step_slack: float) -> None:
        return None

    def response(self, density: Callable[[], SpammMatrix], singlet: bool, accuracy: Accuracy) -> None:
        return None

    def release(self) -> None:
        vars(self).pop("_integrals", None)


def exact_exchange_of(terms: Sequence[Term]) -> ExactExchange:
    return next((term.exact_exchange for term in terms if term.exact_exchange), ExactExchange(0.0))


def total_response(
    terms: Sequence[Term], density: Callable[[], SpammMatrix], singlet: bool, accuracy: Accuracy
) -> Kernel:
    """G, the sum of the terms' responses."""
    once = cache(density)
    return _summed([kernel for term in terms if (kernel := term.response(once, singlet, accuracy))])


def total_static_response(terms: Sequence[Term], density: SpammMatrix, accuracy: Accuracy) -> Kernel:
    return _summed([kernel for term in terms if (kernel := term.static_response(lambda: density, accuracy))])


def _summed(kernels: Sequence[Kernel]) -> Kernel:
    """Only one term's results are alive beside the sums."""

    def respond(densities: Sequence[SpammMatrix], slack: float) -> list[SpammMatrix]:
        if not kernels:
            return [SpammMatrix.zeros(v.shape) for v in densities]
        sums = kernels[0](densities, slack)
        for kernel in kernels[1:]:
            parts = kernel(densities, slack)
            for n in range(len(sums)):
                sums[n] += parts.pop(0)
        return sums

    return respond
