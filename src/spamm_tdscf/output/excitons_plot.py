"""One picture: the complex with its couplings as lines, and its excitons' absorption and dichroism."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from pyscf import gto
from pyscf.data.nist import BOHR, HARTREE2EV, HARTREE2WAVENUMBER

from spamm_tdscf.basis.order import principal_axes
from spamm_tdscf.molecule.bonds import bond_graph
from spamm_tdscf.molecule.chirality import is_chiral
from spamm_tdscf.output.broadening import Sticks, View
from spamm_tdscf.output.curves import draw_states
from spamm_tdscf.output.fragments import Fragment
from spamm_tdscf.output.plot import entitle, save

if TYPE_CHECKING:
    from spamm_tdscf.response.excitons.calculation import Excitons

WEAKEST_DRAWN = 0.03  # of the strongest coupling
WIDEST_LINE = 7.0  # points
MOST_NUMBERED, MOST_VALUES = 60, 8  # sites and couplings that can be labelled legibly
TILT = 0.3  # radians, or a stack's molecules would be seen edge-on
SIGN_COLOURS = {"positive": "#d55e00", "negative": "#0072b2"}


def write_plot(path: Path, title: str, model: "Excitons", sites: Sequence[Fragment], view: View) -> None:
    figure = Figure(figsize=(12, 5.4), dpi=110, layout="constrained")
    entitle(figure, title + " (not converged)" * (not model.converged.all()), figure)
    cells = figure.add_gridspec(1, 2, width_ratios=[5, 6])
    left, right = (figure.add_subfigure(cells[n]) for n in range(2))
    _draw_complex(left.subplots(), model, sites)
    columns = model.e * HARTREE2EV, model.oscillator_strength(), model.rotatory_strength()
    energies, strengths, rotatory = (column[None] for column in columns)
    draw_states(right, Sticks(energies, strengths, rotatory, np.inf), view, is_chiral(model.mf.mol))
    save(figure, path)


def _draw_complex(axes: Axes, model: "Excitons", sites: Sequence[Fragment]) -> None:
    """Seen from the side on which the sites lie farthest apart."""
    mol, count = model.mf.mol, model.nstates
    positions, centres = mol.atom_coords("angstrom"), BOHR * model.site_centres[::count]
    inside = np.concatenate([site.atoms for site in sites])
    frame = principal_axes(np.vstack([positions[inside], centres.repeat(4 * len(inside) // len(sites), 0)]))
    view = np.column_stack([np.cos(TILT) * frame[0] + np.sin(TILT) * frame[2], frame[1]])
    flat, centres = positions @ view, centres @ view
    graph = bond_graph(np.array([gto.charge(element) for element in mol.elements]), positions)
    bonds = np.array([ends for ends in zip(*graph.nonzero()) if ends[0] < ends[1]], int).reshape(-1, 2)
    shades = np.where(np.isin(bonds, inside).all(1), "0.5", "0.85").tolist()
    thickness = float(np.clip(30 / np.ptp(flat, axis=0).max(initial=1.0), 0.3, 1.2))
    axes.add_collection(LineCollection(list(flat[bonds]), colors=shades, linewidths=thickness, zorder=0))
    _draw_couplings(axes, model, centres)
    energies = model.hamiltonian.diagonal()[::count] * HARTREE2EV
    scale, is_numbered = Normalize(energies.min() - 2e-3, energies.max() + 2e-3), len(sites) <= MOST_NUMBERED
    area = 170 if is_numbered else 30
    discs = axes.scatter(
        centres[:, 0], centres[:, 1], area, energies, norm=scale, edgecolors="black", zorder=3
    )
    for number, (centre, energy) in enumerate(zip(centres, energies) if is_numbered else (), start=1):
        colour = "black" if scale(energy) > 0.55 else "white"
        axes.text(centre[0], centre[1], str(number), ha="center", va="center_baseline", size=7, color=colour)
    label = "lowest " * (count > 1) + "site energy (eV)"
    bar = axes.figure.colorbar(
        discs, ax=axes, location="bottom", shrink=0.6, aspect=35, label=label, format="%.3f"
    )
    bar.ax.locator_params(nbins=5)
    axes.update_datalim([flat.min(0) - 1, flat.max(0) + 1])
    axes.set_aspect("equal", adjustable="datalim")
    axes.autoscale_view()
    axes.set_axis_off()


def _draw_couplings(axes: Axes, model: "Excitons", centres: np.ndarray) -> None:
    """For each pair of sites the strongest. Arcs keep apart those of sites in a row."""
    count, states = len(centres), model.nstates
    blocks = model.hamiltonian.reshape(count, states, count, states).swapaxes(1, 2)
    first, second = np.triu_indices(count, 1)
    blocks = blocks[first, second].reshape(-1, states**2) * HARTREE2WAVENUMBER
    couplings = np.take_along_axis(blocks, abs(blocks).argmax(1)[:, None], 1)[:, 0]
    if (strongest := abs(couplings).max(initial=0)) == 0:
        return
    drawn = np.flatnonzero(abs(couplings) >= WEAKEST_DRAWN * strongest)
    starts, ends, along = centres[first[drawn]], centres[second[drawn]], np.linspace(0, 1, 21)[:, None, None]
    normals = (ends - starts)[:, ::-1] * [-1, 1]
    is_outward = (normals * (starts + ends - 2 * centres.mean(0))).sum(1, keepdims=True) > 0
    bulge = 0.5 * along * (1 - along) * np.where(is_outward, -normals, normals)
    arcs, couplings = (starts + along * (ends - starts) + bulge).swapaxes(0, 1), couplings[drawn]
    colours = [SIGN_COLOURS["positive" if coupling > 0 else "negative"] for coupling in couplings]
    widths = WIDEST_LINE * abs(couplings) / strongest
    axes.add_collection(
        LineCollection(list(arcs), colors=colours, linewidths=np.maximum(widths, 0.5), zorder=2)
    )
    if len(drawn) <= MOST_VALUES:
        box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 1}
        for (x, y), coupling, colour in zip(arcs[:, 10], couplings, colours):
            axes.text(
                x,
                y,
                f"{coupling:.{_decimals(strongest)}f}",
                ha="center",
                va="center",
                size=8,
                color=colour,
                bbox=box,
            )
    keys = [Line2D([], [], color=colour, linewidth=3, label=sign) for sign, colour in SIGN_COLOURS.items()]
    heading = f"couplings, up to {strongest:.{_decimals(strongest)}f} cm$^{{-1}}$"
    axes.legend(
        handles=keys, title=heading, ncols=2, frameon=False, loc="lower center", bbox_to_anchor=(0.5, 0.97)
    )


def _decimals(largest: float) -> int:
    return max(2 - int(np.floor(np.log10(largest))), 0)
