"""What a finished calculation says of its states."""

from collections.abc import Collection, Sequence
from numbers import Integral
from typing import NamedTuple, Self

import numpy as np
from pyscf.data.nist import HARTREE2EV
from scipy import sparse

from spamm_tdscf.errors import InputError
from spamm_tdscf.molecule.roster import roster_of
from spamm_tdscf.response.analysis.fragments import fragment_of_atoms
from spamm_tdscf.response.analysis.natural_orbitals import NaturalOrbitals
from spamm_tdscf.response.analysis.properties import Properties
from spamm_tdscf.response.calculation import ResponseCalculation
from spamm_tdscf.response.progress import Iterate

GAUGES = ("velocity", "length")


class Result(NamedTuple):
    roots: Iterate
    properties: Properties


class Results(ResponseCalculation):
    """In atomic units, with atoms and functions in PySCF's order. States count from 0."""

    e: np.ndarray
    converged: np.ndarray
    _result: Result | None

    @property
    def e_tot(self) -> np.ndarray:
        """The total energy of each excited state."""
        return self.mf.e_tot + self.e

    def analyze(self) -> Self:
        """Print each state's energy and strength, and the atoms that hold most of its hole and electron."""
        for state, strength in enumerate(self.oscillator_strength()):
            hole, electron = (self._leading_atoms(shares) for shares in self.populations(state))
            flag = "" if self.converged[state] else ", NOT CONVERGED"
            print(f"state {state}: {self.e[state] * HARTREE2EV:.4f} eV, f = {strength:.4f}{flag}")
            print(f"    hole on {hole}\n    electron on {electron}")
        return self

    def oscillator_strength(self) -> np.ndarray:
        """In the length gauge; exactly zero for triplets."""
        return 2 / 3 * self.e * np.square(self.transition_dipole()).sum(1) + 0.0

    def transition_dipole(self) -> np.ndarray:
        """(state, 3) in atomic units. The sign of each state is arbitrary."""
        with self._threads():
            return self._finished().properties.transition_dipoles.copy()

    def transition_density(self, state: int = 0) -> sparse.csr_array:
        """sqrt(2) (X + Y^T) over PySCF's functions, with X^2 - Y^2 = 1; the hole's index comes first.

        For a singlet it is the sum over both spins, and its product with `mol.intor("int1e_r")` is the
        transition dipole. For a triplet it is the difference between the spins.
        """
        with self._threads():
            return self._properties(state).transition_density(state)

    def hole_density(self, state: int = 0) -> sparse.csr_array:
        """The density matrix of one hole, over PySCF's functions."""
        with self._threads():
            return self._properties(state).carrier_density(state, hole=True)

    def electron_density(self, state: int = 0) -> sparse.csr_array:
        """The density matrix of one excited electron, over PySCF's functions."""
        with self._threads():
            return self._properties(state).carrier_density(state, hole=False)

    def populations(self, state: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The hole's and the electron's share of X^2 + Y^2 on each atom, in the Loewdin basis."""
        with self._threads():
            return self._properties(state).exciton(state)[:2]

    def exciton_size(self, state: int = 0) -> float:
        """The root-mean-square distance between the hole's atom and the electron's, in bohr."""
        with self._threads():
            return float(np.sqrt(self._properties(state).exciton(state).size_squared))

    def rotatory_strength(self, gauge: str = "velocity") -> np.ndarray:
        """For each state, in atomic units of 471.44e-40 esu^2 cm^2; exactly zero for triplets.

        The length gauge depends on the origin, which is the centre of nuclear charge.
        """
        if not isinstance(gauge, str) or gauge not in GAUGES:
            raise InputError(f"gauge must be one of {', '.join(GAUGES)}, not {gauge!r}")
        with self._threads():
            properties = self._finished().properties
            gradient, angular = properties.transition_momenta
            electric = gradient / self.e[:, None] if gauge == "velocity" else properties.transition_dipoles
        return (electric * angular).sum(1) / 2 + 0.0

    def nto(self, state: int = 0, count: int = 1) -> NaturalOrbitals:
        """Weights, holes and electrons of the `count` strongest natural transition orbital pairs of X.

        Orbitals are columns. There are only as many pairs as holes or virtual orbitals, whichever are fewer,
        and the weights of all add up to 1.
        """
        if not isinstance(count, Integral) or count < 1:
            raise InputError(f"count must be a whole number of at least 1, not {count!r}")
        with self._threads():
            return self._properties(state).natural_orbitals(state, int(count))

    def charge_transfer(self, state: int, fragments: Sequence[Collection[int]]) -> np.ndarray:
        """The share of X^2 + Y^2 with the hole on fragment i and the electron on j, in the Loewdin basis.

        Each fragment is a list of atoms. If they hold every atom, the shares add up to 1.
        """
        properties = self._properties(state)
        owners = fragment_of_atoms(properties.basis.mol, fragments)
        with self._threads():
            return properties.charge_transfer(state, owners)

    def _leading_atoms(self, shares: np.ndarray) -> str:
        """Counted from 1."""
        atoms = (atom for atom in np.argsort(-shares)[:6].tolist() if shares[atom] > shares.max() / 4)
        return ", ".join(f"{roster_of(self.mf.mol).label(atom)} ({shares[atom]:.0%})" for atom in atoms)

    def _finished(self) -> Result:
        if self._result is None:
            raise InputError("the excitations have not been computed; call run() first")
        return self._result

    def _properties(self, state: int) -> Properties:
        properties, count = self._finished().properties, len(self.e)
        if not isinstance(state, Integral) or not -count <= state < count:
            raise InputError(f"state must be a whole number from 0 to {count - 1}, not {state!r}")
        return properties
