"""One picture: the broadened spectra, and where the hole and the electron sit in the molecule."""

import math
import textwrap
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection, LineCollection
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure, SubFigure
from pyscf import gto
from scipy.ndimage import gaussian_filter1d
from scipy.spatial import KDTree

from spamm_tdscf.basis.order import principal_axes
from spamm_tdscf.molecule.labels import LONGEST_BOND, RADII
from spamm_tdscf.output.absorption import Band, Curves
from spamm_tdscf.output.broadening import Sticks, View, broadened
from spamm_tdscf.output.curves import draw_damped, draw_states
from spamm_tdscf.output.report import State, has_dichroism
from spamm_tdscf.output.spin_orbit import Crossings
from spamm_tdscf.output.spin_orbit_plot import HEIGHT, draw_crossings
from spamm_tdscf.runtime.files import atomic_file

Populations = Callable[[int], tuple[np.ndarray, np.ndarray]]

MOST_STATES = 4  # that get a row of their own
LONGEST_DRAWN = 40.0  # angstrom; longer and slender molecules get a profile along their axis
MOST_FRAGMENTS, MOST_NUMBERED, LONGEST_NAME = 10, 5, 18  # that a map can show legibly
LETTERS_PER_INCH = 11  # of a title
SIGNIFICANT = 4  # standard errors
DEFAULT_VIEW = View()
COLOURS = {"hole": "#0072b2", "electron": "#d55e00"}


def write_plot(
    path: Path,
    mol: gto.Mole,
    title: str,
    states: list[State],
    populations: Populations,
    fragments: Sequence[str] = (),
    view: View = DEFAULT_VIEW,
    complete_below: float = math.inf,
    crossings: Crossings | None = None,
) -> None:
    shown, (positions, slender, height) = _shown(states), _view(mol)
    chiral = has_dichroism(mol, states)
    heights = [5.8 if chiral else 4.0] + [max(height, 3.4) if fragments else height] * len(shown)
    heights = [HEIGHT] * bool(crossings) + heights
    figure = Figure(figsize=(12 if fragments else 9, sum(heights)), dpi=150, layout="constrained")
    cells = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    top, *rows = (figure.add_subfigure(cells[n]) for n in range(len(heights)))
    entitle(top, title, figure)
    if crossings:
        draw_crossings(top, crossings)
        top = rows.pop(0)
    draw_states(top, Sticks.of([([state._asdict() for state in states], complete_below)]), view, chiral)
    for row, index in zip(rows, shown):
        state = states[index]
        flag = "" if state.converged else " (not converged)"
        strength = "" if view.triplet else f", f = {state.oscillator_strength:.3f}"
        row.suptitle(f"state {index + 1}: {state.energy_ev:.3f} eV{strength}{flag}", size=10)
        shares = dict(zip(COLOURS, populations(index)))
        if state.charge_transfer is not None:
            halves = row.add_gridspec(1, 2, width_ratios=[2, 1])
            row, beside = row.add_subfigure(halves[0]), row.add_subfigure(halves[1])
            _draw_transfer(beside.subplots(), state.charge_transfer, fragments)
        if slender:
            _draw_profile(row.subplots(), positions[:, 0], shares)
        else:
            _draw_on_atoms(row, mol, positions, shares)
    save(figure, path)


def write_spectrum_plot(
    path: Path, mol: gto.Mole, title: str, curves: Curves, peaks: list[Band], in_nm: bool = False
) -> None:
    positions, slender, height = _view(mol)
    heights = [4.0] + [height] * len(peaks)
    figure = Figure(figsize=(9, sum(heights)), dpi=150, layout="constrained")
    cells = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    top, *rows = (figure.add_subfigure(cells[n]) for n in range(len(heights)))
    entitle(top, title, figure)
    draw_damped(top.subplots(), curves, peaks, in_nm)
    for number, (row, peak) in enumerate(zip(rows, peaks), start=1):
        row.suptitle(f"peak {number}: {peak.energy_ev:.2f} eV, {peak.wavelength_nm:.0f} nm", size=10)
        shares = dict(zip(COLOURS, (peak.hole, peak.electron)))
        if slender:
            _draw_profile(row.subplots(), positions[:, 0], shares)
        else:
            _draw_on_atoms(row, mol, positions, shares)
    save(figure, path)


def write_ensemble_plot(path: Path, title: str, sticks: Sticks, view: View) -> None:
    """Nearly any frame is chiral, so dichroism is shown only if its mean stands out from the noise."""
    curve = broadened(sticks, view)
    peak, errors = abs(curve.dichroism).argmax(), curve.dichroism_standard_error
    chiral = errors is not None and abs(curve.dichroism[peak]) > max(SIGNIFICANT * errors[peak], 0.01)
    figure = Figure(figsize=(8, 6.2 if chiral else 4.4), dpi=150, layout="constrained")
    entitle(figure, title, figure)
    draw_states(figure, sticks, view, bool(chiral))
    save(figure, path)


def entitle(part: Figure | SubFigure, title: str, figure: Figure) -> None:
    letters = int(LETTERS_PER_INCH * figure.get_figwidth())
    lines = (textwrap.fill(line, letters, max_lines=2, placeholder=" …") for line in title.splitlines())
    part.suptitle("\n".join(lines), parse_math=False, size=11)


def save(figure: Figure, path: Path) -> None:
    with atomic_file(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower())


def _view(mol: gto.Mole) -> tuple[np.ndarray, bool, float]:
    """The positions along the principal axes, whether they get a profile, and the inches that a row needs."""
    positions = mol.atom_coords("angstrom")
    positions = (positions - positions.mean(0)) @ principal_axes(positions).T
    length, width, _ = np.ptp(positions, axis=0) + 3
    slender = length > LONGEST_DRAWN and length > 4 * width
    height = 1.9 if slender else float(np.clip(4.2 * width / length, 0.9, 2.6)) + 0.6
    return positions, slender, height


def _shown(states: list[State]) -> list[int]:
    """The lowest state and the brightest of the others."""
    others = sorted(range(1, len(states)), key=lambda i: -round(states[i].oscillator_strength, 3))
    return [0, *sorted(others[: MOST_STATES - 1])]


def _draw_transfer(axes: Axes, shares: np.ndarray, names: Sequence[str]) -> None:
    """Of many fragments, those that take most part in this state."""
    kept = np.sort(np.argsort(-(shares.sum(0) + shares.sum(1)))[:MOST_FRAGMENTS])
    shares, places = shares[np.ix_(kept, kept)], range(len(kept))
    labels = [_label(names[n], n) for n in kept.tolist()]
    # The square root shows a few per cent of transfer beside a local excitation.
    image = axes.imshow(shares, cmap="Purples", norm=PowerNorm(0.5, 0, 1), origin="lower")
    axes.set_xticks(places, labels, rotation=45, ha="right", rotation_mode="anchor", size=8, parse_math=False)
    axes.set_yticks(places, labels, size=8, parse_math=False)
    axes.set_xlabel("electron", color=COLOURS["electron"])
    axes.set_ylabel("hole", color=COLOURS["hole"])
    if len(kept) > MOST_NUMBERED:
        axes.figure.colorbar(image, ax=axes, ticks=[0, 0.03, 0.1, 0.3, 0.6, 1], format="%g", label="share")
        return
    for (hole, electron), share in np.ndenumerate(shares):
        colour = "white" if share > 0.35 else "black"
        axes.text(electron, hole, f"{share:.2f}", ha="center", va="center", size=8, color=colour)


def _label(name: str, index: int) -> str:
    """Whole, on up to three lines. A longer one gives way to its place among the fragments."""
    lines = [line.replace(", ", ",") for line in textwrap.wrap(name.replace(",", ", "), LONGEST_NAME)]
    return "\n".join(lines) if len(lines) <= 3 else f"fragment {index + 1}"


def _draw_profile(axes: Axes, along: np.ndarray, shares: dict[str, np.ndarray]) -> None:
    step, smoothing = 0.25, 3.0  # angstrom; the smoothing hides the ripple from ring to ring
    edges = np.arange(along.min() - 3 * smoothing, along.max() + 3 * smoothing, step)
    for (name, share), style in zip(shares.items(), ("-", "--")):
        density = gaussian_filter1d(np.histogram(along, edges, weights=share)[0] / step, smoothing / step)
        axes.plot(edges[1:] - step / 2, density, style, color=COLOURS[name], label=name)
    axes.set(xlabel="position along the molecule (Å)", ylabel="share per Å", ylim=(0, None))
    axes.legend(frameon=False, fontsize=9)


def _draw_on_atoms(
    row: SubFigure, mol: gto.Mole, positions: np.ndarray, shares: dict[str, np.ndarray]
) -> None:
    """A disc on each atom, with an area in proportion to its share."""
    radii = RADII[[gto.charge(element) for element in mol.elements]]
    pairs = KDTree(positions).query_pairs(2 * LONGEST_BOND * radii.max(), output_type="ndarray")
    lengths = np.linalg.norm(positions[pairs[:, 0]] - positions[pairs[:, 1]], axis=1)
    bonds = positions[pairs[lengths < LONGEST_BOND * radii[pairs].sum(axis=1)], :2]
    flat, largest = positions[:, :2], max(share.max() for share in shares.values())
    low, high = flat.min(axis=0) - 1.2, flat.max(axis=0) + 1.2
    for axes, (name, share) in zip(row.subplots(1, 2), shares.items()):
        diameters = 1.5 * np.sqrt(np.maximum(share, 0) / largest)
        discs = EllipseCollection(
            diameters, diameters, 0, units="xy", offsets=flat, offset_transform=axes.transData, alpha=0.7
        )
        discs.set_facecolor(COLOURS[name])
        axes.add_collection(LineCollection(list(bonds), colors="0.55", linewidths=0.8, zorder=0))
        axes.add_collection(discs)
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
        axes.set_title(name, color=COLOURS[name], size=10)
        axes.set_axis_off()
