"""What an optimisation has found: absorption, emission, the Stokes shift and the radiative lifetime."""

from typing import Any, NamedTuple

import numpy as np
from pyscf.data import nist
from pyscf.data.nist import HARTREE2EV

from spamm_tdscf.output.report import EV_TIMES_NM

NANOSECONDS = 1e9 * nist.HBAR / nist.HARTREE2J  # in the atomic unit of time
DARK = 1e-5  # a smaller oscillator strength is within its error of zero


class Course(NamedTuple):
    """Energies are in eV. The first three go by step, and `state` is the last one's, from 1; 0 if none."""

    energies: np.ndarray
    excitations: np.ndarray
    largest_forces: np.ndarray
    state: int
    absorption: float
    strength: float
    converged: bool
    angstrom: np.ndarray
    gradient: np.ndarray

    @property
    def emission(self) -> float:
        return float(self.excitations[-1])

    @property
    def emits(self) -> bool:
        """A triplet may sink below the closed shell."""
        return self.emission > 0

    @property
    def lifetime(self) -> float | None:
        """The inverse of Einstein's A in vacuum, in nanoseconds."""
        if self.strength < DARK:
            return None
        return NANOSECONDS / (2 * nist.ALPHA**3 * (self.emission / HARTREE2EV) ** 2 * self.strength)

    def record(self) -> dict[str, Any]:
        """For JSON, in atomic units unless a key names another."""
        keys = {
            "n_steps": len(self.energies) - 1,
            "geometry_converged": self.converged,
            "geometry_angstrom": self.angstrom.tolist(),
            "gradient": self.gradient.tolist(),
            "state": self.state,
        }
        return keys | (
            {
                "absorption_ev": self.absorption,
                "emission_ev": self.emission if self.emits else None,
                "stokes_shift_ev": self.absorption - self.emission if self.emits else None,
                "radiative_lifetime_ns": self.lifetime,
            }
            if self.state
            else {}
        )

    def table(self) -> str:
        subject = f"state {self.state}" if self.state else "the ground state"
        outcome = "has relaxed" if self.converged else "has NOT CONVERGED"
        change, steps = self.energies[-1] - self.energies[0], len(self.energies) - 1
        lines = [f"{subject} {outcome} in {steps} steps; its energy changed by {change:+.3f} eV"]
        if self.state:
            lines.append(_line("absorption", self.absorption))
        if self.emits:
            shift, lifetime = self.absorption - self.emission, self.lifetime
            lines += [
                _line("emission", self.emission),
                f"{'Stokes shift':18} {shift:8.3f} eV {1e7 * shift / EV_TIMES_NM:8.0f} /cm",
                "radiative lifetime "
                + (f"{lifetime:8.3g} ns" if lifetime else "none, since the state is dark"),
            ]
        elif self.state:
            lines.append(f"no emission, since the state ends {-self.emission:.3f} eV below the closed shell")
        return "\n".join(lines)


def _line(name: str, energy: float) -> str:
    return f"{name:18} {energy:8.3f} eV" + (f" {EV_TIMES_NM / energy:8.1f} nm" if energy > 0 else "")
