"""The results of a run as a table and as JSON."""

import json
import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from pyscf import gto
from pyscf.data import nist
from pyscf.data.nist import BOHR, HARTREE2EV

from spamm_tdscf.calculation import Calculation
from spamm_tdscf.molecule.chirality import is_chiral
from spamm_tdscf.molecule.formula import formula
from spamm_tdscf.molecule.mixed_basis import atoms_in_set, ecp_electrons, parts_of
from spamm_tdscf.molecule.roster import roster_of
from spamm_tdscf.output import edge, frontier
from spamm_tdscf.output.fragments import Fragment, transfer_table
from spamm_tdscf.output.relaxed import Relaxed, relaxed_table
from spamm_tdscf.version import __version__

if TYPE_CHECKING:
    from spamm_tdscf.response import TDHF
    from spamm_tdscf.response.excitons.calculation import Excitons
    from spamm_tdscf.response.polarizability import Polarizability
    from spamm_tdscf.scf import RHF

FORMAT = 1
EV_TIMES_NM = 1e9 * nist.PLANCK * nist.LIGHT_SPEED_SI / nist.E_CHARGE
ROTATORY_CGS = 1e25 * nist.AU2DEBYE * 2 * nist.BOHR_MAGNETON  # 1e-40 esu^2 cm^2 in an atomic unit
NTO_WEIGHTS, NTO_WEIGHTS_IN_TABLE = 5, 2
MOST_CUTS_SHOWN = 12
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
    rotatory_strength: float
    rotatory_strength_length: float
    nto_weights: list[float]
    charge_transfer: np.ndarray | None = None
    share: float = 1.0
    absorbers: edge.Absorbers | None = None
    relaxed: Relaxed | None = None


class Costs(NamedTuple):
    timings: dict[str, float]
    peak_memory_mb: float
    estimated_memory_mb: float
    threads: int
    ranks: int = 1


def states_of(td: "TDHF", fragments: Sequence[Fragment] = (), relaxed: bool = False) -> list[State]:
    strengths, dipoles = td.oscillator_strength(), td.transition_dipole()
    velocity, length = td.rotatory_strength("velocity"), td.rotatory_strength("length")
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
            float(velocity[n]),
            float(length[n]),
            td.nto(n, NTO_WEIGHTS).weights.tolist(),
            td.charge_transfer(n, [fragment.atoms for fragment in fragments]) if fragments else None,
            float(td.shares[n]),
            absorbers=edge.absorbers_of(td, n),
            relaxed=Relaxed.of(td, n) if relaxed else None,
        )
        for n, energy in enumerate(td.e)
    ]


def has_dichroism(mol: gto.Mole, states: list[State]) -> bool:
    """Triplets have none, and what an achiral molecule's states show is noise."""
    return any(state.rotatory_strength for state in states) and is_chiral(mol)


def title(calculation: Calculation, elements: list[str]) -> str:
    return f"{formula(elements)}{f', {calculation.edge_name}' * bool(calculation.edge)}: {level(calculation)}"


def setting(calculation: Calculation, atoms: object, environment: object) -> str:
    """A second line for a title, with the regions and what surrounds them."""
    quantum = (
        f"quantum region {calculation.quantum} ({atoms} atoms)" if calculation.quantum else f"{atoms} atoms"
    )
    return f"{quantum} in {environment}" + f"; states on {calculation.atoms}" * bool(calculation.atoms)


def cut_lines(mol: gto.Mole) -> list[str]:
    """What `--quantum` has made of its selection."""
    if not (region := vars(mol).get("_region")):
        return []
    cuts = [f"{host} | {replaced}" for host, replaced in region["cuts"]]
    grown = f", {region['added']} of them added to reach a C-C single bond" * bool(region["added"])
    lines = [
        f"quantum region {region['selection']}: {mol.natm - len(cuts)} atoms{grown}, charge {mol.charge}"
    ]
    more = f", and {len(cuts) - MOST_CUTS_SHOWN} more" * (len(cuts) > MOST_CUTS_SHOWN)
    return lines + [f"cut, and capped with hydrogen: {', '.join(cuts[:MOST_CUTS_SHOWN])}{more}"] * bool(cuts)


def level(calculation: Calculation) -> str:
    functional = (
        "" if calculation.method == "TDHF" else f" {calculation.functional.upper()}{calculation.tuning}"
    )
    return f"{calculation.method}{functional}/{calculation.bases} {calculation.spin}s"


def table(
    calculation: Calculation, mf: "RHF", td: "TDHF", states: list[State], fragments: Sequence[Fragment]
) -> str:
    mol, chiral, has_region = mf.mol, has_dichroism(mf.mol, states), td.atoms is not None and not td.edge
    rotatory = f" {'R/1e-40 cgs':>12}" if chiral else ""
    lines = [
        title(calculation, mol.elements),
        *heading(mf, td),
        _completeness(td),
        "",
        f"{'state':>5} {'hartree':>11} {'eV':>9} {'nm':>8} {'strength':>9} {'size/angstrom':>14}"
        f"{rotatory}{'  share' * has_region} {'error/eV':>9}  NTO weights",
    ]
    for n, state in enumerate(states, start=1):
        wavelength = "-" if state.wavelength_nm is None else f"{state.wavelength_nm:.1f}"
        rotatory = f" {state.rotatory_strength * ROTATORY_CGS:12.2f}" if chiral else ""
        share = f" {state.share:6.3f}" if has_region else ""
        weights = " ".join(f"{weight:.3f}" for weight in state.nto_weights[:NTO_WEIGHTS_IN_TABLE])
        lines.append(
            f"{n:5d} {state.energy:11.6f} {state.energy_ev:9.4f} {wavelength:>8} "
            f"{state.oscillator_strength:9.4f} {state.exciton_size * BOHR:14.2f}{rotatory}{share} "
            f"{state.error_estimate * HARTREE2EV:9.0e}  {weights}{remarks(state)}"
        )
    lines += relaxed_table(mf, [state.relaxed for state in states])
    if shares := [state.charge_transfer for state in states if state.charge_transfer is not None]:
        lines += ["", *transfer_table(fragments, shares)]
    return "\n".join(lines)


def remarks(state: State) -> str:
    flag = "" if state.converged else f"  NOT CONVERGED, residual {state.residual:.1e}"
    return flag if state.absorbers is None else f"  from {edge.named(state.absorbers)}{flag}"


def _completeness(td: "TDHF") -> str:
    if math.isinf(td.complete_below):
        return "a lower state may have been missed"
    whose = " of the edge" if td.edge else "" if td.atoms is None else " of the region"
    return f"no other state{whose} lies below {td.complete_below * HARTREE2EV:.4f} eV"


def heading(mf: "RHF", td: "TDHF | Polarizability | Excitons") -> list[str]:
    mol = mf.mol
    dependent = f" ({mf.n_dependent} nearly dependent combinations left out)" if mf.n_dependent else ""
    return [
        f"{mol.natm} atoms, charge {mol.charge}, {mol.nao} basis functions{dependent}",
        *cut_lines(mol),
        *([f"in {mf.environment}"] if any(mf.environment) else []),
        f"ground state {mf.e_tot:.6f} hartree",
        frontier.line(mf),
        *_region_lines(td),
    ]


def _region_lines(td: "TDHF | Polarizability | Excitons") -> list[str]:
    limits = [] if td.atoms is None else [f"on {len(td.atoms)} atoms"]
    limits += ["outside the core"] * td.frozen_core + ["in 1s orbitals"] * bool(getattr(td, "edge", None))
    count = f"{td.n_holes} of {td.mf.mol.nelectron // 2} occupied orbitals"
    return [f"holes {', '.join(limits)}: {count}"] if limits else []


def as_json(
    calculation: Calculation,
    mf: "RHF",
    td: "TDHF",
    states: list[State],
    costs: Costs,
    warnings: list[str],
    fragments: Sequence[Fragment],
    more: dict[str, Any] | None = None,
) -> str:
    roster = roster_of(mf.mol)
    results = {
        "fragments": [{"name": name, "atoms": roster.listed(atoms)} for name, atoms in fragments],
        "complete_below": _finite(td.complete_below),
        "states": list(map(state_as_json, states)),
    }
    return document(calculation, mf, td, results | (more or {}), costs, warnings)


def document(
    calculation: Calculation,
    mf: "RHF",
    td: "TDHF | Polarizability | Excitons",
    results: dict[str, Any],
    costs: Costs,
    warnings: list[str],
) -> str:
    """A command's own `results`, among the keys that all commands share."""
    timings, roster = dict.fromkeys(TIMINGS, 0.0) | costs.timings, roster_of(mf.mol)
    region = vars(mf.mol).get("_region")
    keys = {
        "format": FORMAT,
        "version": __version__,
        "formula": formula(mf.mol.elements),
        "n_atoms": mf.mol.natm,
        "n_ao": int(mf.mol.nao),
        "n_dependent": mf.n_dependent,
        "charge": mf.mol.charge,
        "basis": calculation.basis,
        "basis_on": [
            {"basis": parts_of(option)[1], "atoms": roster.listed(atoms_in_set(mf.mol, n))}
            for n, option in enumerate(calculation.basis_on, start=1)
        ],
        "ecp_electrons": ecp_electrons(mf.mol),
        "quantum": region and region | {"atoms": roster.listed(range(mf.mol.natm))},
        **mf.environment.record(),
        "xc": calculation.functional,
        "omega": mf.state.exchange.omega or None,
        "method": calculation.method,
        "spin": calculation.spin,
        "accuracy": asdict(td.thresholds or mf.state.accuracy),
        "e_tot": mf.e_tot,
        **frontier.as_json(mf),
        "atoms": None if td.atoms is None else roster.listed(td.atoms),
        "frozen_core": td.frozen_core,
        "edge": calculation.edge and calculation.edge.strip().capitalize(),
        "n_holes": td.n_holes,
        "n_builds": int(td.n_builds),
        "n_iterations": int(td.n_iterations),
        **results,
        "warnings": warnings,
        **costs._replace(timings={name: round(value, 4) for name, value in timings.items()})._asdict(),
    }
    return json.dumps(keys, indent=1)


def state_as_json(state: State) -> dict[str, Any]:
    values = {key: _finite(value) for key, value in state._asdict().items()}
    if state.absorbers is None:
        del values["absorbers"]
    if (shares := values.pop("charge_transfer")) is not None:
        values["charge_transfer"] = shares.round(8).tolist()
    if relaxed := values.pop("relaxed"):
        values |= relaxed._asdict()
    return values


def _finite(value: Any) -> Any:
    """JSON has no infinity, which is the error estimate of a root that has hardly moved yet."""
    return None if isinstance(value, float) and not math.isfinite(value) else value
