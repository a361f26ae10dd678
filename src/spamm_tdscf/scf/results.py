"""What a finished ground state says of itself."""

from typing import Any, NamedTuple

import numpy as np

from spamm_tdscf.errors import InputError
from spamm_tdscf.runtime.threads import using_threads
from spamm_tdscf.scf.hamiltonian import Hamiltonian, congruence
from spamm_tdscf.scf.iteration.progress import Solution
from spamm_tdscf.scf.observables import Observables

RDM_MARGIN = 10  # the density that a user gets is transformed this much more finely, to add no error


class Result(NamedTuple):
    """With the functional and the settings as they were in the run."""

    hamiltonian: Hamiltonian
    solution: Solution
    xc: str
    settings: object


class Results:
    threads: int | None
    _result: Result | None
    _observables: Observables

    @property
    def homo(self) -> float:
        """The energy of the highest occupied orbital."""
        self._finished()
        return self._observables.frontier[0].energy

    @property
    def lumo(self) -> float | None:
        """The energy of the lowest empty orbital; None if the basis has none."""
        self._finished()
        return next((orbital.energy for orbital in self._observables.frontier[1:]), None)

    def dipole(self) -> np.ndarray:
        """Of the electrons and nuclei, about the origin, in atomic units."""
        self._finished()
        with using_threads(self.threads):
            return self._observables.dipole.copy()

    def make_rdm1(self, *, sparse: bool = False) -> Any:
        """The density of both spins in PySCF's basis: a dense array as there, or else a scipy.sparse one."""
        hamiltonian, solution, _, _ = self._finished()
        with using_threads(self.threads):
            ao_density = congruence(hamiltonian.root.matrix, solution.density, hamiltonian.tau / RDM_MARGIN)
        density = 2 * hamiltonian.basis.to_pyscf(ao_density)
        return density if sparse else density.toarray()

    def _finished(self) -> Result:
        if self._result is None:
            raise InputError("the ground state has not been computed; call run() first")
        return self._result
