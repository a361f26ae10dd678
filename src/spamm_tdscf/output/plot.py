"""One picture: the broadened spectra, and where the hole and the electron sit in the molecule."""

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
from spamm_tdscf.output.report import EV_TIMES_NM, ROTATORY_CGS, State, has_dichroism
from spamm_tdscf.runtime.files import atomic_file

Populations = Callable[[int], tuple[np.ndarray, np.ndarray]]

LINE_WIDTH = 0.3  # eV, full width at half maximum
MOST_STATES = 4  # that get a row of their own
LONGEST_DRAWN = 40.0  # angstrom; longer and slender molecules get a profile along their axis
MOST_FRAGMENTS, MOST_NUMBERED, LONGEST_NAME = 10, 5, 14  # that a map can show legibly
COLOURS = {"hole": "#0072b2", "electron": "#d55e00"}


def write_plot(
    path: Path,
    mol: gto.Mole,
    title: str,
    states: list[State],
    populations: Populations,
    fragments: Sequence[str] = (),
) -> None:
    shown, (positions, slender, height) = _shown(states), _view(mol)
    chiral = has_dichroism(mol, states)
    heights = [5.4 if chiral else 3.4] + [max(height, 2.9) if fragments else height] * len(shown)
    figure = Figure(figsize=(12 if fragments else 9, sum(heights)), dpi=150, layout="constrained")
    cells = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    top, *rows = (figure.add_subfigure(cells[n]) for n in range(1 + len(shown)))
    top.suptitle(title, parse_math=False)
    spectra = top.subplots(1 + chiral, sharex=True, squeeze=False)[:, 0]
    _draw_absorption(spectra[0], states)
    if chiral:
        _draw_dichroism(spectra[1], states)
    spectra[-1].set_xlabel("excitation energy (eV)")
    for row, index in zip(rows, shown):
        state = states[index]
        flag = "" if state.converged else " (not converged)"
        row.suptitle(
            f"state {index + 1}: {state.energy_ev:.3f} eV, f = {state.oscillator_strength:.3f}{flag}", size=10
        )
        shares = dict(zip(COLOURS, populations(index)))
        if state.charge_transfer is not None:
            halves = row.add_gridspec(1, 2, width_ratios=[2, 1])
            row, beside = row.add_subfigure(halves[0]), row.add_subfigure(halves[1])
            _draw_transfer(beside.subplots(), state.charge_transfer, fragments)
        if slender:
            _draw_profile(row.subplots(), positions[:, 0], shares)
        else:
            _draw_on_atoms(row, mol, positions, shares)
    with atomic_file(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower())


def write_spectrum_plot(path: Path, mol: gto.Mole, title: str, curves: Curves, peaks: list[Band]) -> None:
    positions, slender, height = _view(mol)
    heights = [3.6] + [height] * len(peaks)
    figure = Figure(figsize=(9, sum(heights)), dpi=150, layout="constrained")
    cells = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    top, *rows = (figure.add_subfigure(cells[n]) for n in range(len(heights)))
    top.suptitle(title, parse_math=False)
    _draw_curve(top.subplots(), curves, peaks)
    for number, (row, peak) in enumerate(zip(rows, peaks), start=1):
        row.suptitle(f"peak {number}: {peak.energy_ev:.2f} eV, {peak.wavelength_nm:.0f} nm", size=10)
        shares = dict(zip(COLOURS, (peak.hole, peak.electron)))
        if slender:
            _draw_profile(row.subplots(), positions[:, 0], shares)
        else:
            _draw_on_atoms(row, mol, positions, shares)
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


def _draw_curve(axes: Axes, curves: Curves, peaks: list[Band]) -> None:
    energies, heights = curves.energy_ev, curves.molar_absorptivity
    axes.fill_between(energies, heights, color="0.88")
    axes.plot(energies, heights, color="black", linewidth=1.2)
    if not curves.converged.all():
        axes.plot(energies[~curves.converged], heights[~curves.converged], "rx", ms=4, label="not converged")
        axes.legend(frameon=False, fontsize=9)
    for number, peak in enumerate(peaks, start=1):
        place = peak.energy_ev, peak.molar_absorptivity
        axes.annotate(str(number), place, xytext=(0, 3), textcoords="offset points", ha="center", size=9)
    axes.set(xlim=energies[[0, -1]], ylim=(0, max(1.12 * heights.max(), 1.0)), xlabel="photon energy (eV)")
    axes.set_ylabel("molar absorptivity (L mol$^{-1}$ cm$^{-1}$)")
    # Round wavelengths, about evenly spaced in energy.
    wanted = _reciprocal(np.linspace(energies[0], energies[-1], 9)[1:-1])
    steps = 10 ** np.floor(np.log10(abs(np.gradient(wanted))))
    ticks = np.unique(np.round(wanted / steps) * steps)
    wavelengths = axes.secondary_xaxis("top")
    wavelengths.set_xticks(_reciprocal(ticks), [f"{tick:g}" for tick in ticks])
    wavelengths.set_xlabel("wavelength (nm)")


def _shown(states: list[State]) -> list[int]:
    """The lowest state and the brightest of the others."""
    others = sorted(range(1, len(states)), key=lambda i: -round(states[i].oscillator_strength, 3))
    return [0, *sorted(others[: MOST_STATES - 1])]


def _draw_lines(axes: Axes, states: list[State], strengths: list[float]) -> np.ndarray:
    """Sticks under their broadened sum, which is returned."""
    energies = np.array([state.energy_ev for state in states])
    low, high = energies.min() - 3 * LINE_WIDTH, energies.max() + 3 * LINE_WIDTH
    grid = np.linspace(low, high, int(np.clip(40 * (high - low) / LINE_WIDTH, 400, 20_000)))
    curve = np.zeros_like(grid)
    for energy, strength in zip(energies, strengths):
        curve += strength * 0.5 ** (2 * (grid - energy) / LINE_WIDTH) ** 2
    axes.fill_between(grid, curve, color="0.88")
    axes.plot(grid, curve, color="0.4", linewidth=1, label=f"Gaussians, {LINE_WIDTH} eV wide")
    axes.vlines(energies, 0, strengths, color="black")
    axes.plot(energies, strengths, "o", color="black", markersize=4, clip_on=False, label="states")
    axes.set_xlim(low, high)
    return curve


def _draw_absorption(axes: Axes, states: list[State]) -> None:
    curve = _draw_lines(axes, states, [state.oscillator_strength for state in states])
    axes.set_ylabel("oscillator strength")
    axes.set_ylim(min(1.1 * curve.min(), 0), max(1.3 * curve.max(), 0.01))
    axes.legend(frameon=False, ncols=2, loc="upper right", fontsize=9)
    if axes.get_xlim()[0] > 0:
        axes.secondary_xaxis("top", functions=(_reciprocal, _reciprocal)).set_xlabel("wavelength (nm)")


def _draw_dichroism(axes: Axes, states: list[State]) -> None:
    strengths = [state.rotatory_strength * ROTATORY_CGS for state in states]
    reach = 1.15 * max(abs(_draw_lines(axes, states, strengths)).max(), *map(abs, strengths), 1.0)
    axes.axhline(0, color="0.4", linewidth=0.6)
    axes.set(ylabel="rotatory strength\n($10^{-40}$ esu$^2$ cm$^2$)", ylim=(-reach, reach))
    axes.set_title("circular dichroism, velocity gauge", size=10)


def _draw_transfer(axes: Axes, shares: np.ndarray, names: Sequence[str]) -> None:
    """Of many fragments, those that take most part in this state."""
    kept = np.sort(np.argsort(-(shares.sum(0) + shares.sum(1)))[:MOST_FRAGMENTS])
    shares, places = shares[np.ix_(kept, kept)], range(len(kept))
    labels = [names[n] if len(names[n]) <= LONGEST_NAME else names[n][: LONGEST_NAME - 1] + "…" for n in kept]
    # The square root shows a few per cent of transfer beside a local excitation.
    image = axes.imshow(shares, cmap="Purples", norm=PowerNorm(0.5, 0, 1), origin="lower")
    axes.set_xticks(places, labels, rotation=45, ha="right", rotation_mode="anchor", size=8)
    axes.set_yticks(places, labels, size=8)
    axes.set_xlabel("electron", color=COLOURS["electron"])
    axes.set_ylabel("hole", color=COLOURS["hole"])
    if len(kept) > MOST_NUMBERED:
        axes.figure.colorbar(image, ax=axes, ticks=[0, 0.03, 0.1, 0.3, 0.6, 1], format="%g", label="share")
        return
    for (hole, electron), share in np.ndenumerate(shares):
        colour = "white" if share > 0.35 else "black"
        axes.text(electron, hole, f"{share:.2f}", ha="center", va="center", size=8, color=colour)


def _reciprocal(values: object) -> np.ndarray:
    return EV_TIMES_NM / np.maximum(np.asarray(values), 1e-9)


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
