"""The singlets' and triplets' levels, with the couplings between them."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import SubFigure

from spamm_tdscf.output.spin_orbit import Crossings

HEIGHT = 4.6  # inches
MOST_LEVELS = 8  # of each spin, that stay legible
FAINTEST = 0.02  # of the largest coupling, for a line
SPACING = 0.055  # of the axis, between two names
SINGLET, TRIPLET, LINE = "#0072b2", "#d55e00", "#6a51a3"


def draw_crossings(part: SubFigure, crossings: Crossings) -> None:
    levels, table = part.subplots(1, 2, width_ratios=[3, 2])
    singlets, triplets = (np.array([s.energy_ev for s in states[:MOST_LEVELS]]) for states in crossings[:2])
    couplings = crossings.wavenumbers[: MOST_LEVELS + 1, :MOST_LEVELS]
    _draw_levels(levels, singlets, triplets, couplings)
    _draw_table(table, couplings)
    if not all(state.converged for states in crossings[:2] for state in states):
        levels.set_title(f"{levels.get_title()} (not converged)", size=10)


def _draw_levels(axes: Axes, singlets: np.ndarray, triplets: np.ndarray, couplings: np.ndarray) -> None:
    """The ground state is drawn below a break, or it would squeeze all others together."""
    low, high = min(singlets[0], triplets[0]), max(singlets[-1], triplets[-1])
    span = max(high - low, 0.05)
    heights, largest = np.append(low - 0.3 * span, singlets), max(couplings.max(), 0.01)
    for (s, t), coupling in np.ndenumerate(couplings):
        if (share := coupling / largest) > FAINTEST:
            ends = heights[s], triplets[t]
            axes.plot([1, 2.4], ends, color=LINE, lw=3.5 * share**0.5, alpha=0.15 + 0.55 * share**0.5)
    axes.hlines(heights, 0.3, 1, SINGLET, zorder=3)
    axes.hlines(triplets, 2.4, 3.1, TRIPLET, zorder=3)
    step = SPACING * 1.5 * span
    for n, (y, energy) in enumerate(zip(_apart(heights, step), [0, *singlets])):
        axes.text(0.22, y, f"$S_{{{n}}}$ {energy:.2f}", ha="right", va="center", color=SINGLET, size=9)
    for n, (y, energy) in enumerate(zip(_apart(triplets, step), triplets), start=1):
        axes.text(3.18, y, f"$T_{{{n}}}$ {energy:.2f}", va="center", color=TRIPLET, size=9)
    axes.set(xlim=(-0.6, 4.0), ylim=(low - 0.38 * span, low + 1.22 * span), xticks=[])
    ticks = axes.get_yticks()
    axes.set_yticks(ticks[(ticks > low - 0.1 * span) & (ticks < low + 1.22 * span)])
    axes.spines[["top", "right", "bottom"]].set_visible(False)
    axes.spines["left"].set_bounds(low - 0.1 * span, low + 1.22 * span)
    axes.set_ylabel("energy above $S_0$ (eV)")
    axes.set_title(f"$S_1 - T_1$ = {singlets[0] - triplets[0]:.3f} eV; wider lines couple more", size=10)


def _apart(heights: np.ndarray, step: float) -> np.ndarray:
    """The nearest rising places that are at least a step from each other."""
    from scipy.optimize import isotonic_regression

    stairs = step * np.arange(len(heights))
    return isotonic_regression(heights - stairs).x + stairs


def _draw_table(axes: Axes, couplings: np.ndarray) -> None:
    largest, (rows, cols) = max(couplings.max(), 0.01), couplings.shape
    axes.imshow(couplings, cmap="Purples", norm=PowerNorm(0.5, 0, largest), origin="lower", aspect="auto")
    for (s, t), value in np.ndenumerate(couplings):
        label = f"{value:.{0 if value >= 100 else 1 if value >= 10 else 2}f}"
        colour = "white" if value > 0.4 * largest else "black"
        axes.text(t, s, label, ha="center", va="center", size=9 if cols < 7 else 7, color=colour)
    axes.set_xticks(range(cols), [f"$T_{{{n + 1}}}$" for n in range(cols)], color=TRIPLET)
    axes.set_yticks(range(rows), [f"$S_{{{n}}}$" for n in range(rows)], color=SINGLET)
    axes.set_title("spin-orbit couplings (cm$^{-1}$)", size=10)
