"""An absorption spectrum as a table, as JSON and as CSV."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from pyscf import gto
from pyscf.data.nist import AVOGADRO, BOHR, HARTREE2EV, LIGHT_SPEED

from spamm_tdscf.calculation import Calculation
from spamm_tdscf.molecule.roster import roster_of
from spamm_tdscf.output import report

if TYPE_CHECKING:
    from spamm_tdscf.response.polarizability import Polarizability
    from spamm_tdscf.scf import RHF

# L / (mol cm) for omega Im alpha = 1; the cross section is 4 pi omega Im alpha / c.
ABSORPTIVITY = 4 * math.pi / LIGHT_SPEED * (BOHR * 1e-8) ** 2 * AVOGADRO / (1000 * math.log(10))
ATOMS_IN_TABLE = 4


class Curves(NamedTuple):
    """Of the mean of the polarizability's diagonal, as is `error_estimate`."""

    energy_ev: np.ndarray
    wavelength_nm: np.ndarray
    molar_absorptivity: np.ndarray
    re_alpha: np.ndarray
    im_alpha: np.ndarray
    error_estimate: np.ndarray
    converged: np.ndarray


class Band(NamedTuple):
    energy_ev: float
    wavelength_nm: float
    molar_absorptivity: float
    hole: np.ndarray
    electron: np.ndarray


def curves_of(response: "Polarizability", energies_ev: np.ndarray, rows: slice) -> Curves:
    alpha = np.trace(response.alpha[rows], axis1=1, axis2=2) / 3
    with np.errstate(divide="ignore"):
        wavelengths = report.EV_TIMES_NM / energies_ev
    absorptivity = ABSORPTIVITY * energies_ev / HARTREE2EV * alpha.imag
    return Curves(
        energies_ev,
        wavelengths,
        absorptivity,
        alpha.real,
        alpha.imag,
        response.errors[rows],
        response.converged[rows],
    )


def peaks_of(response: "Polarizability") -> list[Band]:
    return [
        Band(
            omega * HARTREE2EV,
            report.EV_TIMES_NM / (omega * HARTREE2EV),
            ABSORPTIVITY * omega * im_alpha,
            hole,
            electron,
        )
        for omega, im_alpha, hole, electron in response.peaks
    ]


def title(calculation: Calculation, elements: list[str]) -> str:
    return report.title(calculation, elements).removesuffix(f"{calculation.spin}s") + "absorption"


def unconverged(*curves: Curves) -> str:
    energies = np.concatenate([part.energy_ev[~part.converged] for part in curves])
    return f"between {energies.min():.2f} and {energies.max():.2f} eV"


def table(
    calculation: Calculation, mf: "RHF", response: "Polarizability", curves: Curves, peaks: list[Band]
) -> str:
    lines = [
        title(calculation, mf.mol.elements),
        *report.heading(mf, response),
        f"{curves.energy_ev[0]:g} to {curves.energy_ev[-1]:g} eV, "
        f"damping {response.damping * HARTREE2EV:g} eV",
        *([] if curves.converged.all() else [f"NOT CONVERGED {unconverged(curves)}"]),
        "",
    ]
    if not peaks:
        top = curves.molar_absorptivity.argmax()
        highest = f"{curves.molar_absorptivity[top]:.0f} L/(mol cm) at {curves.energy_ev[top]:.3f} eV"
        return "\n".join([*lines, f"no peak inside the window; the absorptivity reaches {highest}"])
    lines.append(
        f"{'peak':>4} {'eV':>8} {'nm':>8} {'L/(mol cm)':>11}  atoms with most of the hole; of the electron"
    )
    for n, peak in enumerate(peaks, start=1):
        atoms = "; ".join(_leading_atoms(mf.mol, shares) for shares in (peak.hole, peak.electron))
        lines.append(
            f"{n:4d} {peak.energy_ev:8.3f} {peak.wavelength_nm:8.1f} {peak.molar_absorptivity:11.0f}  {atoms}"
        )
    return "\n".join(lines)


def as_json(curves: Curves, peaks: list[Band], damping_ev: float) -> dict[str, Any]:
    return {
        "damping_ev": damping_ev,
        "spectrum": {name: _listed(values) for name, values in curves._asdict().items()},
        "peaks": [
            peak._asdict()
            | {"hole": peak.hole.round(6).tolist(), "electron": peak.electron.round(6).tolist()}
            for peak in peaks
        ],
    }


def as_csv(curves: Curves) -> str:
    rows = (",".join("" if v is None else f"{v:.8g}" for v in row) for row in zip(*map(_listed, curves)))
    return "\n".join([",".join(Curves._fields), *rows])


def _listed(values: np.ndarray) -> Iterable[float | None]:
    """The wavelength at zero energy is infinite, which JSON cannot say."""
    return [value if math.isfinite(value) else None for value in values.tolist()]


def _leading_atoms(mol: gto.Mole, shares: np.ndarray) -> str:
    roster = roster_of(mol)
    leading = np.argsort(-shares.round(4), kind="stable")[:ATOMS_IN_TABLE]
    return ", ".join(f"{roster.label(atom)} {shares[atom]:.0%}" for atom in leading)
