"""The averages over a trajectory's frames, as a table and as JSON."""

import json
import math
from collections.abc import Iterable, Iterator
from typing import Any

from spamm_tdscf.calculation import Calculation
from spamm_tdscf.output import report
from spamm_tdscf.output.broadening import Sticks, View, bands, broadened
from spamm_tdscf.version import __version__

MOST_FAILURES_SHOWN = 10


def title(calculation: Calculation, source: str, sticks: Sticks) -> str:
    count, subject = len(sticks.energy_ev), ", ".join(filter(None, (source, calculation.edge_name)))
    return f"{subject}: {report.level(calculation)}, mean of {count:,} frame{'s' * (count > 1)}"


def setting(calculation: Calculation, frames: Iterable[dict[str, Any]]) -> str:
    """As `report.setting` gives it for one frame."""
    fewest, most, has_charges, solvent = math.inf, 0, False, None
    for frame in frames:
        fewest, most = min(fewest, frame["n_atoms"]), max(most, frame["n_atoms"])
        has_charges, solvent = has_charges or bool(frame["point_charges"]), frame["solvent"]
    parts = ["point charges"] * has_charges
    if solvent:
        parts.append(f"{solvent['name'] or 'a solvent'} (C-PCM, eps {solvent['eps']:g})")
    atoms = f"{fewest}" + f" to {most}" * (most > fewest)
    return report.setting(calculation, atoms, " and ".join(parts) or "vacuum")


def table(heading: str, sticks: Sticks, view: View, failures: list[dict[str, Any]]) -> str:
    lines = [heading, f"each frame has all its states up to {sticks.complete_ev:.3f} eV"]
    curve = broadened(sticks, view)
    heights, top = curve.molar_absorptivity, curve.molar_absorptivity.argmax()
    if heights[top] >= 0.5:
        error = "" if curve.standard_error is None else f" +- {curve.standard_error[top]:.0f}"
        lines.append(
            f"with lines {view.width_ev:g} eV wide, the mean spectrum is highest at "
            f"{curve.energy_ev[top]:.2f} eV "
            f"({curve.wavelength_nm[top]:.0f} nm): {heights[top]:.0f}{error} L/(mol cm)"
        )
    names = {"energy_ev": "eV", "wavelength_nm": "nm", "oscillator_strength": "strength"}
    columns = [key for key in bands(sticks)[0] if key.startswith(tuple(names))]
    heads = [names.get(key) or ("spread" if key.endswith("spread") else "error") for key in columns]
    lines += ["", "state" + "".join(f"{head:>10}" for head in heads)]
    for n, band in enumerate(bands(sticks), start=1):
        cells = ("-" if band[key] is None else f"{band[key]:.{1 if 'nm' in key else 4}f}" for key in columns)
        lines.append(f"{n:5d}" + "".join(f"{cell:>10}" for cell in cells))
    if failures:
        lines += [
            "",
            f"LEFT OUT: {len(failures):,} of {len(failures) + len(sticks.energy_ev):,} frames failed",
        ]
        lines += [f"frame {x['frame']}: {x['error']}" for x in failures[:MOST_FAILURES_SHOWN]]
    return "\n".join(lines)


def correlation(sticks: Sticks) -> float:
    """How many successive frames count as one, by the brightest state's energies. 1 unless that is sure.

    That is the statistical inefficiency of an exponential decay with their correlation from one to the next.
    """
    offsets = sticks.energy_ev[:, sticks.strengths.mean(0).argmax()]
    offsets = offsets - offsets.mean()
    likeness = offsets[1:] @ offsets[:-1] / (offsets @ offsets) if offsets.any() else 0.0
    return float((1 + likeness) / (1 - likeness)) if likeness > 2 / math.sqrt(len(offsets)) else 1.0


def as_json(
    sticks: Sticks, view: View, facts: dict[str, Any], frames: Iterable[dict[str, Any]]
) -> Iterator[str]:
    """In pieces, so that only one frame is in memory."""
    keys = {
        "format": report.FORMAT,
        "version": __version__,
        "n_frames": len(sticks.energy_ev),
        "width_ev": view.width_ev,
        "complete_below_ev": sticks.complete_ev,
        "bands": bands(sticks),
        "spectrum": None if view.triplet else broadened(sticks, view).columns(),
        **facts,
    }
    yield json.dumps(keys, indent=1).removesuffix("\n}") + ',\n "frames": ['
    for n, frame in enumerate(frames, start=1):
        yield json.dumps(frame) + "," * (n < len(sticks.energy_ev))
    yield " ]\n}"
