"""The panels of a plot that have energy or wavelength along them: spectra, and triplets' levels."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator
from scipy.interpolate import CubicSpline

from spamm_tdscf.output.absorption import Band, Curves
from spamm_tdscf.output.broadening import AREA, DICHROISM, Sticks, View, broadened, peak_of_gaussian
from spamm_tdscf.output.report import EV_TIMES_NM, ROTATORY_CGS

ABSORPTIVITY = "molar absorptivity (L mol$^{-1}$ cm$^{-1}$)"
AXIS_NAMES = "photon energy (eV)", "wavelength (nm)"
DRAWN_POINTS = 2000
MOST_STICKS = 2000  # more would hide the curve, and swell a PDF
ERROR_COLOUR = "#56b4e9"


def draw_states(figure: Figure | SubFigure, sticks: Sticks, view: View, chiral: bool) -> None:
    if view.triplet:
        return _draw_levels(figure.subplots(), sticks, view)
    panels = figure.subplots(1 + chiral, sharex=True, squeeze=False, height_ratios=[3, 2][: 1 + chiral])[:, 0]
    curve, peak = broadened(sticks, view), peak_of_gaussian(view.width_ev)
    along, places = (_along(energies, view.in_nm) for energies in (curve.energy_ev, sticks.energy_ev))
    shown = (sticks.energy_ev >= curve.energy_ev[0]) & (sticks.energy_ev <= curve.energy_ev[-1])
    scales = AREA * peak, DICHROISM * peak * abs(sticks.energy_ev).mean()
    heights = scales[0] * sticks.strengths, scales[1] * sticks.rotatory
    parts = (
        (curve.molar_absorptivity, curve.standard_error),
        (curve.dichroism, curve.dichroism_standard_error),
    )
    for axes, tops, (mean, error) in zip(panels, heights, parts):
        known = np.append(True, curve.complete[:-1]) & curve.complete.any()  # one more, so the lines join
        if error is None:
            axes.fill_between(along, mean, where=known, color="0.9", linewidth=0)
        else:
            label = "standard error"
            axes.fill_between(
                along, mean - error, mean + error, color=ERROR_COLOUR, alpha=0.5, lw=0, label=label
            )
        axes.plot(along[known], mean[known], "k", linewidth=1.3, label=f"lines {view.width_ev:g} eV wide")
        axes.plot(along[~curve.complete], mean[~curve.complete], "k:", linewidth=1)
        _draw_sticks(axes, places[shown], tops[shown], len(sticks.energy_ev))
        if not curve.complete.all():
            ends = _along(
                np.array([max(sticks.complete_ev, curve.energy_ev[0]), curve.energy_ev[-1]]), view.in_nm
            )
            style = {"facecolor": "none", "edgecolor": "0.82", "hatch": "//", "linewidth": 0, "zorder": 0}
            axes.axvspan(*ends, **style, label="further states not computed")  # type: ignore[arg-type]
        reach = max((abs(mean) + (0 if error is None else error)).max(), abs(tops[shown]).max(initial=0))
        axes.set_ylim(
            (0, max(1.25 * reach, 100)) if axes is panels[0] else 1.15 * max(reach, 0.1) * np.array([-1, 1])
        )
    panels[0].set_ylabel(ABSORPTIVITY)
    panels[0].legend(
        ncols=4, loc="upper center", fontsize=8, framealpha=1, edgecolor="none", borderaxespad=0.3
    )
    _name_sticks(panels[0], scales[0], "oscillator strength")
    if chiral:
        _name_sticks(panels[1], scales[1] / ROTATORY_CGS, "rotatory strength\n($10^{-40}$ esu$^2$ cm$^2$)")
        panels[1].axhline(0, color="0.4", linewidth=0.6)
        panels[1].set_ylabel("circular dichroism\n$\\Delta\\varepsilon$ (L mol$^{-1}$ cm$^{-1}$)")
    _name_axes(panels[0], panels[-1], curve.energy_ev[0], curve.energy_ev[-1], view.in_nm)


def draw_damped(axes: Axes, curves: Curves, peaks: list[Band], in_nm: bool) -> None:
    """A spline through the computed points rounds the peaks, which are several points wide."""
    energies, heights, failed = curves.energy_ev, curves.molar_absorptivity, ~curves.converged
    fine = np.linspace(energies[0], energies[-1], max(DRAWN_POINTS, 4 * len(energies)))
    smooth = CubicSpline(energies, heights)(fine)
    axes.fill_between(_along(fine, in_nm), smooth, color="0.9", linewidth=0)
    axes.plot(_along(fine, in_nm), smooth, color="black", linewidth=1.3)
    if failed.any():
        axes.plot(_along(energies[failed], in_nm), heights[failed], "rx", ms=4, label="not converged")
        axes.legend(frameon=False, fontsize=9)
    for number, peak in enumerate(peaks, start=1):
        place = peak.wavelength_nm if in_nm else peak.energy_ev, peak.molar_absorptivity
        axes.annotate(str(number), place, xytext=(0, 3), textcoords="offset points", ha="center", size=9)
    axes.set(ylim=(0, max(1.12 * smooth.max(), 1.0)), ylabel=ABSORPTIVITY)
    _name_axes(axes, axes, energies[0], energies[-1], in_nm)


def _along(energies: np.ndarray, in_nm: bool) -> np.ndarray:
    return _reciprocal(energies) if in_nm else energies


def _reciprocal(values: np.ndarray) -> np.ndarray:
    return EV_TIMES_NM / np.maximum(values, 1e-9)


def _name_axes(top: Axes, bottom: Axes, low: float, high: float, in_nm: bool) -> None:
    """The other unit goes above, at round values that lie about evenly."""
    ends = np.sort(_along(np.array([low, high]), in_nm))
    bottom.set(xlim=ends, xlabel=AXIS_NAMES[in_nm])
    wanted = _reciprocal(np.linspace(ends[0], ends[1], 15)[1:-1:2])
    gaps = abs(np.gradient(wanted))[:, None]
    steps = 10 ** np.floor(np.log10(gaps)) * [1, 2, 5]
    steps = np.where(steps <= 1.001 * gaps, steps, 0).max(1)
    ticks = np.unique((np.round(wanted / steps) * steps).round(9))
    other = top.secondary_xaxis("top")
    other.set_xticks(_reciprocal(ticks), [f"{tick:g}" for tick in ticks])
    other.set_xlabel(AXIS_NAMES[not in_nm])


def _name_sticks(axes: Axes, scale: float, name: str) -> None:
    axes.secondary_yaxis(
        "right", functions=(lambda y: np.divide(y, scale), lambda y: np.multiply(y, scale))
    ).set_ylabel(name)


def _draw_sticks(axes: Axes, places: np.ndarray, tops: np.ndarray, frames: int) -> None:
    """Each is about as high as its own line would be."""
    if frames == 1:
        axes.vlines(places, 0, tops, color="black", linewidth=1)
        axes.plot(places, tops, "ko", markersize=4, clip_on=False, in_layout=False, label="states")
    else:
        some = np.random.default_rng(0).permutation(len(places))[:MOST_STICKS]
        label = "states of the frames"
        axes.plot(places[some], tops[some], "o", color="0.35", ms=2.5, mew=0, alpha=0.7, label=label)


def _draw_levels(axes: Axes, sticks: Sticks, view: View) -> None:
    """Triplets do not absorb. Each has a column, so that degenerate ones can be told apart."""
    values = _along(sticks.energy_ev, view.in_nm and sticks.energy_ev.min() > 0)
    in_nm, (frames, count) = values is not sticks.energy_ev, values.shape
    means, states = _along(sticks.energy_ev.mean(0), in_nm), np.arange(1, count + 1)
    axes.hlines(means, states - 0.35, states + 0.35, color="black", linewidth=2)
    if frames > 1:
        spreads = values.std(0, ddof=1)
        axes.bar(
            states, 2 * spreads, 0.7, means - spreads, color=ERROR_COLOUR, alpha=0.5, label="mean and spread"
        )
        axes.legend(frameon=False, fontsize=9)
    for state, mean in zip(states.tolist(), means.tolist()) if count <= 15 else ():
        label = f"{mean:.{0 if in_nm else 3}f}"
        axes.annotate(label, (state, mean), xytext=(0, 4), textcoords="offset points", ha="center", size=9)
    axes.use_sticky_edges = False
    axes.margins(y=0.2)
    if view.range_ev:
        axes.set_ylim(*np.sort(_along(np.array(view.range_ev), in_nm)))
    axes.set(
        xlim=(0.3, count + 0.7),
        xlabel="triplet",
        ylabel=AXIS_NAMES[1] if in_nm else "energy above $S_0$ (eV)",
    )
    axes.xaxis.set_major_locator(MaxNLocator(15, integer=True, min_n_ticks=1))
    axes.xaxis.set_major_formatter("$T_{{{x:.0f}}}$")
