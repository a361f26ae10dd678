"""What a job computes for its molecule: the settings that reports state and checkpoints compare."""

from collections.abc import Sequence
from dataclasses import dataclass

from spamm_tdscf.accuracy import Accuracy, resolve_accuracy

SOLVERS = ("preconditioned", "quirqi", "rqi")
GUESSES = ("model", "polarization", "random")


@dataclass(frozen=True, kw_only=True)
class Calculation:
    """The fields are named after the options of `spamm-tdscf run`."""

    basis: str
    basis_on: Sequence[str] = ()
    ecp: str | None = None
    xc: str = "hf"
    omega: float | None = None
    nstates: int = 1
    triplet: bool = False
    tda: bool = False
    quantum: str | None = None
    atoms: str | None = None
    frozen_core: bool = False
    edge: str | None = None
    accuracy: str | None = None
    tau_mtx: float | None = None
    tau_2e: float | None = None
    solver: str = SOLVERS[0]
    guess: str = GUESSES[0]
    seed: int = 0

    @property
    def bases(self) -> str:
        """The basis, and those on chosen atoms."""
        others = [f"{name} on {atoms}" for atoms, _, name in (x.partition("=") for x in self.basis_on)]
        return f"{self.basis} ({', '.join(others)})" if others else self.basis

    @property
    def functional(self) -> str:
        return self.xc.strip().lower()

    @property
    def edge_name(self) -> str:
        return "" if self.edge is None else f"{self.edge.strip().capitalize()} K edge"

    @property
    def tuning(self) -> str:
        """What follows the functional's name if its range parameter is given."""
        return "" if self.omega is None else f"(omega={self.omega})"

    @property
    def method(self) -> str:
        return "TDA" if self.tda else "TDHF" if self.functional == "hf" else "TDDFT"

    @property
    def spin(self) -> str:
        return "triplet" if self.triplet else "singlet"

    def thresholds(self) -> Accuracy | str:
        """Next to explicit thresholds, a preset gives only the error to which the roots are converged."""
        if self.tau_mtx is None and self.tau_2e is None:
            return self.accuracy or "normal"
        epsilon = resolve_accuracy(self.accuracy).epsilon if self.accuracy else None
        return Accuracy(self.tau_mtx, self.tau_2e, epsilon=epsilon)
