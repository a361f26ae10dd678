"""An exciton Hamiltonian as a table, as JSON and as CSV."""

import csv
import io
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from pyscf.data.nist import AU2DEBYE, BOHR, HARTREE2EV, HARTREE2WAVENUMBER

from spamm_tdscf.calculation import Calculation
from spamm_tdscf.molecule.chirality import is_chiral
from spamm_tdscf.molecule.roster import Roster, roster_of
from spamm_tdscf.output import report
from spamm_tdscf.output.fragments import Fragment

if TYPE_CHECKING:
    from spamm_tdscf.response.excitons.calculation import Excitons

FEWEST_COUPLINGS = 10  # in the table, which otherwise has as many as there are states
SITES_IN_TABLE = 3  # for each exciton
CHARGE_DECIMALS = 6


def title(calculation: Calculation, elements: list[str]) -> str:
    return report.title(calculation, elements).removesuffix(f"{calculation.spin}s") + "excitons"


def labels(model: "Excitons") -> list[str]:
    """Of the Hamiltonian's rows: the site, and its state if it has several, both counted from 1."""
    places = (divmod(row, model.nstates) for row in range(len(model.e)))
    return [f"{site + 1}" + f":S{state + 1}" * (model.nstates > 1) for site, state in places]


def strongest_couplings(model: "Excitons", count: int) -> list[tuple[int, int]]:
    """Pairs of rows on different sites. Those that symmetry makes equal keep their order."""
    first, second = np.triu_indices(len(model.e), 1)
    first, second = (rows[first // model.nstates != second // model.nstates] for rows in (first, second))
    sizes = abs(model.hamiltonian[first, second] * HARTREE2WAVENUMBER).round()
    order = np.argsort(-sizes, kind="stable")[:count]
    return list(zip(first[order].tolist(), second[order].tolist()))


def table(calculation: Calculation, model: "Excitons", sites: Sequence[Fragment]) -> str:
    mf, inside = model.mf, sum(len(site.atoms) for site in sites)
    lines = [title(calculation, mf.mol.elements), *report.heading(mf, model)]
    lines.append(f"{inside} of the atoms are in sites, and the others polarise" * (inside < mf.mol.natm))
    parts = filter(None, lines), _site_lines(model, sites), _coupling_lines(model), _exciton_lines(model)
    return "\n\n".join(filter(None, map("\n".join, parts)))


def _site_lines(model: "Excitons", sites: Sequence[Fragment]) -> Iterator[str]:
    yield f"{'site':>7} {'eV':>9} {'cm^-1':>9} {'dipole/D':>9} {'share':>6} {'error/eV':>9}  name"
    for row, label in enumerate(labels(model)):
        energy, dipole = model.hamiltonian[row, row], np.linalg.norm(model.site_dipoles[row])
        yield (
            f"{label:>7} {energy * HARTREE2EV:9.4f} {energy * HARTREE2WAVENUMBER:9.0f} "
            f"{dipole * AU2DEBYE:9.2f} {model.site_shares[row]:6.3f} "
            f"{model.hamiltonian_errors[row, row] * HARTREE2EV:9.0e}  {sites[row // model.nstates].name}"
        )


def _coupling_lines(model: "Excitons") -> Iterator[str]:
    names = labels(model)
    if pairs := strongest_couplings(model, max(len(names), FEWEST_COUPLINGS)):
        yield f"{'coupling':>15} {'eV':>9} {'cm^-1':>9} {'angstrom':>9} {'error/eV':>9}"
    for a, b in pairs:
        coupling, distance = (
            model.hamiltonian[a, b],
            np.linalg.norm(model.site_centres[a] - model.site_centres[b]),
        )
        yield (
            f"{names[a]:>7} {names[b]:>7} {coupling * HARTREE2EV:z9.5f} "
            f"{coupling * HARTREE2WAVENUMBER:z9.1f} {distance * BOHR:9.2f} "
            f"{model.hamiltonian_errors[a, b] * HARTREE2EV:9.0e}"
        )


def _exciton_lines(model: "Excitons") -> Iterator[str]:
    chiral, names = is_chiral(model.mf.mol), labels(model)
    rotatory = f" {'R/1e-40 cgs':>12}" * chiral
    yield f"{'exciton':>7} {'eV':>9} {'nm':>9} {'strength':>9}{rotatory} {'error/eV':>9}  mostly on"
    for n, state in enumerate(_states(model), start=1):
        weights = np.square(state["coefficients"]).round(2)
        leading = [row for row in np.argsort(-weights, kind="stable")[:SITES_IN_TABLE] if weights[row]]
        rotatory = f" {state['rotatory_strength'] * report.ROTATORY_CGS:z12.2f}" * chiral
        yield (
            f"{n:7d} {state['energy_ev']:9.4f} {state['wavelength_nm'] or np.nan:9.1f} "
            f"{state['oscillator_strength']:9.4f}{rotatory} {state['error_estimate'] * HARTREE2EV:9.0e}  "
            + ", ".join(f"{names[row]} ({weights[row]:.0%})" for row in leading)
            + "  NOT CONVERGED" * (not state["converged"])
        )


def _states(model: "Excitons") -> list[dict[str, Any]]:
    """With `run`'s names."""
    electronvolts = model.e * HARTREE2EV
    columns = {
        "energy": model.e,
        "energy_ev": electronvolts,
        "wavelength_nm": np.array(
            [report.EV_TIMES_NM / e if e > 0 else None for e in electronvolts.tolist()]
        ),
        "oscillator_strength": model.oscillator_strength(),
        "transition_dipole": model.transition_dipole(),
        "rotatory_strength": model.rotatory_strength("velocity"),
        "rotatory_strength_length": model.rotatory_strength("length"),
        "converged": model.converged,
        "error_estimate": model.errors,
        "coefficients": model.coefficients,
    }
    return [dict(zip(columns, values)) for values in zip(*(column.tolist() for column in columns.values()))]


def as_json(model: "Excitons", sites: Sequence[Fragment]) -> dict[str, Any]:
    """In atomic units, with sites and their states counted from 1, and atoms as in the file."""
    roster = roster_of(model.mf.mol)
    return {
        "sites": [{"name": name, "atoms": roster.listed(atoms)} for name, atoms in sites],
        "charge_atoms": _atom_names(roster),
        "hamiltonian": model.hamiltonian.tolist(),
        "hamiltonian_errors": model.hamiltonian_errors.tolist(),
        "site_states": [
            {
                "site": row // model.nstates + 1,
                "state": row % model.nstates + 1,
                "energy": float(energy),
                "energy_ev": float(energy * HARTREE2EV),
                "share": float(model.site_shares[row]),
                "centre": model.site_centres[row].tolist(),
                "transition_dipole": model.site_dipoles[row].tolist(),
                "transition_charges": _rounded(model.transition_charges[row]),
            }
            for row, energy in enumerate(model.hamiltonian.diagonal())
        ],
        "states": _states(model),
    }


def as_csv(model: "Excitons", sites: Sequence[Fragment]) -> str:
    """A row for each of the Hamiltonian's, which its elements and then its atoms' charges end."""
    text, mol = io.StringIO(), model.mf.mol
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(
        ["site", "state", "name", "energy_ev", "share"]
        + [
            f"{name}_{axis}_{unit}"
            for name, unit in (("centre", "angstrom"), ("dipole", "debye"))
            for axis in "xyz"
        ]
        + [f"h_{label.replace(':', '_')}_ev" for label in labels(model)]
        + [f"charge_{name}" for name in _atom_names(roster_of(mol))]
    )
    for row, elements in enumerate(model.hamiltonian * HARTREE2EV):
        site, state = divmod(row, model.nstates)
        vectors = *model.site_centres[row] * BOHR, *model.site_dipoles[row] * AU2DEBYE
        numbers = (
            elements[row],
            model.site_shares[row],
            *vectors,
            *elements,
            *_rounded(model.transition_charges[row]),
        )
        writer.writerow([site + 1, state + 1, _as_text(sites[site].name), *(f"{x:.9g}" for x in numbers)])
    return text.getvalue().rstrip("\n")


def _atom_names(roster: Roster) -> list[str]:
    """By element and number in the file, which unlike residues' names are sure to differ."""
    plain, first_cap = roster._replace(names=None), len(roster.numbers) - roster.caps
    names = list(map(plain.label, range(len(roster.numbers))))
    return names[:first_cap] + [
        f"cap{n}_on_{name.removesuffix('(cap)')}" for n, name in enumerate(names[first_cap:], 1)
    ]


def _as_text(name: str) -> str:
    """A spreadsheet would take 1-12 for a date, and a residue's name may begin as a formula does."""
    return name if name[:1].isalpha() else f"atoms {name}"


def _rounded(charges: np.ndarray) -> list[float]:
    return (charges.round(CHARGE_DECIMALS) + 0.0).tolist()
