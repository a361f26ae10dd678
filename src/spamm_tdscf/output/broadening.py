"""From the states of one geometry, or of many frames, to curves."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from pyscf.data.nist import HARTREE2EV, LIGHT_SPEED

from spamm_tdscf.errors import InputWarning
from spamm_tdscf.output.absorption import ABSORPTIVITY
from spamm_tdscf.output.report import EV_TIMES_NM

AREA = math.pi / 2 * ABSORPTIVITY * HARTREE2EV  # of a band of unit strength, in eV L / (mol cm)
# The same for a unit rotatory strength at 1 eV: dichroism over absorption is 4 R / (c D), and f = 2 E D / 3.
DICHROISM = AREA * 8 / 3 / HARTREE2EV / LIGHT_SPEED
POINTS_PER_WIDTH, FEWEST_POINTS, MOST_POINTS = 40, 401, 20_001
MARGIN = 2.5  # widths, on each side of the states


class Sticks(NamedTuple):
    """Each array is (frame, state)."""

    energy_ev: np.ndarray
    strengths: np.ndarray
    rotatory: np.ndarray  # in atomic units
    complete_ev: float  # above this, some frame has states that were not computed

    @classmethod
    def of(cls, frames: Any) -> "Sticks":
        """From each frame's states, as the JSON has them, and its `complete_below`. They are read once."""
        rows, complete = [], math.inf
        for states, below in frames:
            keys = "energy_ev", "oscillator_strength", "rotatory_strength"
            rows.append(np.array([[state[key] for state in states] for key in keys]))
            tested = below * HARTREE2EV if below is not None and math.isfinite(below) else math.inf
            complete = min(complete, rows[-1][0].max(), tested)
        energies, strengths, rotatory = np.swapaxes(rows, 0, 1)
        return cls(energies, strengths, rotatory, float(complete))


class View(NamedTuple):
    """How states are shown."""

    width_ev: float = 0.3  # of each Gaussian, at half its height
    range_ev: tuple[float, float] | None = None
    in_nm: bool = False
    triplet: bool = False


class Spectrum(NamedTuple):
    """Means over the frames, in L / (mol cm), with standard errors if there are several."""

    energy_ev: np.ndarray
    wavelength_nm: np.ndarray
    molar_absorptivity: np.ndarray
    standard_error: np.ndarray | None
    dichroism: np.ndarray  # the absorptivity for left circular light, less that for right
    dichroism_standard_error: np.ndarray | None
    complete: np.ndarray  # all the states up to this energy were computed

    def columns(self) -> dict[str, list]:
        return {name: values.tolist() for name, values in self._asdict().items() if values is not None}


def broadened(sticks: Sticks, view: View) -> Spectrum:
    width, lowest = view.width_ev, max(sticks.energy_ev.min(), 0.1)
    ends = max(lowest - MARGIN * width, lowest / 2), max(sticks.energy_ev.max(), lowest) + MARGIN * width
    low, high = view.range_ev or ends
    if high < ends[0] or low > ends[1]:
        unit = "nm" if view.in_nm else "eV unless --axis is nm"
        warnings.warn(f"no state lies near --range, which is in {unit}", InputWarning, stacklevel=2)
    grid = np.linspace(
        low, high, int(np.clip(POINTS_PER_WIDTH * (high - low) / width, FEWEST_POINTS, MOST_POINTS))
    )
    mean, squares = np.zeros((2, 2, len(grid)))
    for count, (energies, strengths, rotatory) in enumerate(zip(*sticks[:3]), start=1):
        lines = 0.5 ** (2 * (grid - energies[:, None]) / width) ** 2 * peak_of_gaussian(width)
        curves = np.array([AREA * strengths @ lines, DICHROISM * (energies * rotatory) @ lines])
        step = curves - mean  # Welford's
        mean += step / count
        squares += step * (curves - mean)
    errors = np.sqrt(squares / (count * (count - 1))) if count > 1 else [None] * 2
    return Spectrum(
        grid, EV_TIMES_NM / grid, mean[0], errors[0], mean[1], errors[1], grid <= sticks.complete_ev
    )


def peak_of_gaussian(width: float) -> float:
    """Of unit area, and this width at half its height."""
    return 2 * math.sqrt(math.log(2) / math.pi) / width


def bands(sticks: Sticks) -> list[dict[str, Any]]:
    """For the lowest state of each frame, the second lowest and so on. A spread is a standard deviation."""
    count = len(sticks.energy_ev)

    def statistics(name: str, values: np.ndarray) -> dict[str, float | None]:
        spread = float(values.std(ddof=1)) if count > 1 else None
        error = spread and spread / math.sqrt(count)
        return {name: float(values.mean()) + 0.0, f"{name}_spread": spread, f"{name}_standard_error": error}

    return [
        statistics("energy_ev", energies)
        | {"wavelength_nm": float(EV_TIMES_NM / energies.mean()) if energies.mean() > 0 else None}
        | statistics("oscillator_strength", strengths)
        | statistics("rotatory_strength", rotatory)
        for energies, strengths, rotatory in zip(*(values.T for values in sticks[:3]))
    ]


def as_csv(sticks: Sticks, view: View) -> str:
    """The curves; or the levels of triplets, which do not absorb."""
    if view.triplet:
        levels = bands(sticks)
        names = [name for name, value in levels[0].items() if "strength" not in name]
        names = [name for name in names if len(sticks.energy_ev) > 1 or name in Spectrum._fields]
        columns = {"state": list(range(1, len(levels) + 1))} | {n: [x[n] for x in levels] for n in names}
    else:
        columns = broadened(sticks, view).columns()
    rows = (",".join("" if v is None else f"{v:.8g}" for v in row) for row in zip(*columns.values()))
    return "\n".join([",".join(columns), *rows])
