"""The triplets of a run with spin-orbit couplings, as a table and as JSON."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pyscf.data.nist import HARTREE2EV, HARTREE2WAVENUMBER

from spamm_tdscf.output import report
from spamm_tdscf.output.fragments import Fragment, transfer_table

COLUMNS = 10  # of the couplings, side by side


class Crossings(NamedTuple):
    """`couplings` are in hartree, with a row for S0, S1, ... and a column for each triplet."""

    singlets: list[report.State]
    triplets: list[report.State]
    complete_below: float  # of the triplets
    couplings: np.ndarray

    @property
    def gap(self) -> float:
        return self.singlets[0].energy - self.triplets[0].energy

    @property
    def wavenumbers(self) -> np.ndarray:
        return self.couplings * HARTREE2WAVENUMBER

    def as_json(self) -> dict[str, Any]:
        return {
            "triplets": list(map(report.state_as_json, self.triplets)),
            "triplets_complete_below": self.complete_below if np.isfinite(self.complete_below) else None,
            "singlet_triplet_gap": self.gap,
            "singlet_triplet_gap_ev": self.gap * HARTREE2EV,
            "spin_orbit": self.couplings.tolist(),
            "spin_orbit_cm": self.wavenumbers.tolist(),
        }

    def table(self, fragments: Sequence[Fragment], has_region: bool) -> str:
        lines = [
            f"no other triplet{' of the region' * has_region} lies below "
            f"{self.complete_below * HARTREE2EV:.4f} eV"
            if np.isfinite(self.complete_below)
            else "a lower triplet may have been missed",
            "",
            f"{'triplet':>7} {'hartree':>11} {'eV':>9} {'nm':>8} {'size/angstrom':>14}"
            f"{'  share' * has_region} {'error/eV':>9}",
        ]
        for n, state in enumerate(self.triplets, start=1):
            wavelength = "-" if state.wavelength_nm is None else f"{state.wavelength_nm:.1f}"
            lines.append(
                f"{f'T{n}':>7} {state.energy:11.6f} {state.energy_ev:9.4f} {wavelength:>8} "
                f"{state.exciton_size * report.BOHR:14.2f}{f' {state.share:6.3f}' * has_region} "
                f"{state.error_estimate * HARTREE2EV:9.0e}{report.remarks(state)}"
            )
        if shares := [state.charge_transfer for state in self.triplets if state.charge_transfer is not None]:
            lines += ["", *transfer_table(fragments, shares)]
        lines += ["", f"singlet-triplet gap S1 - T1: {self.gap * HARTREE2EV:.4f} eV"]
        return "\n".join(["", "", *lines, "", "spin-orbit couplings in cm^-1", *self._couplings()])

    def _couplings(self) -> list[str]:
        lines = []
        for first in range(0, len(self.triplets), COLUMNS):
            block = self.wavenumbers[:, first : first + COLUMNS]
            lines.append(" " * 5 + "".join(f"{f'T{first + n + 1}':>9}" for n in range(block.shape[1])))
            lines += [f"{f'S{n}':>5}" + "".join(f"{x:9.2f}" for x in row) for n, row in enumerate(block)]
        return lines
