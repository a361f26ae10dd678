"""The restricted Kohn-Sham ground state."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike
from pyscf import gto

from spamm_tdscf.accuracy import Accuracy, grid_level_for
from spamm_tdscf.errors import InputWarning
from spamm_tdscf.scf.hamiltonian import Hamiltonian
from spamm_tdscf.scf.methods import RHF
from spamm_tdscf.scf.steps import Step

if TYPE_CHECKING:
    from spamm_tdscf.fock.xc import Functional


class RKS(RHF):
    """The closed-shell Kohn-Sham ground state for the functional named `xc`.

    The grid follows `accuracy` unless `grid_level`, PySCF's level from 0 to 9, is given.
    `omega`, in 1/bohr, takes the place of a range-separated functional's own range parameter.
    """

    def __init__(
        self,
        mol: gto.Mole,
        xc: str,
        accuracy: Accuracy | str = "normal",
        *,
        grid_level: int | None = None,
        omega: float | None = None,
        point_charges: tuple[ArrayLike, ArrayLike] | None = None,
        solvent: str | tuple[float, float] | None = None,
        guess: "RHF | None" = None,
        max_cycle: int = 100,
        callback: Callable[[Step], object] | None = None,
        comm: Any = None,
        threads: int | None = None,
    ) -> None:
        super().__init__(
            mol,
            accuracy,
            point_charges=point_charges,
            solvent=solvent,
            guess=guess,
            max_cycle=max_cycle,
            callback=callback,
            comm=comm,
            threads=threads,
        )
        self.xc, self.grid_level, self.omega = xc, grid_level, omega
        self._declare_attributes()
        self._functional()
        self._thresholds(1.0)

    def _functional(self) -> "Functional | None":
        if self.omega is None:
            return super()._functional()
        from spamm_tdscf.fock.xc import Functional

        return Functional(self.xc, self.omega)

    def _label(self) -> str:
        tuned = (functional := self._functional()) and functional.tuned_omega
        return f"{self.xc} omega={tuned}" if tuned else str(self.xc)

    def _is_harmless(self, name: str, value: Any) -> bool:
        return name == "omega" or super()._is_harmless(name, value)

    def _set_up(self) -> Hamiltonian:
        functional = self._functional()
        if functional and functional.meta and self.grid_level is None and isinstance(self.accuracy, Accuracy):
            given, needed = self.accuracy.grid_level, grid_level_for(self.accuracy.epsilon, meta_gga=True)
            if given < needed:
                message = f"{self.xc} needs grid_level={needed}, but the accuracy has {given}"
                warnings.warn(message, InputWarning, stacklevel=3)
        return super()._set_up()

    def _thresholds(self, smallest_overlap: float) -> Accuracy:
        accuracy = super()._thresholds(smallest_overlap)
        return accuracy if self.grid_level is None else replace(accuracy, grid_level=self.grid_level)
