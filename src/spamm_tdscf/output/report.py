"""The results of a run as a table and as JSON."""

import json
import math
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, NamedTuple

from pyscf.data.nist import BOHR, HARTREE2EV

from spamm_tdscf.calculation import Calculation
from spamm_tdscf.molecule.formula import formula
from spamm_tdscf.version import __version__

if TYPE_CHECKING:
    from spamm_tdscf.response import TDHF
    from spamm_tdscf.scf import RHF

FORMAT = 1
EV_TIMES_NM = 1239.841984
TIMINGS = ("total", "setup", "scf", "response", "exchange", "coulomb", "algebra")


class State(NamedTuple):
    energy: float
    energy_ev: float
    wavelength_nm: float | None
    oscillator_strength: float
    transition_dipole: list[float]
    exciton_size: float
    converged: bool
    residual: float
    error_estimate: float


class Costs(NamedTuple):
    timings: dict[str, float]
    peak_memory_mb: float
    estimated_memory_mb: float
    threads: int
    ranks: int = 1


def states_of(td: "TDHF") -> list[State]:
    strengths, dipoles = td.oscillator_strength(), td.transition_dipole()
    return [
        State(
            float(energy),
            float(energy * HARTREE2EV),
            float(EV_TIMES_NM / (energy * HARTREE2EV)) if energy > 0 else None,
            float(strengths[n]) + 0.0,
            dipoles[n].tolist(),
            float(td.exciton_size(n)),
            bool(td.converged[n]),
            float(td.residuals[n]),
            float(td.errors[n]),
        )
        for n, energy in enumerate(td.e)
    ]


def title(calculation: Calculation, elements: list[str]) -> str:
    level = "" if calculation.method == "TDHF" else f" {calculation.functional.upper()}"
    return f"{formula(elements)}: {calculation.method}{level}/{calculation.basis} {calculation.spin}s"


def table(calculation: Calculation, mf: "RHF", states: list[State]) -> str:
    mol = mf.mol
    lines = [
        title(calculation, mol.elements),
        f"{mol.natm} atoms, charge {mol.charge}, {mol.nao} basis functions",
        f"ground state {mf.e_tot:.6f} hartree",
        "",
        f"{'state':>5} {'hartree':>11} {'eV':>9} {'nm':>8} {'strength':>9} {'size/angstrom':>14}",
    ]
    for n, state in enumerate(states, start=1):
        wavelength = "-" if state.wavelength_nm is None else f"{state.wavelength_nm:.1f}"
        flag = "" if state.converged else f"  NOT CONVERGED, residual {state.residual:.1e}"
        lines.append(
            f"{n:5d} {state.energy:11.6f} {state.energy_ev:9.4f} {wavelength:>8} "
            f"{state.oscillator_strength:9.4f} {state.exciton_size * BOHR:14.2f}{flag}"
        )
    return "\n".join(lines)


def as_json(
    calculation: Calculation, mf: "RHF", td: "TDHF", states: list[State], costs: Costs, warnings: list[str]
) -> str:
    timings = dict.fromkeys(TIMINGS, 0.0) | costs.timings
    document = {
        "format": FORMAT,
        "version": __version__,
        "formula": formula(mf.mol.elements),
        "n_atoms": mf.mol.natm,
        "n_ao": int(mf.mol.nao),
        "charge": mf.mol.charge,
        "basis": calculation.basis,
        "xc": calculation.functional,
        "method": calculation.method,
        "spin": calculation.spin,
        "accuracy": asdict(td.thresholds or mf.state.accuracy),
        "e_tot": mf.e_tot,
        "n_builds": int(td.n_builds),
        "n_iterations": int(td.n_iterations),
        "states": [{key: _finite(value) for key, value in state._asdict().items()} for state in states],
        "warnings": warnings,
        **costs._replace(timings={name: round(value, 4) for name, value in timings.items()})._asdict(),
    }
    return json.dumps(document, indent=1)


def _finite(value: Any) -> Any:
    """JSON has no infinity, which is the error estimate of a root that has hardly moved yet."""
    return None if isinstance(value, float) and not math.isfinite(value) else value
