"""What a finished calculation says of a state once the orbitals have relaxed around it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from spamm_tdscf.errors import InputError
from spamm_tdscf.fock.densities import Gradient
from spamm_tdscf.response.results import Results
from spamm_tdscf.runtime import heap, ledger, ranks

if TYPE_CHECKING:
    from spamm_tdscf.response.relaxation.state import RelaxedDensity, RelaxedState


@dataclass
class Relaxations:
    """By state. Only the latest keeps what its gradient would need."""

    densities: "dict[int, RelaxedDensity]" = field(default_factory=dict)
    gradients: dict[int, Gradient] = field(default_factory=dict)
    latest: "dict[int, RelaxedState]" = field(default_factory=dict)


class RelaxedResults(Results):
    """Under MPI, all ranks make the first call for a state's gradient, or for its density, together."""

    _relaxations: Relaxations

    def gradient(self, state: int = 0) -> np.ndarray:
        """Of the excited state's total energy, as (atom, 3) in hartree per bohr."""
        return self._gradient(state).atoms.copy()

    def gradient_on_charges(self, state: int = 0) -> np.ndarray:
        """The same by the positions of the point charges, (charge, 3). They do not act on one another."""
        return self._gradient(state).on_charges()

    def dipole(self, state: int = 0) -> np.ndarray:
        """The excited state's relaxed dipole, with the nuclei and about the origin."""
        return self._density(state).dipole.copy()

    def charge_changes(self, state: int = 0) -> np.ndarray:
        """Each atom's Loewdin charge in the relaxed excited state, less that in the ground state."""
        return self._density(state).charge_changes.copy()

    def difference_density(self, state: int = 0) -> sparse.csr_array:
        """The relaxed density matrix of both spins less the ground state's, over PySCF's functions."""
        return self._properties(state).basis.to_pyscf(self._density(state).difference)

    def _density(self, state: int) -> "RelaxedDensity":
        if (state := self._converged(state)) not in self._relaxations.densities:
            with self._working_on(state):
                self._relax(state)
        return self._relaxations.densities[state]

    def _gradient(self, state: int) -> Gradient:
        known = self._relaxations
        if (state := self._converged(state)) not in known.gradients:
            for term in self._properties(state).ground.terms:
                term.check_gradient()
            with self._working_on(state):
                if state not in known.latest:
                    self._relax(state)
                known.gradients[state] = known.latest.pop(state).gradient()
        return known.gradients[state]

    def _relax(self, state: int) -> None:
        from spamm_tdscf.response.relaxation.state import RelaxedState

        known, (roots, properties) = self._relaxations, self._finished()
        known.latest.clear()
        known.latest[state] = RelaxedState(properties, roots, state)
        known.densities[state] = known.latest[state].density()

    def _converged(self, state: int) -> int:
        self._properties(state)
        if not self.converged[state]:
            raise InputError(
                f"the root at {self.e[state]:.5f} hartree has not converged, so its gradient and its relaxed "
                "density would be wrong"
            )
        return int(state) % len(self.e)

    @contextmanager
    def _working_on(self, state: int) -> Iterator[None]:
        team = self._properties(state).ground.fock.team
        with self._threads(), heap.recycling(), ranks.sharing(team), ledger.phase("gradient"):
            team.require_same("the state", state)
            yield
